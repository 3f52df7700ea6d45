"""No run is lost, repeated or paired with the wrong setting. The plan and its stages run in this process."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nroy.errors import NroyError
from nroy.planning.plan import Plan
from nroy.reading.configuration import make_config
from nroy.stages.ingest_field import ingest
from nroy.stages.issue_design import issue_design
from nroy.stages.simulate_runs import simulate_runs
from nroy.storage import provenance

import helpers

UNIT = {"min": 0, "max": 1}
PARAMETERS = {"a": UNIT, "b": {"min": 1, "max": 100, "scale": "log"}, "k": {"values": ["x", "y", "z"]}}
FIELDS = {"y": {"observations": 0.5, "error": {"observation": {"sigma": 0.1}}}}
# Its result is its own `a`, so a wrong pairing shows.
COMMAND = """echo {run} >> calls; (echo y; sed -n 's/.*"a": \\([^,]*\\).*/\\1/p' {parameters}) > {output}"""
SIMULATOR = {"simulator": {"command": COMMAND, "runs_per_job": 4}}

pytestmark = pytest.mark.usefixtures("here")


def planned(parameters, *waves, **more):
    return Plan(make_config({"parameters": parameters, "waves": list(waves), "fields": FIELDS} | more))


def advance(plan, wave=1):
    """Issue the design and make the runs, as far as the plan says that they are needed."""
    source = plan.sources[wave]
    plan.last_wave()
    if source.unissued:
        job = plan.issue_design(wave)
        issue_design(job, source.design, None, *plan.kept_design(wave))
        provenance.vouch_for(source.design, provenance.describe(job, []))
    for job, receipt in enumerate(source.receipts, 1):
        if not source.is_done(job):
            simulate_runs(plan.simulate_runs(wave, job), receipt)
    return source


def read(plan):
    return ingest(plan.ingest_field(plan.folder("default", 1), "y"))


def calls():
    return Path("calls").read_text().split()


EDITS = {
    "reordered": dict(reversed(PARAMETERS.items())),
    "widened": PARAMETERS | {"a": {"min": -1, "max": 2}},
    "narrowed": PARAMETERS | {"a": {"min": 0.3, "max": 0.7}},
    "another scale": PARAMETERS | {"b": {"min": 1, "max": 100}},
    "categories changed": PARAMETERS | {"k": {"values": ["z", "w", "x"]}},
    "added": {"c": UNIT | {"default": 0.2}} | PARAMETERS,
    "a fixed one added": PARAMETERS | {"c": {"value": 3}},
    "a formula added": PARAMETERS | {"c": {"formula": "1 - a"}},
    "fixed": PARAMETERS | {"b": {"value": 10}},
    "a prior": PARAMETERS | {"a": UNIT | {"likely": [0.2, 0.6]}},
}


@pytest.mark.parametrize("own_design", [False, True])
@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_of_the_parameters_keeps_the_wave_and_its_runs(edit, own_design):
    helpers.design(9).assign(k=list("xyz") * 3).drop(columns="c").to_csv("design.csv", index=False)
    wave = {"design": "design.csv"} if own_design else {"runs": 9}
    design = advance(planned(PARAMETERS, wave, **SIMULATOR)).design
    plan = planned(EDITS[edit], wave, **SIMULATOR)
    source, space = plan.sources[1], plan.study.space
    assert source.design == design and all(source.is_done(job) for job in (1, 2, 3))
    simulate_runs(plan.simulate_runs(1, 1), source.receipt(1))  # as under --forceall
    data = read(plan)
    assert len(calls()) == len(data.ids) == 9
    assert space.from_unit(data.x, clip=False)[:, space.names.index("a")] == pytest.approx(data.runs[:, 0])


def test_only_the_rows_of_the_users_design_that_changed_are_run_again():
    table, wave, parameters = helpers.design(8), {"design": "design.csv"}, helpers.RANGES
    table.to_csv("design.csv", index=False)
    advance(planned(parameters, wave, **SIMULATOR))
    table.loc[2, "a"] = 0.123
    table.sort_values("b").to_csv("design.csv", index=False, float_format="%.10g")  # as a spreadsheet would
    with pytest.raises(NroyError, match="run 3 was made before its row of the design changed"):
        read(planned(parameters, wave, **SIMULATOR))
    advance(plan := planned(parameters, wave, **SIMULATOR))
    assert calls()[8:] == ["3"] and read(plan).x[:, 0] == pytest.approx(read(plan).runs[:, 0])

    table.assign(d=[0.5] * 7 + [0.9]).to_csv("design.csv", index=False)
    advance(planned(parameters | {"d": UNIT | {"default": 0.5}}, wave, **SIMULATOR))
    assert calls()[9:] == ["8"]


def test_an_excluded_row_is_neither_checked_nor_run():
    Path("design.csv").write_text(helpers.design(4).to_csv(index=False) + "5,,,\n")
    advance(planned(helpers.RANGES, {"design": "design.csv", "exclude": [2, 5]}, **SIMULATOR))
    advance(planned(helpers.RANGES, {"design": "design.csv", "exclude": [3, 5]}, **SIMULATOR))
    assert calls() == ["1", "3", "4", "2"]


def test_a_design_without_runs_outlasts_a_reordering_and_one_with_any_an_edited_range():
    wave = {"runs": 9, "ensemble": "out/{run}.csv"}
    design = advance(planned(PARAMETERS, wave)).design
    assert planned(EDITS["reordered"], wave).sources[1].design == design
    assert planned(EDITS["widened"], wave).sources[1].unissued
    Path("out").mkdir()
    Path(f"out/{pd.read_csv(design).run[0]}.csv").write_text("y\n1\n")
    source = planned(EDITS["widened"], wave).sources[1]
    assert source.design == design and len(source.waiting_for) == 8
    assert planned(PARAMETERS, wave | {"runs": 10}).sources[1].unissued


@pytest.mark.parametrize("ensemble", ["out/{run}.csv", "all.csv", "all.nc"])
@pytest.mark.parametrize("edit", ["reordered", "widened", "narrowed", "added", "fixed"])
def test_an_edit_keeps_a_wave_that_was_run_by_hand(edit, ensemble):
    wave = {"runs": 9, "ensemble": ensemble}
    design = advance(planned(PARAMETERS, wave)).design
    output = pd.read_csv(design, index_col="run")[["a"]].rename(columns={"a": "y"})
    Path("out").mkdir()
    for run in output.index:
        output.loc[[run]].to_csv(f"out/{run}.csv", index=False)
    output.to_csv("all.csv")
    output.to_xarray().to_netcdf("all.nc")
    plan = planned(EDITS[edit], wave)
    assert plan.last_wave() == 1 and plan.sources[1].design == design
    data, space = read(plan), plan.study.space
    assert len(data.ids) == 9
    assert space.from_unit(data.x, clip=False)[:, space.names.index("a")] == pytest.approx(data.runs[:, 0])


def test_a_parameter_that_the_runs_vary_cannot_be_forgotten_nor_one_added_without_a_default():
    advance(planned(PARAMETERS, {"runs": 9}, **SIMULATOR))
    for parameters, message in (
        ({"a": UNIT, "k": PARAMETERS["k"]}, "vary b, which is no longer a parameter.*`value`"),
        (PARAMETERS | {"c": UNIT}, "give it a `default`"),
    ):
        with pytest.raises(NroyError, match=message):
            advance(planned(parameters, {"runs": 9}, **SIMULATOR))
    assert len(calls()) == 9


@pytest.mark.parametrize("ensemble", ["all.csv", "out/{run}.csv"])
def test_one_output_cannot_belong_to_two_settings(ensemble):
    Path("out").mkdir()
    pd.DataFrame({"run": range(1, 9), "y": range(8), "z": range(8)}).to_csv("all.csv", index=False)
    for run in range(1, 9):
        Path(f"out/{run}.csv").write_text("y,z\n1,2\n")
    for wave in (1, 2):
        helpers.design(8, seed=wave).to_csv(f"d{wave}.csv", index=False)
    first, second = ({"design": f"d{wave}.csv", "ensemble": ensemble} for wave in (1, 2))
    with pytest.raises(NroyError, match=r"waves\[2\]: run 1, 2, 3 and 5 more of .* is also in wave 1"):
        planned(helpers.RANGES, first, second).last_wave()
    for harmless in (
        [first, first],
        [first, second | {"fields": {"y": {"variable": "z"}}}],
        [first | {"exclude": [1, 2, 3, 4]}, second | {"exclude": [5, 6, 7, 8]}],
    ):
        assert planned(helpers.RANGES, *harmless).last_wave() == 2


def test_the_first_design_honours_constraints_formulae_and_priors():
    parameters = {"a": UNIT, "b": UNIT, "rest": {"formula": "1 - a - b"}, "p": UNIT | {"likely": [0.6, 0.8]}}
    table = pd.read_csv(advance(planned(parameters, {"runs": 40}, constraints=["rest >= 0"])).design)
    assert len(table) == 40 and table.rest.min() >= 0 and np.allclose(table.a + table.b + table.rest, 1)
    assert table.p.between(0.6, 0.8).mean() > 0.6


def test_a_discrete_first_design_replaces_repeats_only_by_allowed_settings():
    whole = {"min": 1, "max": 5, "type": "integer"}
    table = pd.read_csv(
        advance(planned({"m": whole, "n": whole}, {"runs": 10}, constraints=["m < n"])).design
    )
    assert sorted(zip(table.m, table.n, strict=True)) == [
        (m, n) for m in range(1, 6) for n in range(m + 1, 6)
    ]


def test_a_later_waves_replicates_are_the_best_setting_so_far():
    waves = [{"runs": 9}, {"runs": 6, "replicates": 2}]
    options = SIMULATOR | {"edition": 2, "matching": {"samples": 2000}}
    parameters = {name: PARAMETERS[name] for name in "ab"}
    advance(plan := planned(parameters, *waves, **options))
    helpers.run_wave(plan, plan.folder("default", 1))
    table = pd.read_csv(advance(planned(parameters, *waves, **options), 2).design, dtype=str)
    best = helpers.summary()["best"]["parameters"]
    assert table.iloc[-1, 1:].astype(float).to_dict() == pytest.approx(best, rel=1e-12)
    assert table.value_counts(["a", "b"]).tolist() == [3, 1, 1, 1, 1, 1] and len(set(calls())) == 17


@pytest.mark.parametrize(
    ("wave", "message"),
    [({"runs": 9}, "Give a, b, k a `default`"), ({"design": "d.csv"}, "repeat a row under other run ids")],
)
def test_replicates_that_cannot_be_designed_are_refused(wave, message):
    with pytest.raises(NroyError, match=message):
        planned(PARAMETERS, wave | {"replicates": 2}, **SIMULATOR).last_wave()
