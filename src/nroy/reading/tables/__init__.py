"""Designs, ranges and other tables."""
