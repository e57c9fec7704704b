"""Whether a gradient table belongs to an image."""
