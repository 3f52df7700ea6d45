"""What every route to W^-1 offers, and how one refuses a W that is singular or too large."""

import math

import numpy as np

from nroy.errors import NroyError
from nroy.limits import memory_available
from nroy.maths.covariance.terms import Covariance

MAX_CONDITION = 1e10  # of W scaled to a unit diagonal; beyond it, rounding decides the answer
_BATCH = 8  # fields whitened together, so that the working copies stay small
_SPARE = 0.2  # of the memory, for the runs and everything else: a judgement


class Solver:
    """W for uncorrelated errors, and what every structure offers."""

    structure = "diagonal"
    condition = 1.0
    approximate = False

    def __init__(self, covariance: Covariance) -> None:
        self.sd = np.sqrt(covariance.scaled_variance())
        self.log_determinant = float(2 * np.log(self.sd).sum())  # NaN where the route does not give it

    def gram(self, fields: np.ndarray, threads: int = 1) -> np.ndarray:
        """F W^-1 F' for fields F, (m, l)."""
        white = np.empty_like(fields)
        for start in range(0, len(fields), _BATCH):
            white[start : start + _BATCH] = self._whiten(fields[start : start + _BATCH] / self.sd)
        return white @ white.T

    def solve(self, fields: np.ndarray) -> np.ndarray:
        """F W^-1."""
        return self._divide(fields / self.sd) / self.sd

    def forward_gram(self, fields: np.ndarray) -> np.ndarray:
        """F W F'."""
        scaled = fields * self.sd
        return self._multiply(scaled) @ scaled.T

    def _whiten(self, fields: np.ndarray) -> np.ndarray:
        """To coordinates in which W, scaled to a unit diagonal, is the identity."""
        return fields

    def _multiply(self, fields: np.ndarray) -> np.ndarray:
        """By W scaled to a unit diagonal."""
        return fields

    def _divide(self, fields: np.ndarray) -> np.ndarray:
        """By the same."""
        return fields


def fits_in_memory(needed: int) -> bool:
    return needed <= (1 - _SPARE) * memory_available()


def require_memory(needed: int, subject: str) -> None:
    if not fits_in_memory(needed):
        raise NroyError(
            f"{subject} needs {needed / 1e9:,.1f} GB, and {memory_available() / 1e9:,.1f} GB is available. "
            "What would work: kernels or samples in place of a matrix, or fewer "
            "cells through select or average."
        )


def checked_condition(
    largest: float, smallest: float, covariance: Covariance, iterative: bool = False
) -> float:
    """The condition number, or a refusal with a nugget that would bring it 1,000 times under the limit."""
    if smallest * MAX_CONDITION > largest:
        return float(largest / smallest)
    nugget = 0.01 if iterative else 10.0 ** math.ceil(math.log10(1000 * largest / MAX_CONDITION))
    raise singular(covariance, f"{nugget:g}")


def singular(covariance: Covariance, nugget: str) -> NroyError:
    """The refusal, with a cure for each kind of term that W has."""
    cures = []
    if nugget and covariance.correlated:
        cures.append(
            f"Shorten the lengths, or give each correlated term a nugget: {nugget} would do. "
            "The answer depends on the nugget, so choose one you believe; 0.01 to 0.1 is usual."
        )
    if covariance.roots:
        cures.append(
            "Samples give variance in few directions: add an uncorrelated term such as {sigma: 0.1}."
        )
    if covariance.matrices:
        cures.append(
            "Check that the matrix is a covariance; if it lacks full rank, add an uncorrelated term."
        )
    return NroyError(" ".join(["the error covariance W is singular or indefinite.", *cures]))
