"""Where failed runs gather, and how far settings keep from there."""

import numpy as np
import pytest
from scipy.special import expit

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


@pytest.mark.parametrize("sign", [1, -1])
def test_caution_keeps_well_clear_of_a_cliff_that_few_failures_show(sign):
    space, rng = Space(tuple("abcde"), (0,) * 5, (10,) * 5, (False,) * 5), np.random.default_rng(1)
    x, new = rng.random((60, 5)), rng.random((2000, 5))

    def chance(points):
        return 0.6 * expit((-0.35 - sign * (points[:, 2] - 0.5)) / 0.03)

    failed = rng.random(60) < chance(x)
    runs = [FailedRun(run="", wave=1, parameters={}, fields=[])] * failed.sum()
    wary = Failures(space, x, failed, runs, cautious=True)
    assert chance(new[~wary.likely(new)]).max() < 0.1 and wary.likely(new).mean() < 0.5
    assert wary.summary(new)["cliff"].startswith("c is below" if sign > 0 else "c is above")
    lower, upper = wary.bounds
    within = ((lower <= new) & (new <= upper)).all(1)  # the trees may avoid more besides
    assert wary.likely(new)[~within].all() and chance(new[within]).max() < 0.1
    assert "cliff" not in Failures(space, x, failed, runs).summary(new)
    assert not Failures(space, x, rng.permutation(failed), runs, cautious=True).likely(new).any()


def test_a_corner_is_not_taken_for_a_cliff():
    space, x = Space(("a", "b"), (0, 0), (1, 1), (False,) * 2), np.random.default_rng(0).random((120, 2))
    failures = Failures(space, x, (x > 0.6).all(1), [], cautious=True)
    assert failures.likely(np.array([[0.9, 0.9], [0.9, 0.1], [0.1, 0.9]])).tolist() == [True, False, False]
