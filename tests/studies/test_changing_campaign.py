"""A campaign through the real workflow, whose configuration changes before each of its four waves."""

import json
from pathlib import Path

import pandas as pd
import pytest

import helpers
from helpers import summary

MODEL = """import json, sys
given = json.load(open(sys.argv[1]))
open("calls.txt", "a").write(json.dumps(given) + "\\n")
a, c, d = given["a"], given["c"], given.get("d", 0)
metrics = {"y": a * a / 2 + 0.3 * c + 0.2 * d} | ({"z": d - a / 4} if "d" in given else {})
open(sys.argv[2], "w").write(",".join(metrics) + "\\n" + ",".join(map(str, metrics.values())))
"""
TRUTH = {"a": 1.6, "c": 0.5, "d": 0.6}
OBSERVED = {"y": 1.55, "z": 0.2}
UNIT = {"min": 0, "max": 1}


def metric(name):
    return {"observations": OBSERVED[name], "error": {"observation": {"sigma": 0.02}}}


@pytest.mark.slow
def test_the_truth_outside_the_first_box_is_found_and_no_run_is_made_twice(here):
    Path("model.py").write_text(MODEL)
    content = {
        "edition": 3,
        "parameters": {"a": UNIT, "c": UNIT},
        "waves": [{"runs": 16}],
        "fields": {"y": metric("y")},
        "simulator": {"command": "{python} -S model.py {parameters} {output}", "runs_per_job": 16},
        "matching": {"samples": 20000},
    }

    def run():
        helpers.write_config(here, content)
        helpers.snakemake(here, f"results/default/wave{len(content['waves'])}/summary.json", cores=1)
        calls = Path("calls.txt").read_text().splitlines()
        assert len(calls) == len(set(calls)) == 16 * len(content["waves"])
        return pd.DataFrame(map(json.loads, calls[-16:]))

    assert run().a.max() <= 1 and summary()["status"] == "empty"
    content["parameters"] = {"c": UNIT, "a": {"min": 0, "max": 2}}  # reordered as well
    content["waves"].append({"runs": 16})
    assert run().a.max() > 1.5
    content["parameters"]["d"] = UNIT | {"default": 0}
    content["waves"].append({"runs": 16})
    assert run().d.max() > 0.8
    content["parameters"]["c"] = {"value": 0.5}
    content["waves"].append({"runs": 16, "fields": {"z": metric("z")}})
    content["truth"] = TRUTH
    assert set(run().c) == {0.5}

    assert all(summary(wave=wave)["truth"]["nroy"] for wave in (1, 2, 3, 4))
    last = summary(wave=4)
    assert (last["fields"]["y"]["runs"], last["fields"]["z"]["runs"]) == (64, 32)
    assert last["best"]["parameters"] == pytest.approx(TRUTH, abs=0.05)
    assert last["nroy_fraction"] < 0.01
