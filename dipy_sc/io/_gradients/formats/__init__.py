"""One module for each gradient format. Each has `parse`, and writable formats have `write`."""
