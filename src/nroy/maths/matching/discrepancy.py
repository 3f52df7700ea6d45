"""Moved to likelihood.py."""

from nroy.maths.matching.likelihood import NOISE_SCALES

__all__ = ["NOISE_SCALES"]
