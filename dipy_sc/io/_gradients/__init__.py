"""Gradient files: detect the format, parse it, resolve units and vector lengths, and write it."""
