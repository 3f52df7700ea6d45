# The plan, and the names through which rules read it. docs/contributing.md explains them.

from pathlib import Path

from snakemake.utils import min_version

min_version("9.27")

from nroy.planning import resources as needs
from nroy.planning.session import VARIABLES, Session, one_of
from nroy.storage.folders import escaped

session = Session(workflow, checkpoints)
plan, planned, users = session.plan, session.planned, session.users
redo_unless_made_by = session.redo_unless_made_by

# For users' own rules.
config.update(session.raw, results=plan.results, user=session.raw.get("user") or {})

ENVIRONMENT = "../../envs/nroy.yaml"
RESULTS = Path(plan.results)
WAVE = RESULTS / "{scenario}/wave{wave}"
FIELD = WAVE / "{field}"
SCENARIOS = RESULTS / "scenarios/wave{wave}"
LOGS = RESULTS / "logs"
WAVE_LOGS = LOGS / "{scenario}/wave{wave}"
FIELD_LOGS = WAVE_LOGS / "{field}"


envvars:
    *VARIABLES,


wildcard_constraints:
    scenario=one_of(map(escaped, plan.study.scenarios)),
    wave=r"\d+",
    field=r"[^/]+",
    job=r"\d+",


onstart:
    session.start()


onsuccess:
    session.closing.outcome = "succeeded"


onerror:
    session.closing.outcome = "failed"


session.snakemake.keep_handlers()
