"""What was written for an earlier release, or run by one, keeps working. Each is taken from git."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile

import pytest

from nroy import Study
from nroy.planning.plan import Plan
from nroy.reading.configuration import make_config

import helpers
from helpers import jobs_in, snakemake, summary, write_config

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=["ae0add1", "c900f0d"], ids=["0.1", "0.2"])
def release(request, tmp_path_factory):
    archive = subprocess.run(["git", "archive", request.param], cwd=helpers.ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this checkout does not hold that release")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as file:
        file.extractall(folder, filter="data")
    return folder


def surface(checkout):
    command = [sys.executable, helpers.ROOT / "tests/surface.py"]
    environment = os.environ | {"PYTHONPATH": str(checkout / "src")}
    return set(subprocess.check_output(command, env=environment, text=True).splitlines())


def test_every_name_argument_flag_key_and_rule_is_still_there(release):
    then, now = surface(release), surface(helpers.ROOT)
    assert {"nroy.Study.predict takes draws in place 2", "Matching.bound: field", "rule find_basis"} < then
    assert "Config.constraints" in now - then
    # `error` has become optional, and `bound` follows the edition, whose default gives `calibrated`.
    assert then - now <= {"nroy.Match.__init__(error)", "nroy.Match.__init__(bound = 'calibrated')"}


def keys_in(section, prefix=""):
    found = {prefix + key for key in section}
    inner = {key: value for key, value in section.items() if isinstance(value, dict)}
    return found.union(*(keys_in(value, f"{prefix}{key}.") for key, value in inner.items()))


def test_its_study_is_redone_but_for_its_designs_and_runs(release, tmp_path):
    study = tmp_path
    write_config(study, helpers.simulated({"runs": 16}, fails_above=0.875, runs_per_job=16))
    helpers.observations().to_netcdf(study / "obs.nc")
    targets = ("results/default/wave1/next_design.csv",)
    subprocess.run(
        helpers.snakemake_command("--snakefile", release / "Snakefile", *targets),
        cwd=study,
        env=os.environ | {"PYTHONPATH": str(release / "src")},
        capture_output=True,
        check=True,
    )
    kept = [study / "calls.txt", *(study / "results/designs").rglob("*.csv")]
    before, earlier = [path.read_bytes() for path in kept], summary(study)
    assert Study(study / "results").evaluate(study / targets[0]).nroy.all()
    redone = {job.split()[0] for job in jobs_in(snakemake(study, *targets))}
    assert redone == {"ingest_field", "find_basis", "fit_emulators", "evaluate_wave", "design_runs"}
    assert [path.read_bytes() for path in kept] == before  # not even the two failed runs were tried again
    assert keys_in(earlier) <= keys_in(summary(study))
    assert summary(study)["nroy_fraction"] == earlier["nroy_fraction"]
    assert summary(study)["fields"]["tas"]["bound"] == pytest.approx(earlier["fields"]["tas"]["bound"])

    content = helpers.simulated({"runs": 16}, fails_above=0.875, runs_per_job=16)
    edited = dict(reversed((content["parameters"] | {"a": {"min": 0, "max": 2}}).items()))
    with contextlib.chdir(study):
        source = Plan(make_config(content | {"parameters": edited})).sources[1]
        assert study / source.design in kept and source.is_done(1)
