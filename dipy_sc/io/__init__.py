"""Formats, images and per-volume files: reading a scan, and writing one whole or not at all."""

from dipy_sc.io._api import read_gradients, write_gradients
from dipy_sc.io._scans.image import take_volumes

__all__ = ["read_gradients", "take_volumes", "write_gradients"]
