"""A model driven as centres drive theirs. One study goes through the workflow; each run tests a point."""

import json
from pathlib import Path

import pandas as pd
import psutil
import pytest

from nroy.commands.cli import main
from nroy.storage.data_file import read_data

from helpers import jobs_in, snakemake, summary, write_config

pytestmark = pytest.mark.slow

DATA = "results/default/wave1/y/data.nc"
SCHEME = "it's {{ a }} & $HOME"
TEMPLATE = (
    b"! r\xe9glage ${#x[@]}\r\na={{ a }}\nb={{b}}\nscheme={{ scheme }}\nseed={{ seed }}\nwet={{ wet }}\n"
)
# Rows 1 to 12 are the design's. The replicates have the default, a = 0.3.
MODEL = r"""
directory=$1 output=$2/output.nc row=${3##*-}
value() { sed -n "s/^$1=//p" "$directory/namelist"; }
[ "$(value a)" = 0.3 ] && row=default
echo "$row $(value seed) $4 $XIOS_IO_THREADS $FROM_ENV" >> calls
result() { echo y; awk "BEGIN { print $(value a) + $(value b) / 1000 + $(value seed) % 100 / 1e5 }"; }
case $row in
001) echo "blew up"; exit 1 ;;
003) result > "$output"; exit 3 ;;
004) (sleep 300 & echo $! >> children); setsid sleep 300 & echo $! >> children; wait ;;
005) (sleep 1; result > "$output") > /dev/null 2>&1 & ;;
006) mkdir -p scratch; result > scratch/y.csv; ln -sr scratch/y.csv "$output" ;;
011) kill -KILL "$JOB" ;;
*) result > "$output" ;;
esac
"""
COMMAND = (
    'source ./env && JOB=$PPID bash model.sh {directory} "$(dirname {output})" {run} {seed} | tee -a out'
)
CONFIG = {
    "edition": 3,
    "parameters": {
        "a": {"min": 0, "max": 1, "default": 0.3},
        "b": {"min": 1, "max": 100, "scale": "log", "default": 7},
        "scheme": {"value": SCHEME},
        "wet": {"value": True},
    },
    "waves": [{"runs": 12, "replicates": 2}],
    "simulator": {"command": COMMAND, "templates": "namelist", "runs_per_job": 12, "timeout_minutes": 0.1},
    "fields": {"y": {"observations": 0.5, "error": {"observation": {"sigma": 0.1}}}},
}


def calls(folder):
    path = folder / "calls"
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    """The study's folder, and what Snakemake said and the model had done after each of three tries."""
    folder = tmp_path_factory.mktemp("driven") / "Jo müller's study"
    write_config(folder, CONFIG | {"fields": {"y": CONFIG["fields"]["y"] | {"variable": "yy"}}})
    (folder / "model.sh").write_text(MODEL)
    (folder / "env").write_text("export FROM_ENV=sourced\n")
    tries = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XIOS_IO_THREADS", "6")
        (folder / "namelist").write_bytes(TEMPLATE.replace(b"{{ scheme }}", b"{{ sheme }}"))
        tries["unknown name"] = snakemake(folder, status=1), calls(folder)
        (folder / "namelist").write_bytes(TEMPLATE)
        tries["misspelt variable"] = snakemake(folder, DATA, status=1), calls(folder)
        write_config(folder, CONFIG)
        tries["whole"] = snakemake(folder, DATA, "--latency-wait", 20), calls(folder)
    return folder, tries


@pytest.fixture(scope="module")
def data(driven):
    return read_data(driven[0] / DATA)


def left_out(data, row):
    return data.details["left_out"][f"{data.ids[0][:-3]}{row:03}"]


def test_an_unknown_name_in_a_template_is_refused_before_any_run(driven):
    said, made = driven[1]["unknown name"]
    assert "namelist, line 4: {{ sheme }} names no parameter. Did you mean 'scheme'?" in said and not made


def test_the_pilot_passes_over_a_crash_and_stops_at_a_misspelt_variable(driven):
    said, made = driven[1]["misspelt variable"]
    assert [call[0] for call in made] == ["001", "002"]
    assert "pilot run cannot be read for fields.y" in said.splitlines()[-1] and "yy" in said.splitlines()[-1]
    assert [call[0] for call in driven[1]["whole"][1]].count("002") == 1


