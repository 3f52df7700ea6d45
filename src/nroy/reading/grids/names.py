"""Moved to coordinates.py."""

from nroy.reading.grids.coordinates import lookup, require, role_by_name

__all__ = ["lookup", "require", "role_by_name"]
