"""The installed product, and the docs' commands."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tomllib

import pytest
import xarray as xr
import yaml
from snakemake.cli import get_argument_parser

from nroy.commands import cli
from nroy.config import compute, error_terms, fields, method, parameters, schema
from nroy.config.editions import EDITIONS
from nroy.config.overrides import override
from nroy.reading.configuration import load_config, make_config

import helpers
from helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "config/README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def installed(folder, source):
    """A shell in a new environment that has nroy from `source`, and this one's libraries."""
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    next(folder.glob("lib/*/site-packages")).joinpath("libraries.pth").write_text(
        sysconfig.get_path("purelib")
    )
    (folder / "bin/snakemake").write_text('#!/bin/sh\nexec python -m snakemake "$@"\n')
    (folder / "bin/snakemake").chmod(0o755)

    def shell(script, cwd):
        environment = os.environ | {"PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"}
        done = subprocess.run(
            ["bash", "-ec", script], cwd=cwd, env=environment, capture_output=True, text=True, timeout=400
        )
        assert done.returncode == 0, done.stderr[-4000:]
        return done.stdout

    shell(
        f"pip install --no-deps --no-build-isolation --no-index --ignore-installed {shlex.quote(source)}",
        folder,
    )
    assert shell("python -c 'import nroy; print(nroy.snakefile())'", folder).startswith(str(folder))
    return shell


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True
    )
    return installed(folder / "env", str(next(folder.glob("*.whl"))))


@pytest.mark.slow
def test_the_readmes_example_from_a_wheel(wheel, tmp_path):
    wheel(next(block for block in blocks("README.md", "sh") if "nroy init" in block), tmp_path)
    found = helpers.summary(tmp_path / "study")
    field = found["fields"]["temperature"]
    assert found["truth"]["nroy"] and found["nroy_fraction"] < 0.5 and found["samples"] == 10**6
    assert (tmp_path / "study/results/default/wave1/report.html").stat().st_size < 5e6
    assert (found["runs"], field["cells"], field["validation"]["validation_runs"]["runs"]) == (62, 8192, 49)
    assert field["reconstruction_error"] / 8192 == pytest.approx(1, abs=0.06)  # the noise is the stated error


@pytest.mark.slow
def test_the_guide_and_the_python_page(wheel, shared, tmp_path):
    shutil.copytree(shared / "e3sm_zonal", tmp_path / "data", copy_function=shutil.copyfile).chmod(0o755)
    draft, *steps = blocks("docs/guide.md", "sh")
    wheel(draft, tmp_path / "data")
    study = tmp_path / "data/e3sm"
    drafted = (study / "config/config.yaml").read_text()
    assert drafted.count("discrepancy: learn") == 3
    (study / "config/config.yaml").write_text(
        drafted.partition("fields:\n")[0] + blocks("docs/guide.md", "yaml")[0]
    )
    printed = wheel("".join(steps), study)
    best = helpers.summary(study)["best"]
    assert best["nroy"] and best["ratio"] < 1 and repr(best["parameters"]["zmconv_tau"]) in printed
    assert (
        best["tradeoffs"]["pairs"][0]["correlation"] < -0.2
        and "RELHUM" in best["tradeoffs"]["pairs"][0]["fields"]
    )
    assert xr.load_dataset(study / "fields.nc").sizes["draw"] == 5
    assert (study / "results/default/wave1/report.html").stat().st_size < 5e6
    printed = wheel(f"python -c {shlex.quote(''.join(blocks('docs/python.md', 'python')))}", study)
    assert printed.splitlines()[-2].endswith(" True") and float(printed.splitlines()[-1]) < 1


