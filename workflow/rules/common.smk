# The plan, and the few helpers through which rules read it.

from pathlib import Path
from urllib.parse import unquote

from snakemake.utils import min_version

min_version("9.27")

from nroy.planning import resources as needs
from nroy.planning.session import Closing, load_plan, one_of
from nroy.storage.folders import escaped

given = workflow.config_settings
plan = load_plan(given.configfiles, dict(given.config or {}), lambda: workflow.dag_settings.targets)
closing = Closing(plan, speak=workflow.is_main_process)

# Scripts read this from `config`, which Snakemake does not watch: where points are evaluated changes no result.
config["compute"] = plan.config.compute.model_dump()

RESULTS = Path(plan.results)
WAVE = RESULTS / "{scenario}/wave{wave}"
SCENARIOS = RESULTS / "scenarios/wave{wave}"
LOGS = RESULTS / "logs"
WAVE_LOGS = LOGS / "{scenario}/wave{wave}"


wildcard_constraints:
    scenario=one_of(map(escaped, plan.study.scenarios)),
    wave=r"\d+",
    field=r"[^/]+",
    job=r"\d+",


onstart:
    closing.outcome = "running"


onsuccess:
    closing.outcome = "succeeded"


onerror:
    closing.outcome = "failed"


def at(w):
    """The plan's arguments for these wildcards."""
    if "scenario" not in w.keys():
        return [w[key] for key in ("wave", "job") if key in w.keys()]
    return [plan.folder(unquote(w.scenario), w.wave), *([unquote(w.field)] if "field" in w.keys() else [])]


def inputs(job):
    return lambda w: job(*at(w)).inputs


def arguments(job):
    return lambda w: job(*at(w)).params


def threads_for(need):
    return lambda w: need(plan, *at(w)).threads


def memory_for(need):
    return lambda w, input, attempt: need(plan, *at(w)).memory(attempt)


def minutes_for(need):
    return lambda w, input, attempt: need(plan, *at(w)).minutes(attempt)


def await_summary(place):
    checkpoints.evaluate_wave.get(scenario=escaped(place.scenario), wave=place.wave)
