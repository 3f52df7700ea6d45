"""The top level of a configuration, with its waves and scenarios."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    PlainSerializer,
    ValidationError,
    WrapValidator,
    model_validator,
)
from pydantic import Field as Rule

from nroy.config.compute import Compute, Simulator
from nroy.config.parameters import ModelValue
from nroy.config.values import Name, Number, RunCount, Section, Text, Texts, Whole, as_whole


def _no_braces(path: str) -> str:
    if set(path) & set("{}<>"):
        raise ValueError("Snakemake reads {} and <> in a path as variables; leave them out")
    return path


def _share(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError(f"this is a share of the rows, so give 0 to 1, as 0.5 for half, not {value:g}")
    return value


class NextDesign(Section):
    runs: RunCount | None = None
    include_best: bool = False
    criterion: Literal["maximin", "representative"] = "maximin"
    exploit: Annotated[Number, AfterValidator(_share)] = 0.0


class Best(Section):
    by: Literal["rmse", "likelihood", "auto"] = "rmse"
    cautious: bool = False


def _earlier_runs(value: Any, handler: Callable[[Any], bool]) -> Any:
    """Not a union, whose errors would come twice."""
    try:
        return value if value == "all" else handler(value)
    except ValidationError:
        raise ValueError(f"give all, true (those not ruled out) or false, not {value!r}") from None


def _validation(value: Any) -> Any:
    if isinstance(value, list) and all(isinstance(run, str | int | float) for run in value):
        return [str(run) for run in value]
    count = as_whole(value)
    if isinstance(count, int) and count >= 0:
        return count
    raise ValueError("give a list of run ids, or a count")


class Wave(Section):
    design: Text | None = None
    ensemble: Texts = []
    runs: RunCount | None = None
    validation: Annotated[int | list[str], BeforeValidator(_validation)] = 0
    exclude: Texts = []
    max_missing: Annotated[Number, Rule(ge=0)] = 0.5
    replicates: Annotated[Whole, Rule(ge=0, le=100)] = 0
    include_earlier: Annotated[bool, WrapValidator(_earlier_runs), PlainSerializer(lambda value: value)] = (
        False
    )
    fields: dict[Name, dict[str, Any] | None] = {}
    matching: dict[str, Any] = {}

    @model_validator(mode="after")
    def _one_design(self) -> Self:
        if (self.design is None) == (self.runs is None):
            raise ValueError("give either design (a table of runs) or runs (how many nroy should design)")
        if self.runs is not None and isinstance(self.validation, int) and self.validation >= self.runs:
            raise ValueError("validation runs are taken out of runs; raise runs or lower validation")
        return self

    @property
    def trains_on_all(self) -> bool:
        """Whether earlier runs train even where they are ruled out."""
        return str(self.include_earlier) == "all"


class Scenario(Section):
    reuse_emulators: bool = False
    seed: Annotated[Whole, Rule(ge=0)] | None = None
    fields: dict[Name, dict[str, Any] | None] = {}
    matching: dict[str, Any] = {}
    next_design: dict[str, Any] = {}
    best: dict[str, Any] = {}


class Config(Section):
    """A whole file. `fields` is checked as `Field` once waves and scenarios have overridden it."""

    edition: Annotated[Whole, Rule(ge=1, le=3)] = 1
    seed: Annotated[Whole, Rule(ge=0)] = 0
    results: Annotated[Text, AfterValidator(_no_braces)] = "results"
    parameters: Any
    constraints: Texts = []
    truth: dict[Text, ModelValue] | None = None
    waves: Annotated[list[Wave], Rule(min_length=1)]
    simulator: Simulator | None = None
    fields: dict[Name, dict[str, Any]] = {}
    matching: dict[str, Any] = {}
    next_design: dict[str, Any] = {}
    best: dict[str, Any] = {}
    scenarios: dict[Name, Scenario] = {}
    compute: Compute = Rule(default_factory=Compute)
    user: Any = None  # never read by nroy
