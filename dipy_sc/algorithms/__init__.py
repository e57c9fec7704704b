"""The paper's algorithms on plain arrays: unit vectors in, unit vectors or indices out."""
