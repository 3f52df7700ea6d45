"""From a field's fit to the matcher that judges points with it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nroy.config.method import Matching
from nroy.maths.basis.vectors import chi2_bound
from nroy.maths.emulators.folds import Fit
from nroy.maths.matching.bounds import ImplausibilityBound, LikelihoodBound
from nroy.maths.matching.calibration import calibrated_bound
from nroy.maths.matching.likelihood import calibrated_likelihood, learnt_bound, relative_to
from nroy.maths.matching.matchers import FieldMatcher
from nroy.storage.basis_file import Reduced


@dataclass(frozen=True)
class Criterion:
    """How a wave judges each of its fields."""

    kind: str  # of bound
    level: float  # for one field
    seed: int
    pool: np.ndarray  # uniform points of the space that the wave starts from
    own_share: float = 1.0  # of a field's risk that its own test takes; the fields together take the rest
    outside: frozenset[str] = frozenset()  # the runs that lie outside that space

    @classmethod
    def of(cls, matching: Matching, fields: int, seed: int, pool: np.ndarray) -> Self:
        return cls(matching.bound, matching.field_level(fields), seed, pool)

    def inside(self, reduced: Reduced) -> np.ndarray:
        """Which of a field's training runs stand for the space that the wave starts from."""
        if not self.outside:
            return np.ones(len(reduced.x), bool)
        return np.array([run not in self.outside for run in reduced.details["ids"]])

    def joint_level(self, fields: int) -> float:
        """For so many fields together. Like any level, it is a half at least."""
        return max(0.5, 1 - fields * (1 - self.own_share) * (1 - self.level))


def matcher_for(reduced: Reduced, fit: Fit, criterion: Criterion) -> FieldMatcher:
    """A field that is observed as values, under the bound that its errors and the criterion call for."""
    whitened, settings, kind, level = reduced.whitened, reduced.settings, criterion.kind, criterion.level
    projection = replace(reduced, basis=fit.basis).projection()
    field = FieldMatcher(fit.emulators, projection.target, projection.noise, projection.error)
    if reduced.details.get("learnt"):
        return field.under(learnt_bound(field, level, criterion.pool, criterion.own_share))
    if kind == "likelihood":
        seed, pool, share, inside = (
            criterion.seed,
            criterion.pool,
            criterion.own_share,
            criterion.inside(reduced),
        )
        return field.under(
            calibrated_likelihood(field, whitened, fit, settings, level, seed, pool, share, inside)
        )
    if kind == "calibrated":
        value = calibrated_bound(whitened, fit, settings, level, criterion.seed)
    else:
        value = chi2_bound(whitened.cells if kind == "field" else fit.basis.q, level)
    return field.under(ImplausibilityBound(value, kind))


def observed_anew(field: FieldMatcher, target: np.ndarray, error: float, pool: np.ndarray) -> FieldMatcher:
    """For other observations under the same W, given their c(z) and R. No threshold depends on them."""
    field = field.against(target, error)
    return (
        field.under(relative_to(field, pool, field.bound))
        if isinstance(field.bound, LikelihoodBound)
        else field
    )
