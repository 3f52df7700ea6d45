"""Moved to parallel.py."""

from nroy.execution.parallel import Progress

__all__ = ["Progress"]
