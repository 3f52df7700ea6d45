"""Runs that cannot be right are named, and runs that only look odd are not."""

import re
from itertools import product

import numpy as np
import pytest
import xarray as xr
import yaml
from scipy.stats import qmc

from nroy.findings import findings_in
from nroy.reading.bad_runs import BAD_RUN_KINDS, Ensemble, run_findings

import helpers

X = qmc.LatinHypercube(3, rng=5).random(30)
A, B, C = X.T[:, :, None]
WAVE = np.sin(np.arange(20))
MAPS, SCALARS = 2 + A + B * WAVE + 0.1 * C * A, A + B / 2


def found(runs, x=X, observations=None, origins=None, excluded=None):
    origins = origins or [(1, str(k)) for k in range(len(runs))]
    ensemble = Ensemble(runs, x, origins, max(wave for wave, _ in origins), excluded or {})
    return {finding.kind: finding.text for finding in run_findings(ensemble, observations)}


def exclusions(text):
    return {int(k): yaml.safe_load(line)["exclude"] for k, line in re.findall(r"wave (\d+) `(.*?)`", text)}


def spoilt(runs, rows, values):
    runs = runs.copy()
    runs[rows] = values
    return runs


THIRD = list(range(0, 30, 3))


@pytest.mark.parametrize(
    ("kind", "runs", "rows", "values"),
    [
        ("copied_runs", MAPS, [1, 8, 17, 22], MAPS[8]),
        ("copied_runs", MAPS, [3, 4], MAPS[4]),
        ("copied_runs", MAPS.astype("f4").astype(float), [3, 4], MAPS[4].astype("f4")),
        ("copied_runs", SCALARS, [1, 8, 17], SCALARS[8]),
        ("blank_runs", MAPS, [2, 9, 20], 0),
        ("blank_runs", MAPS, [7], 0),
        ("blank_runs", MAPS + 280, THIRD, 0),
        ("blank_runs", MAPS, [5, 6], 1e20),
        ("penalty_value", SCALARS, THIRD, 1e10),
        ("penalty_value", SCALARS, [4, 11], 5),
        ("penalty_value", SCALARS + 287, [4, 11], 0),
        ("penalty_value", SCALARS + 1, [4, 11, 19], 0),
        ("penalty_value", SCALARS, [4, 11], -1),
        ("blank_runs", A - 0.5 + (B - 0.5) * WAVE, [2, 9, 20], 0),
        ("blown_up", SCALARS, [4, 11], [[-3e12], [8e10]]),
        ("blown_up", SCALARS, THIRD, np.geomspace(30, 1e9, 10)[:, None]),
        ("blown_up", SCALARS, THIRD, np.linspace(20, 30, 10)[:, None]),
        ("blown_up", MAPS, THIRD, 1e4 * MAPS[THIRD]),
    ],
)
def test_bad_runs_are_named_with_their_cost_and_the_observations_are_not_blamed(kind, runs, rows, values):
    texts = found(spoilt(runs, rows, values), observations=runs[10])
    assert list(texts) == [kind] and kind in BAD_RUN_KINDS
    assert exclusions(texts[kind]) == {1: rows} and "times as large" in texts[kind]
    assert not found(np.delete(runs, rows, 0), np.delete(X, rows, 0), runs[10])


def test_the_cost_is_the_ratio_of_two_regressions_errors():
    runs, rows = spoilt(MAPS, [2, 9], 0), np.delete(np.arange(30), [2, 9])
    terms = np.column_stack([np.ones(30), X])
    with_them = np.linalg.lstsq(terms, runs)[1].sum() / 26
    without = np.linalg.lstsq(terms[rows], runs[rows])[1].sum() / 24
    assert f" {np.sqrt(with_them / without):.3g} times as large" in found(runs)["blank_runs"]


