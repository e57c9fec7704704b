"""One module for each gradient format. Each has `read`; those that we write have `write` too."""
