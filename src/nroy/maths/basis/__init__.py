"""Whitened runs, basis vectors and their rotation."""
