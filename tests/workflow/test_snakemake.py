"""What planning/workflow.py takes from Snakemake beyond its manual. These fail if a release changes that."""

import json
import re
import shutil
from pathlib import Path
from urllib.parse import unquote

import pytest

from nroy.reading.configuration import study_files
from nroy.storage.files import write_bytes
from nroy.storage.folders import WaveFolder, field_folder

import helpers
from helpers import config, snakemake, write_config

SNAKEFILE = """
import json
import re
from nroy.planning.workflow import Snakemake

configfile: "declared.yaml"
ours, seen = Snakemake(workflow, checkpoints), {"events": []}

onstart:
    seen["events"].append("ours")
    seen["retries"] = ours.add_attempt("flaky")

onsuccess:
    pass

onerror:
    pass

ours.keep_handlers()

onstart:
    seen["events"].append("theirs")

onsuccess:
    seen["files"] = [ours.declared_files(), [Path(file).name for file in ours.given_files()]]
    seen["line"] = [ours.main, ours.given_values(), sorted(ours.targets()), ours.latency_wait()]
    seen["asked"] = [ours.is_asked_for(*job) for job in [("flaky", ""), ("", "forced"), ("kept", "kept")]]
    seen["rules"] = [[ours.has_rule(path), ours.can_make(path)] for path in ("a.out", "b.out", "forced")]
    seen["locked"] = bool(ours.locks())
    Path("seen.json").write_text(json.dumps(seen))

rule forced:
    input: "kept", lambda wildcards: ours.force("forced") or []
    output: "forced"
    shell: "echo new > {output}"

rule kept:
    input: ours.never_rerun("a.in"), lambda wildcards: ours.force("kept") or []
    output: "kept"
    shell: "echo new > {output}"

rule flaky:
    output: "flaky.txt"
    resources: attempt=lambda wildcards, attempt: attempt
    shell: "test {resources.attempt} = 3; touch {output}"

include: "own/rules.smk"
"""


@pytest.mark.slow
def test_what_nroy_asks_of_snakemake(here):
    Path("own").mkdir()
    files = {"Snakefile": SNAKEFILE, "declared.yaml": "a: 1", "given.yaml": "b: 2", "a.in": ""}
    files |= {"own/rules.smk": 'rule own:\n    input: "{x}.in"\n    output: touch("{x}.out")\n'}
    for name, text in (files | {"kept": "old\n", "forced": "old\n"}).items():
        Path(name).write_text(text)
    flags = ["--forcerun", "flaky", "--retries", 1, "--latency-wait", 7, "--configfile", "given.yaml"]
    snakemake(here, "forced", "flaky.txt", "--snakefile", "Snakefile", *flags, "--config", "key=3")
    assert (Path("forced").read_text(), Path("kept").read_text()) == ("new\n", "old\n")
    assert json.loads(Path("seen.json").read_text()) == {
        "events": ["ours", "theirs"],
        "retries": 1,
        "files": [["declared.yaml"], ["given.yaml"]],
        "line": [True, {"key": 3}, ["flaky.txt", "forced"], 7],
        "asked": [True, True, False],
        "rules": [[True, True], [True, False], [False, False]],
        "locked": True,
    }


@pytest.mark.slow
def test_a_configfile_line_is_read_or_refused_but_never_ignored(study):
    write_config(study / "other", config() | {"results": "elsewhere"})
    line, include = 'configfile: "other/config/config.yaml"\n', f'include: "{helpers.ROOT}/Snakefile"\n'
    Path("Snakefile").write_text(line + include)
    planned = snakemake(study, "all", "--snakefile", "Snakefile", "--dry-run")
    assert "elsewhere/default/wave1/tas/data.nc" in planned and "results/" not in planned
    Path("Snakefile").write_text(include + line)
    refused = snakemake(study, "all", "--snakefile", "Snakefile", "--dry-run", status=1)
    assert "Move that line of the Snakefile above the `include:`" in refused


@pytest.mark.parametrize(
    ("declared", "given", "layers"),
    [
        (["whole"], [], ["whole"]),
        (["whole", "part"], [], ["whole", "part"]),
        (["whole"], ["part"], ["whole", "part"]),
        (["part"], [], ["config/config.yaml", "part"]),
        (["part"], ["whole", "part"], ["whole", "part"]),
        (["foreign"], [], []),
        (["foreign", "whole"], [], ["whole"]),
    ],
)
def test_which_files_configure_a_study(study, declared, given, layers):
    shutil.copy("config/config.yaml", "whole")
    Path("part").write_text("seed: 3")
    Path("foreign").write_text("my_rules_offset: 3")
    assert study_files(declared, given) == layers


@pytest.mark.parametrize("name", ["figures", "Compare", "posterior", "summary.json", "evaluate_wave.log"])
def test_a_field_keeps_clear_of_its_waves_own_files_and_an_older_result_still_opens(here, name):
    folder = WaveFolder("results", "default", 1)
    own = Path(folder.file(name, "basis.nc"))
    assert own.parent.name.casefold() != name.casefold() and unquote(own.parent.name) == name
    older = folder.path / name / "basis.nc"
    write_bytes(older, b"")
    assert (folder.file(name, "basis.nc"), folder.field_file(name, "basis.nc")) == (str(older), str(own))
    write_bytes(own, b"")
    assert folder.file(name, "basis.nc") == str(own)


def test_no_output_or_log_of_a_wave_is_a_name_that_a_field_could_have():
    rules = "".join(path.read_text() for path in (helpers.ROOT / "workflow/rules").glob("*.smk"))
    names = set(re.findall(r'WAVE(?:_LOGS)? / "([^{"]+)"', rules))
    assert {"figures", "report_wave.log"} <= names and not [
        name for name in names if field_folder(name) == name
    ]
