"""One module for each gradient format. Each has `parse`, and those that we write `write`."""
