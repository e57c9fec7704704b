"""Decoding text, file names, atomic outputs and locks."""
