"""The design search: maximise the separation of directions that may lie anywhere on the sphere."""
