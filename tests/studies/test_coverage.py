"""Gaps and ties in a design, from its settings alone."""

import json

import numpy as np
import pytest
from scipy.stats import qmc

from nroy.arithmetic import parse
from nroy.diagnostics.coverage import Tried, survey_settings
from nroy.maths.coverage import Coverage
from nroy.maths.space import Space
from nroy.storage.files import plain

BOX = Space(("a", "b", "c"), (0.0,) * 3, (1.0,) * 3, (False,) * 3)
SCHEMES = Space(("a", "s"), (0.0, 0.0), (1.0, 2.0), (False, False), categories={"s": ("x", "y", "z")})


def cube(runs=30, seed=0, d=3):
    return qmc.LatinHypercube(d, rng=seed).random(runs)


def surveyed(runs, space=BOX, earlier=None, entering=None):
    entering = space.sample(1, 4000) if entering is None else entering
    coverage, findings = survey_settings(space, [Tried(space.snap(runs), {})], earlier, entering)
    return coverage, " ".join(f"{each.kind}: {each.text}" for each in findings)


def test_uniform_designs_seldom_have_a_finding():
    rng = np.random.default_rng(0)
    assert sum(bool(surveyed(rng.random((20, 3)))[1]) for _ in range(300)) <= 3


def test_an_end_is_open_until_some_wave_has_runs_there():
    first, _ = surveyed(cube() * [0.4, 1, 1])
    second, _ = surveyed(cube(seed=1) * [0.6, 0.1, 1], earlier=first)
    third, words = surveyed(1 - cube(seed=2) * 0.1, earlier=second)
    points = np.array([[0.3, 0.9, 0.5], [0.5, 0.9, 0.5], [0.9, 0.9, 0.5]])
    judged = [each.judges(points).tolist() for each in (first, second, third)]
    assert judged == [[True, False, False], [True, True, False], [True, True, True]] and not words


def test_a_gap_passes_settings_and_a_constraint_bars_them():
    space = Space.from_dict(BOX.as_dict() | {"constraints": ["b < 0.9"]})
    coverage = Coverage(space, highest={"a": 0.5})
    points = np.array([[0.2, 0.2, 0], [0.8, 0.2, 0], [0.8, 0.2, 0], [0.8, 0.95, 0]])
    assert coverage.verdict(np.array([7, 7, 0.3, 0.3]), points).tolist() == [7, 0.99, 0.3, np.inf]
    stored = json.loads(json.dumps(plain({"ranges": space.as_dict(), "coverage": coverage.as_dict()})))
    assert Coverage.of_summary(stored) == coverage
    assert Coverage.of_summary({"ranges": BOX.as_dict()}).whole


def test_the_nearest_covered_points_have_runs():
    space = Space(("a", "n", "s"), (0.0, 1, 0), (1.0, 8, 2), (False,) * 3, ("n",), {"s": ("x", "y", "z")})
    coverage = Coverage(space, highest={"n": 4}, held={"a": 0.3}, untried={"s": ["y"]})
    moved = coverage.nearest(space.sample(0, 200))
    assert coverage.reaches(moved).all()
    a, n, s = space.from_unit(moved).T
    assert set(a) == {0.3} and set(n) == {1, 2, 3, 4} and set(s) == {0, 2}


def test_a_later_wave_may_miss_only_a_category_that_is_nearly_ruled_out():
    runs, left = cube(d=2) * [1, 0.6], SCHEMES.sample(1, 4000)
    assert "No run has s = z" in surveyed(runs, SCHEMES)[1]
    assert surveyed(runs, SCHEMES, Coverage(SCHEMES), left)[0].untried == {"s": ["z"]}
    assert surveyed(runs, SCHEMES, Coverage(SCHEMES), left * [1, 0.68])[0].whole


def test_a_later_wave_that_holds_a_parameter_still_judges_only_that_value():
    coverage, words = surveyed(cube() * [1, 1, 0] + [0, 0, 0.5], earlier=Coverage(BOX))
    assert coverage.judges(np.array([[0.1, 0.1, 0.5], [0.1, 0.1, 0.6]])).tolist() == [True, False]
    assert "The parameter c is 0.5 in every run" in words


def test_a_new_parameter_that_is_moved_alone_is_apart_from_the_others():
    old, new = cube() * [1, 1, 0], np.column_stack([np.full((5, 2), 0.4), np.linspace(0.2, 1, 5)])
    assert surveyed(np.vstack([old, new]))[0].apart == [["a", "c"], ["b", "c"]]


def test_corners_of_the_box_are_not_one_at_a_time():
    assert not surveyed(np.indices((2, 2, 2)).reshape(3, -1).T.astype(float))[1]


@pytest.mark.parametrize(
    ("tie", "formula"),
    [
        (lambda a, b: a, "a"),
        (lambda a, b: 0.25 + 0.5 * b, "0.25 + 0.5 * b"),
        (lambda a, b: 1 - 0.7 * a - 0.3 * b, "1 - 0.7 * a - 0.3 * b"),
    ],
)
def test_a_linear_tie_is_given_as_a_formula(tie, formula):
    a, b, _ = cube().T
    assert f"`c: {{formula: {formula}}}`" in surveyed(np.column_stack([a, b, tie(a, b)]))[1]
    np.testing.assert_allclose(parse(formula)({"a": a, "b": b}), tie(a, b))


def test_a_tie_on_log_scales_is_found():
    space = Space(("a", "b"), (1.0, 1.0), (100.0, 100.0), (True, True))
    u = cube(d=1)[:, 0]
    assert "b: {formula: exp(4.61 - log(a))}" in surveyed(np.column_stack([u, 1 - u]), space)[1]


def test_fractions_that_leave_a_remainder_are_found():
    points = cube(80)
    assert "constraints: [a + b < 1]" in surveyed(points[points[:, 0] + points[:, 1] < 1])[1]
    per_cent = Space(BOX.names, BOX.lower, (100.0,) * 3, BOX.log)
    assert "constraints: [a + b < 100]" in surveyed(points[points[:, 0] + points[:, 1] < 1], per_cent)[1]


def test_runs_in_a_thin_nroy_space_are_not_tied():
    rng = np.random.default_rng(0)
    left = rng.random((4000, 3))
    left[:, 2] = 0.5 * left[:, 0] + rng.uniform(0, 0.005, 4000)
    assert not surveyed(left[-30:], earlier=Coverage(BOX), entering=left)[1]


def test_a_design_that_follows_a_prior_leaves_its_tails_open_and_obeys_no_order():
    space = Space.from_dict(BOX.as_dict() | {"likely": {"a": (0.1, 0.4), "b": (0.45, 0.75)}})
    for seed in range(5):
        words = surveyed(space.to_prior(cube(150, seed)), space)[1]
        assert "a above" in words and "tied_parameters" not in words
