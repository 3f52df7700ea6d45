"""Which jobs Snakemake runs again after each kind of edit."""

import copy
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

import helpers
from helpers import jobs_in, snakemake

pytestmark = pytest.mark.slow

FIELD = helpers.CONFIG["fields"]["tas"] | {"variable": "tas"}
CONFIG = helpers.CONFIG | {
    "fields": {
        "one": FIELD | {"error": {"observation": {"sigma": 0.5}, "discrepancy": {"sigma": 0.2}}},
        "two": (
            FIELD | {"observations": "other.nc", "error": {"observation": {"sigma": {"path": "sigma.nc"}}}}
        ),
    }
}


def wave(scenario="default", number=1):
    return {f"{rule} {scenario} {number}" for rule in ("evaluate_wave", "design_runs", "report_wave")}


def field(name, *rules, scenario="default", number=1):
    return {f"{rule} {scenario} {number} {name}" for rule in rules}


FITS = ("find_basis", "fit_emulators")
ALL = ("ingest_field", *FITS)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    helpers.write_study(folder, CONFIG)
    shutil.copy(folder / "obs.nc", folder / "other.nc")
    (helpers.observations() * 0 + 0.6).to_netcdf(folder / "sigma.nc")
    assert "of the parameter space is not ruled out yet" in snakemake(folder)
    return folder


@pytest.fixture
def copied(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "study"))


def edited(path, value):
    result = section = copy.deepcopy(CONFIG)
    *parents, last = path.split(".")
    for key in parents:
        section = section.setdefault(key, {})
    section[last] = value
    return result


EDITS = {
    "keys reordered, defaults spelt out, chunks resized": (
        dict(
            reversed(
                (
                    CONFIG
                    | {
                        "fields": dict(reversed(CONFIG["fields"].items())),
                        "seed": 0,
                        "compute": {"chunk_size": 99},
                    }
                ).items()
            )
        ),
        set(),
    ),
    "an error": (edited("fields.one.error.observation.sigma", 0.6), field("one", *FITS) | wave()),
    "two values swapped": (
        edited("fields.one.error", {"observation": {"sigma": 0.2}, "discrepancy": {"sigma": 0.5}}),
        field("one", *FITS) | wave(),
    ),
    "an emulator": (edited("fields.two.emulator.mean", "linear"), field("two", "fit_emulators") | wave()),
    "a selection": (edited("fields.one.select.lat", {"min": 0}), field("one", *ALL) | wave()),
    "the bound": (edited("matching.bound", "field"), wave()),
    "the next design": (edited("next_design.runs", 7), wave() - {"evaluate_wave default 1"}),
    "a wave added": (
        edited("waves", CONFIG["waves"] * 2),
        field("one", *ALL, number=2) | field("two", *ALL, number=2) | wave(number=2),
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_editing_the_configuration(copied, edit):
    content, expected = EDITS[edit]
    helpers.write_config(copied, content)
    assert jobs_in(snakemake(copied, "--dry-run")) == expected


@pytest.mark.parametrize(
    ("name", "expected"), [("other.nc", field("two", *ALL)), ("sigma.nc", field("two", *FITS))]
)
def test_a_file_replaced_by_an_older_one(copied, name, expected):
    (helpers.observations() * 0 + 0.7).to_netcdf(copied / name)
    os.utime(copied / name, (1e9, 1e9))
    assert jobs_in(snakemake(copied, "--dry-run")) == expected | wave()


def test_an_upgraded_package(copied, tmp_path):
    package = Path(shutil.copytree(helpers.ROOT / "src/nroy", tmp_path / "site/nroy"))

    def planned():
        environment = os.environ | {"PYTHONPATH": str(package.parent)}
        return jobs_in(
            subprocess.run(
                helpers.snakemake_command("-n"),
                cwd=copied,
                env=environment,
                capture_output=True,
                text=True,
                check=True,
            ).stdout
        )

    assert planned() == set()
    with (package / "maths/basis/vectors.py").open("a") as file:
        file.write("# changed\n")
    assert planned() == field("one", *ALL) | field("two", *ALL) | wave()


def test_scenarios_share_what_they_can(copied):
    def with_sigmas(loose, quick):
        scenarios = {
            "loose": {"fields": {"one": {"error": {"observation": {"sigma": loose}}}}},
            "quick": {
                "reuse_emulators": True,
                "fields": {"one": {"error": {"observation": {"sigma": quick}}}},
            },
        }
        helpers.write_config(copied, CONFIG | {"scenarios": scenarios})

    with_sigmas(2, 1)
    assert not [job for job in jobs_in(snakemake(copied)) if "default" in job or "ingest" in job]
    records = copied.glob("results/*/wave1/*/settings/for_emulator.json")
    fitted = [path for path in records if "emulator" in json.loads(path.read_text())["settings"]]
    assert {"/".join(path.parts[-5:-2]) for path in fitted} == {
        "default/wave1/one",
        "default/wave1/two",
        "loose/wave1/one",
    }
    table = helpers.pd.read_csv(copied / "results/scenarios/wave1/comparison.csv", index_col=0)
    assert (
        table.nroy_fraction["loose"]
        > table.nroy_fraction["default"]
        == pytest.approx(helpers.summary(copied)["nroy_fraction"])
    )
    shared = table.nroy_fraction["loose"] * table.kept_by_default["loose"]
    assert shared == pytest.approx(table.nroy_fraction["default"] * table.kept_by_loose["default"], rel=0.1)
    with_sigmas(2, 1.5)
    assert jobs_in(snakemake(copied, "--dry-run")) == field("one", "find_basis", scenario="quick") | wave(
        "quick"
    ) | {"compare_scenarios 1"}


def test_results_do_not_depend_on_cores_or_chunks(finished, copied):
    shutil.rmtree(copied / "results")
    helpers.write_config(copied, CONFIG | {"compute": {"chunk_size": 777}})
    snakemake(copied, cores=1)
    helpers.assert_same_results(finished, copied)


def test_figures_are_in_snakemakes_own_report(copied):
    snakemake(copied, "--report", "all.html")
    assert all(
        name in (copied / "all.html").read_text()
        for name in ("pairs.png", "one_match.png", "two_validation.png")
    )