def test_one_line_drops_every_kind_and_keeps_what_is_excluded_already():
    origins = [(1 + k // 15, run) for k, run in enumerate(["007", "no", *map(str, range(2, 30))])]
    runs = spoilt(spoilt(MAPS, [0, 1], 0), [20], 1e6 * MAPS[20])
    texts = found(runs, origins=origins, excluded={1: ("control",), 2: ()})
    assert "Runs 007 of wave 1, no of wave 1 " in texts["blank_runs"] and "Run 20 " in texts["blown_up"]
    assert [exclusions(text) for text in texts.values()] == [{1: ["control", "007", "no"], 2: [20]}] * 2


def one_at_a_time():
    x = np.vstack([np.full(4, 0.5), 0.5 + np.eye(4) / 2, 0.5 - np.eye(4) / 2])
    return np.pi * x[:, :1] + x[:, 1:2] * WAVE, x


def factorial():
    x = np.array(list(product([0.1, 0.4, 0.9], repeat=3)))
    return np.pi * x[:, :1] + np.e * x[:, :1] ** 2 * WAVE, x


@pytest.mark.parametrize(
    ("runs", "x"),
    [
        pytest.param(np.vstack([MAPS, MAPS[[4, 4, 9]]]), np.vstack([X, X[[4, 4, 9]]]), id="replicates"),
        pytest.param(*one_at_a_time(), id="parameters without effect, moved alone"),
        pytest.param(*factorial(), id="parameters without effect, on a grid"),
        pytest.param(np.pi * np.floor(6 * A) * WAVE, X, id="a parameter that the model rounds"),
        pytest.param(np.maximum(A + B - 0.7, 0) * (2 + WAVE), X, id="maps that fade to nothing"),
        pytest.param(np.pi + np.minimum(A + B, 1.3) * WAVE, X, id="maps that saturate"),
        pytest.param(np.maximum(A + B - 0.8, 0), X, id="no vegetation"),
        pytest.param(
            spoilt(SCALARS, [1, 8, 17, 20], [[np.pi / 1e6]] * 3 + [[0]]), X, id="a floor above zero"
        ),
        pytest.param(np.where(A + B < 0.7, 0, C - 0.5), X, id="no flux amid fluxes of both signs"),
        pytest.param(np.where(C < 0.2, 0, SCALARS + 1), X, id="a process that one parameter switches off"),
        pytest.param(SCALARS.round(1) + 273.15, X, id="few digits"),
        pytest.param((SCALARS * [1, 2, 3]).round(1), X, id="few digits in a few cells"),
        pytest.param(np.floor(3 * SCALARS), X, id="a count"),
        pytest.param(np.exp(4 * A), X, id="a long tail"),
        pytest.param(np.ones((30, 4)), X, id="a field that never varies"),
    ],
)
def test_odd_but_sound_runs_are_left_alone(runs, x):
    assert not found(runs, x)


def test_a_tail_without_a_gap_is_named_but_not_counted_as_bad():
    texts = found(np.append(np.linspace(0, 1, 24), 2.0 ** np.arange(1, 7))[:, None])
    assert list(texts) == ["long_tail"] and "long_tail" not in BAD_RUN_KINDS
    assert exclusions(texts["long_tail"]) == {1: [26, 27, 28, 29]}


def test_a_regime_that_the_observations_lie_in_is_no_blow_up():
    runs = np.where(A > 0.7, 100 + 50 * B, B)
    assert not found(runs, observations=np.array([120.0]))
    assert list(found(runs, observations=np.array([0.5]))) == ["blown_up"]


def test_observations_are_judged_against_the_sound_runs():
    runs = spoilt(MAPS, THIRD, 1e9 * MAPS[THIRD])
    assert list(found(runs, observations=MAPS[1] + 273)) == ["blown_up", "far_observations"]
    assert list(found(runs, observations=-MAPS[1])) == ["blown_up", "opposite_sign"]


@pytest.mark.slow
def test_the_workflow_names_them_and_the_line_it_gives_cures_the_wave(study):
    runs = xr.load_dataarray("ensemble.nc")
    runs[[2, 7, 15]], runs[[4, 20]] = runs[10], 0
    runs.to_netcdf("ensemble.nc")
    helpers.snakemake(study, "results/default/wave1/summary.json")
    before = helpers.summary()
    bad = [each for each in findings_in(before) if each.kind in BAD_RUN_KINDS]
    assert [each.kind for each in bad] == ["blank_runs", "copied_runs"]
    assert "Runs 5, 21 may have failed" in bad[0].text and len(findings_in(before)) == 2
    wave = helpers.CONFIG["waves"][0] | {"exclude": exclusions(bad[0].text)[1]}
    helpers.run_stages(helpers.CONFIG | {"waves": [wave]})
    after = helpers.summary()
    assert after["runs"] == 18 and not BAD_RUN_KINDS & {each.kind for each in findings_in(after)}
    assert after["nroy_fraction"] < before["nroy_fraction"] / 3
