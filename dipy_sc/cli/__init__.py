"""The `dipy-sc` command."""

from dipy_sc.cli._main import main

__all__ = ["main"]
