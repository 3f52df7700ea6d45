"""Moved to datasets.py."""

from nroy.reading.grids.datasets import decode, texts

__all__ = ["decode", "texts"]
