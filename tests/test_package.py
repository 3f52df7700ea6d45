"""The installed product, and the docs' commands."""

import ast
import json
import os
import re
import shlex
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import yaml
from snakemake.cli import get_argument_parser

from nroy import Study
from nroy.commands import cli
from nroy.config import compute, error_terms, fields, method, parameters, schema
from nroy.config.editions import EDITIONS
from nroy.config.overrides import override
from nroy.findings import UNCLASSIFIED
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
        environment.pop("PYTHONPATH", None)  # it would hide what was installed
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
    wheel("snakemake --report all.html", tmp_path / "study")
    assert "pairs.png" in (tmp_path / "study/all.html").read_text()
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert wheel("python -c 'import nroy; print(nroy.__version__)'", tmp_path).strip() == version
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == version


def follow(page, shell, folder):
    """Does what a guide says, with fewer samples. Returns the study's folder and the last block's output.

    A YAML block replaces those sections of the configuration, or all of it if it starts with `edition`.
    """
    for language, block in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        if language == "sh":
            *printed, last = shell(f"{block}pwd", folder).splitlines()
            folder = Path(last)
            continue
        path, sections = folder / "config/config.yaml", yaml.safe_load(block)
        kept = {} if "edition" in sections else yaml.safe_load(path.read_text())
        helpers.write_config(folder, kept | sections | {"matching": {"samples": 20_000}})
    return folder, "\n".join(printed)


def assert_confirmed(study, printed):
    """Wave 2 ran wave 1's best setting, and the last command printed its own."""
    first, second = (Study(study / "results", wave=wave) for wave in (1, 2))
    design = pd.read_csv(study / "results/default/wave1/next_design.csv")
    assert design.iloc[0, 1:].to_dict() == pytest.approx(first.best)
    assert all(repr(value) in printed for value in second.best.values())
    assert second.summary["best"]["ratio"] < second.summary["best"]["default_ratio"]
    assert_documented(second.summary)
    return second


def assert_documented(summary):
    documented = set(
        re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", (ROOT / "docs/files.md").read_text())))
    )
    keys = {*summary, *summary["best"], *(key for field in summary["fields"].values() for key in field)}
    assert not keys - documented


@pytest.mark.slow
def test_the_guide_to_fields_and_the_python_page(wheel, tmp_path):
    folder, printed = follow("docs/guide_fields.md", wheel, tmp_path)
    study = assert_confirmed(folder, printed)
    assert study.summary["fields"]["tas"]["learnt"]
    assert (folder / "results/default/wave2/report.html").stat().st_size < 5e6
    code = "".join(blocks("docs/python.md", "python")).replace("edition=3,", "edition=3, samples=20_000,")
    checks = """
assert fields.sizes["draw"] == 3
np.testing.assert_allclose([*match.best.values()], [*study.best.values()], rtol=1e-3)"""
    wheel(f"python -c {shlex.quote(code + checks)}", folder)
    assert (folder / "pairs.pdf").stat().st_size


@pytest.mark.slow
def test_the_guide_to_metrics(wheel, tmp_path):
    folder, printed = follow("docs/guide_metrics.md", wheel, tmp_path)
    best = assert_confirmed(folder, printed).summary["best"]
    assert {"lowest", "highest"} <= {each["aim"] for each in best["tradeoffs"]["candidates"]}
    targets = pd.read_csv(folder.parent / "targets.csv", index_col="metric")  # the page repeats them
    shown = yaml.safe_load(blocks("docs/guide_metrics.md", "yaml")[0])["fields"]
    assert all(shown[name]["observations"] == value for name, value in targets.value.dropna().items())


@pytest.mark.slow
def test_the_guide_to_driving_a_model(wheel, tmp_path):
    folder, printed = follow("docs/guide_model.md", wheel, tmp_path)
    assert json.loads(printed) == assert_confirmed(folder, printed).best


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
    for block in [] if page.name.startswith("guide_") else blocks(page, "yaml"):  # the guides are run
        make_config(override(helpers.CONFIG, yaml.safe_load(block)))
    for command in re.findall(
        r"(?:^|`)((?:snakemake --|nroy \w+ [^`\n]*--output|nroy (?:init|toy|export) \w)[^`\n]*)",
        text,
        re.MULTILINE,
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
    "Top level": keys(
        schema.Config,
        ("matching", method.Matching),
        ("next_design", schema.NextDesign),
        ("best", schema.Best),
    ),
    "A parameter": keys(parameters.Formula)
    | keys(parameters.Fixed)
    | keys(parameters.Choice)
    | keys(parameters.Range),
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


def test_the_table_of_editions_has_every_default_that_differs_and_is_true():
    def flat(section, prefix=""):
        inner = [
            flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
            for key, value in section.items()
        ]
        return {key: value for each in inner for key, value in each.items()}

    def defaults(edition):
        study = make_config(
            helpers.simulated({"runs": 9}) | {"edition": edition, "fields": helpers.CONFIG["fields"]}
        )
        wave = study.settings["default", 1]
        sections = {
            "matching": wave.matching,
            "next_design": wave.next_design,
            "simulator": study.config.simulator,
        }
        found = study.config.waves[0].model_dump() | wave.fields["tas"].model_dump()
        found |= {key: each.model_dump() for key, each in sections.items()}
        return flat(found | {"best": schema.Best(**EDITIONS[edition].best).model_dump()})

    real, rows = [defaults(edition) for edition in EDITIONS], table_rows("configuration.md", "Editions")
    assert set(rows) == {key for key in real[0] if any(each[key] != real[0][key] for each in real)}
    for key, (_, *cells) in rows.items():
        for cell, edition in zip(cells, real, strict=True):
            assert edition[key] == (None if cell.startswith("by ") else yaml.safe_load(cell.strip("`"))), key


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
    shown += re.findall(r"discrepancy: (learn)", text)  # a key that is written as a value
    assert {key for model in models for key in model.model_fields} <= set(shown)


def test_troubleshooting_has_a_row_for_each_kind_of_finding_and_no_other():
    kinds = set()
    for path in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in ("Finding", "warn"):
                kind = [*node.args, *(each.value for each in node.keywords if each.arg == "kind")][0]
                if ast.unparse(kind).split(".")[-1] != "kind":  # one that is only passed on
                    assert isinstance(kind, ast.Constant), (
                        f"{path}:{node.lineno}: write the kind as a literal"
                    )
                    kinds.add(kind.value)
    assert set(table_rows("troubleshooting.md", "Warnings")) == kinds | {UNCLASSIFIED}


def test_conda_and_the_lock_are_in_step_with_pyproject():
    from packaging.requirements import Requirement

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    conda = yaml.safe_load((ROOT / "envs/nroy.yaml").read_text())["dependencies"]
    without_extras = [re.sub(r"\[.*\]", "", each) for each in project["dependencies"]]
    assert conda == [f"python{project['requires-python']}", "pip", *without_extras]
    locked = re.findall(r"^(\S+)==(\S+)", (ROOT / "requirements.lock").read_text(), re.MULTILINE)
    for wanted in map(
        Requirement,
        [
            *project["dependencies"],
            *(r for name, extra in project["optional-dependencies"].items() if name != "race" for r in extra),
        ],
    ):
        assert any(name == wanted.name and version in wanted.specifier for name, version in locked), wanted
