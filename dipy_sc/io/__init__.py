"""Gradient files and images. Import the public names from `dipy_sc`."""

from dipy_sc.io._read import read_gradients
from dipy_sc.io._volumes import take_volumes
from dipy_sc.io._write import write_gradients

__all__ = ["read_gradients", "take_volumes", "write_gradients"]
