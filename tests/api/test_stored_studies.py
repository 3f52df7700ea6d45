"""Studies that each release stored, with what they then gave. Never make an archive again."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import nroy
from nroy.commands import cli

import helpers

EPSILON = np.finfo(float).eps


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Each format's folder. Format 1 has two waves of the small study, in two scenarios.

    Format 2 adds a learnt map, an RMSE limit, metrics of each kind and a category. Format 3 has shared
    emulators, summed evidence, replicates, a prior, a formula, a constraint and a gap in the runs.
    """
    folders = {}
    for path in sorted(helpers.ROOT.glob("tests/data/format*.tar.xz")):
        folders[int(path.name[6])] = folder = tmp_path_factory.mktemp("stored")
        shutil.unpack_archive(path, folder, filter="data")
    return folders


def answers(study, points):
    return study.evaluate(points).merge(study.predict(points), compat="override")


@pytest.mark.parametrize("scenario", ["default", "quick"])
def test_results_of_format_1_still_open(stored, scenario):
    study = nroy.Study(stored[1] / "results", scenario=scenario)
    found, then = answers(study, helpers.design(5)), xr.load_dataset(stored[1] / f"{scenario}.nc")
    assert study.summary["wave"] == 2
    for name in ("nroy", "tas_implausibility", "tas_coefficient_variance", "tas_mean", "tas_sd"):
        np.testing.assert_allclose(found[name], then[name], rtol=1e-6)


@pytest.mark.parametrize("wave", [1, 2])
def test_results_of_format_2_still_open(stored, wave):
    """A predictive variance is the process's variance times 1 + nugget - w'Kw, which cancels.

    This model is so smooth that the nugget is at its floor, 1e-10, and about that much is left. Rounding adds
    some |w|_1^2 = 60 epsilons, in an order that depends on the CPU's vectors. So only four or five digits
    of such a variance mean anything: the stored ones are themselves 2e-5 from what long doubles give.
    A coefficient's mean is likewise good only to epsilon over the nugget, however near zero it is.
    """
    study = nroy.Study(stored[2] / "results", wave=wave)
    found, then = answers(study, str(stored[2] / "points.csv")), xr.load_dataset(stored[2] / f"wave{wave}.nc")
    assert {"nroy", "score", "tas_rmse", "tas_mean"} <= set(then)
    rounding = 2 * 60 * EPSILON / 1e-10  # of a variance, between two machines
    for name in then:
        rtol = rounding if name.endswith("_variance") else rounding / 2 if name.endswith("_sd") else 1e-5
        atol = EPSILON / 1e-10 if name.endswith("_coefficient_mean") else 1e-8
        np.testing.assert_allclose(found[name], then[name], rtol=rtol, atol=atol, err_msg=name)


@pytest.mark.parametrize("wave", [1, 2])
def test_results_of_format_3_still_open(stored, wave):
    study = nroy.Study(stored[3] / "results", wave=wave)
    found, then = answers(study, str(stored[3] / "points.csv")), xr.load_dataset(stored[3] / f"wave{wave}.nc")
    assert study.summary["format"] == 3 and {"score_together", "tas_rmse", "tas_sd"} <= set(then)
    assert 0 < then.nroy.sum() < then.sizes["point"]
    for name in then.drop_vars("run"):
        np.testing.assert_allclose(found[name], then[name], rtol=1e-5, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_has_a_best_setting_a_table_and_a_repr(stored, version):
    study = nroy.Study(stored[version] / "results")
    points = pd.read_csv(stored[version] / "results/default/wave2/next_design.csv")
    fields = ["balance", "tas"] if version == 3 else ["tas"]
    table, full = study.table(points), study.evaluate(points)
    assert table.index.tolist() == points.run.tolist()
    assert list(table) == [
        "nroy",
        "score",
        *(f"{name}_{kind}" for name in fields for kind in ("score", "rmse")),
    ]
    for name in table:
        np.testing.assert_array_equal(table[name], full[name])
    assert (table.tas_score <= table.score).all()
    best = study.table(study.best)
    assert best.nroy.item() and best.tas_rmse.item() <= table.tas_rmse.min() + 1e-9
    assert "wave 2" in repr(study) and f"fields {', '.join(fields)}" in repr(study)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_gives_figures_that_can_be_saved_as_vectors(stored, version, tmp_path):
    study = nroy.Study(stored[version] / "results")
    assert {"pairs", "tas_match"} <= set(study.figures)
    figure = study.plot("pairs.png")
    figure.savefig(tmp_path / "pairs.pdf")
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")  # for notebooks
    assert (tmp_path / "pairs.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(nroy.NroyError, match=r"no figure 'pears'.*pairs"):
        study.plot("pears")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_exports_its_best_setting_and_replaces_no_file(stored, version, here, capsys):
    results = stored[version] / "results"
    command = ["export", "best", "--results", str(results), "--wave", "2", "--format", "json"]
    assert cli.main(command) == 0
    printed = capsys.readouterr().out
    assert json.loads(printed) == nroy.Study(results).best
    assert cli.main([*command, "--output", "best.json"]) == 0
    assert cli.main([*command[:-1], "yaml", "--output", "best.json"]) == 1
    assert "already there" in capsys.readouterr().err and (here / "best.json").read_text() == printed


def test_a_tables_rows_are_named_as_the_points_were(stored):
    study, design = nroy.Study(stored[1] / "results"), helpers.design(3).assign(run=[7, 5, 9])
    design.to_csv(stored[1] / "three.csv", index=False)
    for points, labels in (
        (design, [7, 5, 9]),
        (design.rename(columns={"run": "Member"}), [7, 5, 9]),
        (design.set_index("run"), [7, 5, 9]),
        (design.to_dict("list"), [7, 5, 9]),
        (stored[1] / "three.csv", ["7", "5", "9"]),
        (design[["a", "b", "c"]].to_numpy(), [0, 1, 2]),
    ):
        table = study.table(points)
        assert table.index.tolist() == labels
        np.testing.assert_allclose(table.score, study.evaluate(design).score)
    assert len(study.table(design.iloc[1])) == 1
