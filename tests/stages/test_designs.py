"""Designs: no repeats, valid discrete settings, the best setting, and how they are spread."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from nroy import NroyError
from nroy.config.schema import NextDesign
from nroy.maths.sampling.design import among, maximin_subset, representative_subset
from nroy.maths.sampling.next_design import Ground, next_design
from nroy.maths.space import Encoding, Space
from nroy.stages.issue_design import issue_design
from nroy.stages.jobs import IssueJob

import helpers
from helpers import config, run_stages, summary

CRITERIA = ("maximin", "representative")
DISCRETE = Space(("n", "scheme"), (1, 0), (8, 2), (True, False), ("n",), {"scheme": ("x", "y", "z")})


def energy(design, sample):
    return 2 * cdist(design, sample).mean() - cdist(design, design).mean() - cdist(sample, sample).mean()


def test_a_representative_design_is_nearer_the_region_than_others_and_off_its_edges():
    rng = np.random.default_rng(0)
    pool = rng.random((1500, 6))
    design = pool[representative_subset(pool, 40, pool, pool[:0], np.zeros(0))]
    rivals = [pool[maximin_subset(pool, 40)], *(pool[rng.choice(1500, 40)] for _ in range(10))]
    assert energy(design, pool) < min(energy(rival, pool) for rival in rivals)
    assert (
        np.abs(design - 0.5).mean() == pytest.approx(0.25, abs=0.02) and np.abs(rivals[0] - 0.5).mean() > 0.3
    )


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("size", [1, 1e-7])
def test_a_second_design_keeps_away_from_the_first(criterion, size):
    pool = 0.5 + size * np.random.default_rng(0).uniform(-0.5, 0.5, (2000, 3))
    far = np.zeros((1, 3))
    first = next_design(Ground(pool, far, Encoding()), 20, criterion, validation=4)
    second = next_design(Ground(pool, np.vstack([far, first]), Encoding()), 20, criterion, validation=4)
    assert len(second) == 20 and cdist(first, second).min() > 0
    assert np.median(cdist(first, second[:16]).min(0)) > 0.15 * size


def test_runs_outside_the_region_are_not_among_it():
    sample = np.random.default_rng(0).random((2000, 3)) / 2
    assert among(np.array([[0.25, 0.25, 0.25], [0.7, 0.2, 0.2]]), sample).tolist() == [True, False]


@pytest.mark.parametrize("criterion", CRITERIA)
def test_discrete_settings_are_used_once_until_none_is_left(criterion):
    uniform = DISCRETE.snap(np.random.default_rng(0).random((3000, 2)))
    existing, sizes = uniform[:1], []
    for _ in range(4):
        new = next_design(Ground(uniform, existing, DISCRETE.encoding), 10, criterion, 2, best=uniform[1])
        existing, sizes = np.vstack([existing, new]), [*sizes, len(new)]
    assert sizes == [10, 10, 3, 0] and (existing[1] == uniform[1]).all()
    assert sorted(map(tuple, DISCRETE.from_unit(existing))) == list(product(range(1, 9), range(3)))


def test_a_first_design_repeats_no_discrete_setting(here):
    def issue(runs):
        issue_design(IssueJob("results", DISCRETE, runs, 4, 0, None, NextDesign()), "design.csv")
        return pd.read_csv("design.csv")

    table = issue(22)
    assert len(table.drop_duplicates(["n", "scheme"])) == 22 and set(table.scheme) == set("xyz")
    with pytest.raises(NroyError, match="only 24 different settings"):
        issue(25)


@pytest.mark.slow
@pytest.mark.parametrize("edition", [1, 2])
def test_a_wave_that_rules_out_nothing_new_repeats_no_run(study, edition):
    content = config(error={"observation": {"sigma": 300}}, basis={"vectors": 2})
    content |= {"edition": edition, "matching": {"samples": 3000, "bound": "coefficient"}}
    run_stages(content)
    second = pd.read_csv("results/default/wave1/next_design.csv")
    assert (second.iloc[0, 1:].to_dict() == pytest.approx(summary()["best"]["parameters"])) == (edition == 2)
    second.to_csv("second.csv", index=False, float_format="%.6g")
    helpers.ensemble(second[2:]).to_netcdf("second.nc")  # two runs gave no output
    content["waves"] = [*content["waves"], {"design": "second.csv", "ensemble": "second.nc"}]
    run_stages(content)
    third = pd.read_csv("results/default/wave2/next_design.csv")
    assert summary(wave=2)["nroy_fraction"] == 1 and len(third) == 24
    assert cdist(third[["a", "c"]], second[["a", "c"]]).min() > 1e-4
