"""Moved to variables.py."""

from nroy.reading.grids.variables import open_source

__all__ = ["open_source"]
