"""Moved to subset.py."""

from nroy.reading.grids.subset import Request

__all__ = ["Request"]
