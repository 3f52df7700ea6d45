"""Studies whose configuration was edited after their first runs. Each has a model whose answer is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc

from nroy import Study
from nroy.errors import NroyError
from nroy.planning.plan import Plan
from nroy.reading.configuration import make_config
from nroy.stages.ingest_field import ingest
from nroy.storage.data_file import read_data

import helpers
from helpers import summary

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here")]

UNIT = {"min": 0, "max": 1}
AB = {"a": UNIT, "b": UNIT}
SITES = xr.DataArray([1.0, 2, 3, 4], {"site": [1, 2, 3, 4]})


def cube(names, runs=20, seed=0):
    points = qmc.LatinHypercube(len(names), scramble=False, rng=seed).random(runs)
    return pd.DataFrame(points, columns=list(names))


def wave(number, table, **keys):
    """One table holds the design and the metrics."""
    table.set_axis([f"w{number}r{k}" for k in range(len(table))]).to_csv(f"w{number}.csv", index_label="run")
    return {"design": f"w{number}.csv", "ensemble": f"w{number}.csv", **keys}


def gridded(number, table, **keys):
    """The metric y, and z if there is one, as maps in NetCDF."""
    wave(number, table.drop(columns=["y", "z"], errors="ignore"))
    runs = table.set_axis(pd.Index([f"w{number}r{k}" for k in range(len(table))], name="run", dtype=object))
    (runs.filter(["y", "z"]).to_xarray() * SITES).to_netcdf(f"w{number}.nc")
    return {"design": f"w{number}.csv", "ensemble": f"w{number}.nc", **keys}


def number(value, sigma=0.03):
    return {"observations": value, "error": {"observation": {"sigma": sigma}}}


def observed_map(value, name="y"):
    (value * SITES).rename(name).to_netcdf(f"{name}_obs.nc")
    return {"observations": f"{name}_obs.nc", "error": {"observation": {"sigma": 0.1}}}


def study(parameters, waves, y, **keys):
    content = {"edition": 2, "parameters": parameters, "waves": waves, "fields": {"y": y}}
    return content | {"matching": {"samples": 8000}} | keys


def run(*arguments, **keys):
    helpers.run_stages(study(*arguments, **keys))
    return summary(wave=len(arguments[1]))


def kept(**points):
    return Study().evaluate(points).nroy.values.tolist()


def found(result, kind):
    return " ".join(each["text"] for each in result["findings"] if each["kind"] == kind)


def next_rows(number=1):
    return pd.read_csv(f"results/default/wave{number}/next_design.csv")


# Ranges


@pytest.mark.parametrize(
    ("form", "edition"), [("number", 1), ("number", 2), ("number", 3), ("range", 2), ("map", 2)]
)
def test_a_widened_range_stays_open_and_the_next_design_goes_there(form, edition):
    table = cube("ab").eval("y = a + 0.2 * b")  # beyond 1.1 the model stops rising, which no run shows
    field = {"number": number(1.1), "range": {"observations": {"min": 1.05, "max": 1.15}}}.get(form)
    waves = [gridded(1, table) if form == "map" else wave(1, table)]
    result = run(AB | {"a": {"min": 0, "max": 2}}, waves, field or observed_map(1.1), edition=edition)
    assert kept(a=[1.6, 2.0, 0.95, 0.3], b=0.75) == [True, True, True, False]
    assert result["coverage"] == {"highest": {"a": pytest.approx(0.975)}}
    assert "No run has a above 0.975" in found(result, "unexplored")
    assert 0.5 < result["nroy_fraction"] < 0.6
    assert result["best"]["parameters"]["a"] <= 0.975 + 1e-5
    assert next_rows().a.max() > 1.8


def test_a_wave_that_runs_the_widened_part_judges_it():
    first, second = cube("ab"), cube("ab", seed=1).eval("a = a + 1")
    first["y"], second["y"] = first.eval("a + 0.2 * b"), second.eval("a + 0.2 * b - 4 * (a - 1) ** 2")
    waves = [wave(1, first), wave(2, second, include_earlier=True)]
    result = run(AB | {"a": {"min": 0, "max": 2}}, waves, number(-0.66, 0.05))
    assert summary()["status"] == "ok" and result["coverage"] == {} and not found(result, "unexplored")
    assert kept(a=[1.8, 1.2, 0.5], b=0.5) == [True, False, False]
    assert result["best"]["parameters"]["a"] == pytest.approx(1.8, abs=0.05)


def test_log_scales_integers_and_categories_can_be_widened():
    table = cube(["a", "n", "s"], 30).eval("a = 10 ** a")
    table["n"], table["s"] = 1 + (4 * table.n).astype(int), np.where(table.s < 0.5, "x", "y")
    table["y"] = np.log10(table.a) + 0.1 * table.n + 0.3 * (table.s == "y")
    parameters = {
        "a": {"min": 0.1, "max": 10, "scale": "log"},
        "n": {"min": 1, "max": 8, "type": "integer"},
        "s": {"values": ["x", "z", "y"]},
    }
    result = run(parameters, [wave(1, table)], number(0.7))
    assert kept(a=[0.2, 9, 9, 9, 3.16], n=[4, 5, 4, 4, 2], s=list("yyzyx")) == [True, True, True, False, True]
    assert all(words in found(result, "unexplored") for words in ("a below 1.039", "n above 4", "s = z"))
    best = result["best"]["parameters"]
    assert best["a"] > 1.03 and best["n"] <= 4 and best["s"] != "z"
    assert "z" in set(next_rows().s)


@pytest.mark.parametrize("form", ["number", "map"])
def test_runs_outside_a_narrowed_box_still_train(form):
    table = cube("ab").eval("y = a + 0.5 * b")
    waves, field = (
        ([gridded(1, table)], observed_map(0.75)) if form == "map" else ([wave(1, table)], number(0.75))
    )
    result = run(AB | {"a": {"min": 0.3, "max": 0.7}}, waves, field)
    assert result["runs"] == 20 and "12 of 20 runs lie outside" in found(result, "runs_outside")
    assert kept(a=[0.5, 0.3], b=[0.5, 0.1]) == [True, False]
    assert next_rows().a.between(0.3, 0.7).all() and not found(result, "unexplored")


def test_runs_of_a_removed_category_and_of_removed_integers_still_train():
    table = cube(["a", "n", "s"], 30)
    table["n"], table["s"] = 1 + (6 * table.n).astype(int), np.array(list("xyz"))[(3 * table.s).astype(int)]
    table["y"] = table.a + 0.2 * table.n + table.s.map({"x": 0, "y": 0.3, "z": 2})
    parameters = {"a": UNIT, "n": {"min": 2, "max": 3, "type": "integer"}, "s": {"values": ["x", "y"]}}
    result = run(parameters, [wave(1, table)], number(1.1))
    assert result["runs"] == 30
    assert kept(a=[0.5, 0.4, 0.1, 0.9], n=[3, 2, 3, 2], s=list("xyxy")) == [True, True, False, False]


# Parameters


def with_new_parameter(column):
    first, second = cube("ab").eval("y = a + 0.5 * b"), cube("abc", seed=1).eval("y = a + 0.5 * b + c")
    return [wave(1, first.assign(**column)), wave(2, second)]


@pytest.mark.parametrize("column", [{}, {"c": 0}, {"c": np.nan}], ids=["absent", "filled in", "empty"])
def test_a_new_parameter_is_open_until_a_wave_varies_it(column):
    result = run(AB | {"c": UNIT | {"default": 0}}, with_new_parameter(column), number(1.3))
    assert kept(a=[0.3, 0.3], b=0.4, c=[0.8, 0.3]) == [True, False]
    first = summary()
    assert "The parameter c is 0.0 in every run" in found(first, "unexplored")
    assert first["nroy_fraction"] == 1 and first["best"]["parameters"]["c"] == 0
    assert bool(found(first, "default_assumed")) == (column.get("c") != 0)
    assert not found(result, "unexplored")


def test_a_new_parameter_needs_a_default():
    with pytest.raises(NroyError, match=r"w1\.csv: no column c.*give it a `default`"):
        run(AB | {"c": UNIT}, with_new_parameter({}), number(1.3))


@pytest.mark.parametrize(("form", "edition"), [("number", 2), ("map", 2), ("number", 3)])
def test_runs_of_a_parameter_that_was_fixed_later_are_judged_at_its_value(form, edition):
    first, second = cube("abc"), cube("ab", seed=1).assign(c=0.2)
    write = gridded if form == "map" else wave
    waves = [write(k, table.eval("y = a + 0.5 * b + c")) for k, table in enumerate([first, second], 1)]
    field = observed_map(1.0) if form == "map" else number(1.0)
    content = study(AB | {"c": {"value": 0.2}}, waves, field, edition=edition)
    helpers.run_stages(content, report=form == "map")
    assert summary()["runs"] == 20 and summary()["coverage"] == {}
    # At the runs' mean c, 0.5, the first verdict would be false and the second true.
    assert Study(wave=1).evaluate({"a": [0.6, 0.3], "b": 0.4}).nroy.values.tolist() == [True, False]
    best = summary()["best"]["parameters"]
    assert best["c"] == 0.2 and best["a"] + 0.5 * best["b"] == pytest.approx(0.8, abs=0.02)
    assert kept(a=[0.6, 0.3], b=0.4) == [True, False]


def test_a_category_and_a_log_parameter_can_be_fixed_later():
    table = cube(["a", "b", "s", "t"], 30).eval("t = 1000 ** t")
    table["s"] = np.where(table.s < 0.5, "old", "new")
    table["y"] = table.a + 0.5 * table.b + (table.s == "old") + 0.3 * np.log10(table.t)
    run(AB | {"s": {"value": "new"}, "t": {"value": 10}}, [wave(1, table)], number(1.0))
    assert kept(a=[0.5, 0.2, 0.8], b=0.4) == [True, False, False]


def test_a_wave_with_no_run_near_a_fixed_value_rules_nothing_out():
    result = run(AB | {"c": {"value": 3}}, [wave(1, cube("abc").eval("y = a + b * c"))], number(1.0))
    assert result["nroy_fraction"] == 1 and "c is fixed at 3, far from" in found(result, "unexplored")


# Fields


@pytest.mark.parametrize("write", [wave, gridded])
def test_a_field_that_joins_later_trains_on_the_runs_that_have_it(write):
    first, second = cube("ab").eval("y = a + 0.5 * b"), cube("ab", seed=1).eval("y = a + 0.5 * b")
    y, z = (
        (number(0.75, 0.1), number(0.0, 0.05))
        if write is wave
        else (observed_map(0.75), observed_map(0, "z"))
    )
    waves = [write(1, first), write(2, second.eval("z = a - b"), include_earlier="all", fields={"z": z})]
    result = run(AB, waves, y)
    assert {name: about["runs"] for name, about in result["fields"].items()} == {"y": 40, "z": 20}
    assert read_data("results/default/wave2/y/data.nc").waves.tolist() == [2] * 20 + [1] * 20
    assert kept(a=[0.5, 0.7], b=[0.5, 0.1]) == [True, False] and not found(result, "run_left_out")


def test_earlier_runs_train_a_field_that_is_a_formula():
    waves = [gridded(k, cube("ab", seed=k).eval("y = a").eval("z = b")) for k in (1, 2)]
    field = observed_map(1.0) | {"variable": "y + z", "observations": {"path": "y_obs.nc", "variable": "y"}}
    plan = Plan(make_config(study(AB, waves, field, edition=3)))
    data = ingest(plan.ingest_field(plan.folder("default", 2), "y"))
    np.testing.assert_allclose(data.runs, np.outer(data.x.sum(1), SITES))
    assert len(data.runs) == 40


def test_a_metric_may_be_a_sum_of_columns_in_their_own_units():
    table = cube("ab")
    table["rain [mm/day]"], table["snow (m/day)"], table["t [K]"] = table.a, table.b / 1000, 280
    field = number({"value": 0.1, "units": "cm/day"}) | {"variable": "rain + snow"}
    data = helpers.ingested(study(AB, [wave(1, table)], field), "y")
    np.testing.assert_allclose(data.runs[:, 0], table.a + table.b)
    assert data.observations == pytest.approx([1.0])
    with pytest.raises(NroyError, match=r"w1\.csv: 'rain \+ t'.*K"):
        helpers.ingested(study(AB, [wave(1, table)], field | {"variable": "rain + t"}), "y")


# Designs that cannot show everything


def test_one_parameter_at_a_time_rules_out_no_setting_that_moves_two():
    table = pd.DataFrame(0.5 + 0.5 * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)]), columns=list("abcd"))
    table = table.eval("y = (0.5 + a) * (0.5 + b) * (0.75 + 0.5 * c) + 0.3 * d")
    result = run(dict.fromkeys("abcd", UNIT), [wave(1, table)], number(1.35 * 0.65 + 0.15))
    assert kept(a=[0.85, 0.0], b=[0.15, 0.5], c=0.5, d=0.5) == [True, False]
    assert "No run moves two parameters at once" in found(result, "unexplored")


def ordered():
    table = pd.DataFrame(np.sort(cube("ab", 30), axis=1), columns=["a", "b"]).eval("b = b + 0.001")
    return [wave(1, table.eval("y = a + 0.5 * b"))]


def fractions():
    table = pd.DataFrame(np.random.default_rng(3).dirichlet([1, 1, 1], 30), columns=list("abc"))
    return [wave(1, table.eval("y = a + 2 * b + 3 * c + a * b").round(3))]


def test_an_order_that_is_not_stated_is_named():
    assert "constraints: [a < b]" in found(run(AB, ordered(), number(0.75, 0.05)), "tied_parameters")


@pytest.mark.parametrize("edition", [2, 3])
def test_a_constraint_holds_in_every_result(edition):
    result = run(AB, ordered(), number(0.75, 0.05), constraints=["a < b"], edition=edition)
    assert not found(result, "tied_parameters") and not found(result, "unexplored")
    assert kept(a=[0.4, 0.65], b=[0.7, 0.2]) == [True, False]  # both give 0.75
    for table in (next_rows(), pd.read_csv("results/default/wave1/best.csv")):
        assert (table.a < table.b).all()
    samples = xr.load_dataset("results/default/wave1/samples.nc")
    assert all(np.all(np.diff(samples[name]) > 0) for name in ("parameters", "nroy_parameters"))
    a, b = np.sort(np.random.default_rng(5).random((2, 8000)), axis=0)
    assert result["nroy_fraction"] == pytest.approx(np.mean(kept(a=a, b=b)), abs=0.03)


def proposals():
    """Every setting that wave 1 offers as good, and the draws that its exploiting rows come from."""
    samples = xr.load_dataset("results/default/wave1/samples.nc")
    draws = pd.DataFrame(samples.exploit_parameters.values, columns=samples.parameter.values)
    return pd.read_csv("results/default/wave1/best.csv"), draws


@pytest.mark.parametrize("by", ["likelihood", "rmse"])
@pytest.mark.parametrize(
    ("constraint", "best"), [("c >= 0", (0.55, 0.45)), ("a < 0.45 or b < 0.1", (0.45, 0.5))]
)
def test_the_best_setting_and_the_rows_near_it_keep_to_a_constraint_that_binds(constraint, best, by):
    table = cube("ab").eval("y = a").eval("z = b")  # they ask for a 0.6 and b 0.5
    content = study(AB | {"c": {"formula": "1 - a - b"}}, [wave(1, table)], number(0.6, 0.1), edition=3)
    content["fields"]["z"] = number(0.5, 0.1)
    keys = {"constraints": [constraint], "best": {"by": by}, "next_design": {"exploit": 0.8}}
    helpers.run_stages(content | keys)
    for rows in (*proposals(), next_rows()):
        assert rows.eval("c = 1 - a - b + 1e-8").eval(constraint).all()
    if by == "likelihood":
        assert [summary()["best"]["parameters"][name] for name in "ab"] == pytest.approx(best, abs=0.03)


@pytest.mark.parametrize("by", ["likelihood", "rmse"])
def test_the_best_setting_stays_where_there_are_runs_and_the_design_does_not(by):
    table = cube(["a", "b", "s"]).eval("y = a + 0.2 * b")  # the observations lie beyond every run
    table["s"] = np.where(table.s < 0.5, "x", "y")
    parameters = {
        "a": {"min": 0, "max": 2},
        "b": UNIT,
        "c": UNIT | {"default": 0.3},
        "s": {"values": list("xyz")},
    }
    run(
        parameters,
        [wave(1, table)],
        number(1.25, 0.05),
        edition=3,
        best={"by": by},
        next_design={"exploit": 1},
    )
    best, draws = proposals()
    for rows in (best, draws):
        assert rows.a.max() < 0.976 and rows.c.to_numpy() == pytest.approx(0.3, abs=1e-4)
    assert "z" not in set(best.s) and draws.s.max() < 2
    assert next_rows().a.max() > 1.5 and np.ptp(next_rows().c) > 0.7 and "z" in set(next_rows().s)


def test_a_tie_that_is_not_stated_is_named():
    result = run(dict.fromkeys("abc", UNIT), fractions(), number(2.0, 0.05))
    assert "`c: {formula: 1 - a - b}`" in found(result, "tied_parameters")


def test_a_formula_is_in_every_design_and_in_no_emulator():
    parameters = AB | {"c": {"formula": "1 - a - b"}}
    result = run(parameters, fractions(), number(2.0, 0.05), constraints=["c >= 0"])
    assert not found(result, "tied_parameters") and not found(result, "unexplored")
    assert read_data("results/default/wave1/y/data.nc").inputs.shape == (30, 2)
    for table in (next_rows(), pd.DataFrame([result["best"]["parameters"]])):
        np.testing.assert_allclose(table.a + table.b + table.c, 1)
        assert table.c.min() > -1e-8


def test_replicates_do_not_predict_one_another():
    def model(x):
        return np.sin(5 * x.a) + 2 * x.b**2 + np.cos(4 * x.a * x.c) + 0.5 * np.sin(6 * x.d)

    truth = pd.Series({"a": 0.9, "b": 0.9, "c": 0.9, "d": 0.1})
    table = pd.concat([cube("abcd", 16)] * 3, ignore_index=True)
    table["y"] = model(table) + np.random.default_rng(1).normal(0, 0.02, 48)
    result = run(dict.fromkeys("abcd", UNIT), [wave(1, table)], number(float(model(truth)), 0.05))
    assert result["fields"]["y"]["validation"]["cross_validation"]["skill"] < 0.96
    assert kept(**truth) == [True]


@pytest.mark.parametrize(("repeated", "held"), [([19, 19], [16, 17, 18]), (range(20), [18, 19, 38, 39])])
def test_no_validation_run_has_a_twin_that_trains(repeated, held):
    table = cube("ab").eval("y = a + b")
    waves = [wave(1, pd.concat([table, table.iloc[list(repeated)]]), validation=3)]
    data = helpers.ingested(study(AB, waves, number(1.0)), "y")
    assert data.rows("validation").tolist() == held


# No run is lost, or paired with the wrong setting


@pytest.mark.parametrize("row", ["x,1.2,0.5,1.45", "x,,,", "x,0.5,0.5,-999", "x,crashed,crashed,crashed"])
def test_an_excluded_row_is_not_checked(row):
    waves = [wave(1, cube("ab").eval("y = a + 0.5 * b"), exclude=["x"])]
    with open("w1.csv", "a") as file:  # noqa: PTH123
        file.write(row + "\n")
    data = helpers.ingested(study(AB, waves, number(0.75)), "y")
    assert len(data.ids) == 20 and data.details["design_size"] == 21 and not data.details["warnings"]


def test_a_slip_far_outside_the_box_is_refused():
    table = cube("ab").eval("y = a + 0.5 * b")
    table.loc[3, "a"] = -999
    with pytest.raises(NroyError, match=r"run w1r3 has a = -999.*far from every other run"):
        helpers.ingested(study(AB, [wave(1, table)], number(0.75)), "y")


def test_one_output_cannot_belong_to_two_settings():
    for name, table in (("d1", cube("ab")), ("d2", cube("ab", seed=1)), ("y", cube("y"))):
        table.to_csv(f"{name}.csv", index_label="run")
    waves = [{"design": f"d{k}.csv", "ensemble": "y.csv"} for k in (1, 2)]
    with pytest.raises(NroyError, match="run 0"):
        Plan(make_config(study(AB, waves, number(0.75)))).last_wave()
