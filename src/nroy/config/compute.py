"""The sections that say how work is run: `simulator` and `compute`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field as Rule
from pydantic import model_validator

from nroy.config.values import Positive, RunCount, Section, Text, Texts, Whole


class Simulator(Section):
    command: Text
    templates: Texts = []
    runs_per_job: RunCount = 1
    threads: Annotated[Whole, Rule(ge=1)] = 1
    mem_mb: Annotated[Whole, Rule(ge=1)] = 1000
    minutes_per_run: Positive = 10
    timeout_minutes: Positive | None = None
    pilot: bool = False
    pipefail: bool = False

    @model_validator(mode="after")
    def _has_placeholders(self) -> Self:
        """Templates may hold the parameters and the output's path; they are checked when they are read."""
        if self.templates and "{directory}" not in self.command:
            raise ValueError("command must contain {directory}, where the filled templates are")
        for placeholder in () if self.templates else ("{parameters}", "{output}"):
            if placeholder not in self.command:
                raise ValueError(f"command must contain {placeholder}: model {{parameters}} {{output}}")
        return self

    @property
    def seconds_per_run(self) -> float:
        """What to ask of a batch system. Unless that is stated, it lets a run reach its timeout."""
        if self.timeout_minutes and "minutes_per_run" not in self.model_fields_set:
            return 60 * self.timeout_minutes
        return 60 * self.minutes_per_run


class Jobqueue(Section):
    kind: Literal["slurm", "pbs", "sge", "lsf", "oar", "moab", "htcondor"]
    jobs: Annotated[Whole, Rule(ge=1)] = 1
    options: dict[str, Any] = {}


class Compute(Section):
    """Where points are evaluated. Nothing here changes a result."""

    chunk_size: Annotated[Whole, Rule(ge=1, le=10**9)] | None = None
    scheduler: Text | None = None
    jobqueue: Jobqueue | None = None
    wait_seconds: Positive = 600

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.scheduler and self.jobqueue:
            raise ValueError("give scheduler (one that is running) or jobqueue (to start one), not both")
        return self