@pytest.mark.slow
def test_installing_from_a_git_url(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    shell = installed(tmp_path / "env", f"git+{ROOT.as_uri()}")
    assert "report_wave" in shell("nroy init study && cd study && snakemake --cores 2 --dry-run", tmp_path)


def test_init_drafts_from_a_file_a_run_and_never_overwrites(here, capsys):
    helpers.design().assign(note="text").to_csv("design.csv", index=False)
    helpers.observations().to_netcdf("obs.nc")
    for run in helpers.ensemble(helpers.design()):
        run.to_netcdf(f"run{int(run.run)}.nc")
    command = ["init", "s", "--design", "design.csv", "--ensemble", "run{run}.nc", "--observations", "obs.nc"]
    assert cli.main(command) == 0
    drafted = (here / "s/config/config.yaml").read_text()
    assert cli.main(["init", "s"]) == 1 and "nothing is overwritten" in capsys.readouterr().err
    assert (here / "s/config/config.yaml").read_text() == drafted
    os.chdir("s")
    assert cli.main(["check"]) == 0 and "24 training" in capsys.readouterr().out
    assert load_config().space.names == ("a", "b", "c")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_configurations_commands_and_links_are_valid(page):
    text = page.read_text()
    for block in blocks(page, "yaml"):
        make_config(override(helpers.CONFIG, yaml.safe_load(block)))
    for command in re.findall(
        r"(?:^|`)((?:snakemake --|nroy \w+ [^`\n]*--output|nroy init \w)[^`\n]*)", text, re.MULTILINE
    ):
        program, *words = shlex.split(re.sub(r"\bN\b", "2", command), comments=True)
        (get_argument_parser() if program == "snakemake" else cli._parser()).parse_args(words)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in [
            title.lower().replace(" ", "-")
            for title in re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
        ]


def table_rows(page, heading=None):
    """The cells of each row that starts with keys, by key."""
    text = (ROOT / "docs" / page).read_text()
    text = text.split(f"## {heading}\n")[1].split("\n## ")[0] if heading else text
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in text.splitlines()
        if line.startswith("| `")
    ]
    return {key: row for row in rows for key in re.findall(r"`([\w.]+)`", row[0])}


def keys(model, *opened):
    """With the sections that are `opened` as `section.key`."""
    inner = dict(opened)
    own = {key: field for key, field in model.model_fields.items() if key not in inner}
    return own | {
        f"{name}.{key}": field for name, each in inner.items() for key, field in each.model_fields.items()
    }


SECTIONS = {
    "Top level": keys(schema.Config, ("matching", method.Matching), ("next_design", schema.NextDesign)),
    "A parameter": keys(parameters.Fixed) | keys(parameters.Choice) | keys(parameters.Range),
    "A wave": keys(schema.Wave),
    "A field": keys(
        fields.Field,
        ("basis", method.Basis),
        ("emulator", method.Emulator),
        ("observations", fields.Observations),
    )
    | {"observations": fields.Field.model_fields["observations"]},
    "The simulator": keys(compute.Simulator),
}


@pytest.mark.parametrize("heading", SECTIONS)
def test_the_key_tables_have_every_key_no_other_and_the_true_defaults(heading):
    rows = table_rows("configuration.md", heading)
    assert set(rows) == set(SECTIONS[heading])
    for key, (names, default, _) in rows.items():
        if names == f"`{key}`" and re.fullmatch(r"`\w+`|[\d.]+|true|false", default):
            assert yaml.safe_load(default.strip("`")) == SECTIONS[heading][key].default, key


def test_the_table_of_editions_is_true():
    def flat(section, prefix=""):
        inner = [
            flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
            for key, value in section.items()
        ]
        return {key: value for each in inner for key, value in each.items()}

    defaults = dict(vars(EDITIONS[2]))
    stated = {
        key: yaml.safe_load(row[2].strip("`"))
        for key, row in table_rows("configuration.md", "Editions").items()
    }
    assert stated == flat(defaults.pop("each_field") | defaults)


@pytest.mark.parametrize(
    ("page", "models"),
    [
        ("errors.md", (error_terms.Error, error_terms.Term, error_terms.Sigma)),
        ("clusters.md", (compute.Compute, compute.Jobqueue)),
        ("waves.md", (schema.Scenario,)),
    ],
)
def test_the_other_keys_are_shown_as_keys_on_their_own_page(page, models):
    text = (ROOT / "docs" / page).read_text()
    shown = re.findall(r"`(?:\w+\.)*(\w+)[`:]", text) + re.findall(
        r"(\w+):", "".join(blocks(f"docs/{page}", "yaml"))
    )
    assert {key for model in models for key in model.model_fields} <= set(shown)


def test_conda_and_the_lock_are_in_step_with_pyproject():
    from packaging.requirements import Requirement

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    conda = yaml.safe_load((ROOT / "envs/nroy.yaml").read_text())["dependencies"]
    assert conda == [f"python{project['requires-python']}", "pip", *project["dependencies"]]
    locked = re.findall(r"^(\S+)==(\S+)", (ROOT / "requirements.lock").read_text(), re.MULTILINE)
    for wanted in map(
        Requirement,
        [
            *project["dependencies"],
            *(r for extra in project["optional-dependencies"].values() for r in extra),
        ],
    ):
        assert any(name == wanted.name and version in wanted.specifier for name, version in locked), wanted
