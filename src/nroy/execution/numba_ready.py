"""Importing this sets up Numba's compiler, which takes half a second even to load cached code."""

from numba import njit

njit(lambda: 0)()
