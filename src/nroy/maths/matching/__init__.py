"""Implausibility, bounds, and who rules a point out."""
