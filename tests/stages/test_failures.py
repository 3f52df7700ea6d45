"""Where failed runs gather, in words."""

import numpy as np
import pytest

from nroy.diagnostics.failures import FailedRun, Failures
from nroy.maths.space import Space


@pytest.mark.parametrize(("lower", "upper"), [(0, 1), (273.14, 273.16)])
def test_a_printed_threshold_divides_the_runs_as_the_shares_say(lower, upper):
    space, x = Space(("a",), (lower,), (upper,), (False,)), np.random.default_rng(0).random((400, 1))
    failed = np.isin(np.arange(400), np.argsort(x[:, 0])[[0, 3, 11]])
    runs = [FailedRun(run="", wave=1, parameters={}, fields=[])] * 3
    (place,) = Failures(space, x, failed, runs)._gatherings()
    inside = space.from_unit(x)[:, 0] <= float(place["where"].removeprefix("at most "))
    assert (inside.sum(), place["failed_share"]) == (12, 3 / 12) and len(place["where"]) < 18
