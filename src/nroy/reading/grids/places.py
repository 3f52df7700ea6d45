"""Moved to remarks.py."""

from nroy.reading.grids.remarks import describe_cell, describe_value

__all__ = ["describe_cell", "describe_value"]