def test_a_template_keeps_every_digit_all_text_and_its_own_bytes(driven, data):
    (folder,) = driven[0].glob(f"results/runs/wave1/{data.ids[0]}_*")
    given = json.loads((folder / "parameters.json").read_text())
    first, *lines = (folder / "work/namelist").read_bytes().splitlines(keepends=True)
    filled = dict(line.decode().rstrip("\n").split("=", 1) for line in lines)
    assert first == b"! r\xe9glage ${#x[@]}\r\n" and (filled["scheme"], filled["wet"]) == (SCHEME, "true")
    assert (float(filled["a"]), float(filled["b"])) == (given["a"], given["b"])


def test_replicates_are_the_default_exactly_under_seeds_of_their_own(driven):
    folder = driven[0]
    design = pd.read_csv(next(folder.glob("results/designs/wave1_*.csv")))
    assert len(design) == 14 and design[["a", "b"]][12:].values.tolist() == [[0.3, 7.0]] * 2
    assert all(in_template == in_command for _, in_template, in_command, *_ in calls(folder))
    seeds = [int(call[1]) for call in calls(folder) if call[0] == "default"]
    assert len(set(seeds)) == 2 and all(0 < seed < 2**31 for seed in seeds)
    first, again = (call[1] for call in calls(folder) if call[0] == "001")
    assert first == again


def test_the_command_runs_under_bash_with_the_users_variables(driven):
    assert {tuple(call[3:]) for call in calls(driven[0])} == {("6", "sourced")}


def test_a_failure_within_a_pipe_is_a_failure(data):
    assert "exited with status 3" in left_out(data, 3)


def test_a_run_that_takes_too_long_is_ended_with_its_children(driven, data):
    def alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    children = list(map(int, (driven[0] / "children").read_text().split()))
    assert "timeout_minutes" in left_out(data, 4) and len(children) == 2 and not any(map(alive, children))


def test_late_output_is_waited_for_and_a_relative_link_stays_valid(driven, data):
    assert {"005", "006"} <= {run[-3:] for run in data.ids}
    (link,) = driven[0].glob("results/runs/wave1/*-006_*/output.nc")
    assert not link.readlink().is_absolute() and link.samefile(driven[0] / "scratch/y.csv")


def test_a_killed_job_leaves_its_unfinished_runs_out_and_the_wave_goes_on(driven, data):
    assert all("job was killed" in left_out(data, row) for row in (11, 12))
    assert len(data.ids) == 9 and len(data.details["left_out"]) == 5
    assert [call[0] for call in calls(driven[0])].count("011") == 1


def test_export_fills_the_same_template_with_the_best_setting(driven, monkeypatch):
    snakemake(driven[0], "results/default/wave1/best.csv")
    monkeypatch.chdir(driven[0])
    assert not main(["export", "best", "--template", "namelist", "--seed", "5", "--output", "tuned"])
    best = summary()["best"]["parameters"]
    filled = dict(line.decode().split("=", 1) for line in Path("tuned").read_bytes().splitlines()[1:])
    assert (float(filled.pop("a")), float(filled.pop("b"))) == (best["a"], best["b"])
    assert filled == {"scheme": SCHEME, "seed": "5", "wet": "true"}


def test_edits_of_the_parameters_repeat_no_run_and_more_replicates_add_only_themselves(driven, data):
    folder, was = driven[0], CONFIG["parameters"]
    parameters = {
        "wet": was["wet"],
        "c": {"min": 0, "max": 1, "default": 0.5},
        "b": {"value": 7},
        "scheme": was["scheme"],
        "a": was["a"] | {"max": 0.8},
    }
    write_config(folder, CONFIG | {"parameters": parameters, "waves": [{"runs": 12, "replicates": 3}]})
    before = calls(folder)
    ran = {job for job in jobs_in(snakemake(folder, DATA)) if job.startswith("simulate_runs")}
    assert ran == {"simulate_runs 1 2"} and [call[0] for call in calls(folder)[len(before) :]] == ["default"]
    after = read_data(folder / DATA)
    assert after.ids[:-1].tolist() == data.ids.tolist() and after.runs[:-1] == pytest.approx(data.runs)
    assert 0.8 * after.x[:-1, 1] == pytest.approx(data.x[:, 0]) and set(after.x[:, 0]) == {0.5}
