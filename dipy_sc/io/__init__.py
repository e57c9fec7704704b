"""Formats, images and per-volume files: reading scans, and writing them atomically."""

from dipy_sc.io._api import read_gradients, write_gradients
from dipy_sc.io._scans.image import take_volumes

__all__ = ["read_gradients", "take_volumes", "write_gradients"]
