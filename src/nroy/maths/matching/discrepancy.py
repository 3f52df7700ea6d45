"""The bound for a field whose discrepancy is learnt.

Bias along the basis cannot be told from a change of parameters, so its size is unknown however well the rest
is learnt. So the likelihood is averaged over scales of the noise. benchmarks/twins.py tests the constants.
"""

import math

import numpy as np

from nroy.maths.basis.vectors import chi2_bound
from nroy.maths.matching.bounds import LikelihoodBound
from nroy.maths.matching.density import Mixture
from nroy.maths.matching.likelihood import GATE_SHARE, likelihood_bound
from nroy.maths.matching.matchers import FieldMatcher

_SCALES = 2.0 ** np.arange(11)  # of the noise's variance
_WEIGHTS = np.sqrt(_SCALES) / np.sqrt(_SCALES).sum()  # real biases lie mostly along the leading vectors
NOISE_SCALES: Mixture = tuple((1.0, float(s), float(w)) for s, w in zip(_SCALES, _WEIGHTS, strict=True))


def learnt_bound(field: FieldMatcher, level: float, pool: np.ndarray) -> LikelihoodBound:
    """Under the mixture, exp(S) at the truth has mean 1, and Markov's inequality gives the threshold."""
    gate = float(_SCALES[-1]) * chi2_bound(len(field.target), 1 - GATE_SHARE * (1 - level))
    return likelihood_bound(field, pool, -math.log(1 - level), gate, NOISE_SCALES)
