"""What a configuration may say. Short forms are widened here, so the rest of nroy sees one form."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, model_validator
from pydantic import Field as Rule

from nroy.limits import MAX_RUNS, MAX_SAMPLES


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def _whole(value: Any) -> Any:
    """Accept 1e6, as a float or as the string that `--config` delivers."""
    try:
        number = float(value) if isinstance(value, str | float) else None
    except ValueError:
        return value
    return int(number) if number is not None and number.is_integer() else _no_truth_value(value)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _short_for(key: str) -> Callable[[Any], Any]:
    return lambda value: value if isinstance(value, dict | BaseModel) else {key: value}


def _folder_name(name: str) -> str:
    if not name.isprintable() or name != name.strip() or name[:1] in ("", "."):
        raise ValueError("this name becomes a folder: use no leading dot, outer space or control character")
    if len(name.encode()) > 70:
        raise ValueError("this name becomes a folder: use at most 70 bytes")
    return name


def _no_braces(path: str) -> str:
    if set(path) & set("{}<>"):
        raise ValueError("Snakemake reads {} and <> in a path as variables; leave them out")
    return path


def _selector(value: Any) -> Any:
    if isinstance(value, dict):
        if not value or set(value) - {"min", "max"}:
            raise ValueError("a range has the keys min and max, or one of them")
        items = list(value.values())
    else:
        items = _as_list(value)
    if not items or not all(isinstance(item, str | int | float) for item in items):
        raise ValueError("give a value, a list of values, or {min: ..., max: ...}")
    return value


Number = Annotated[float, BeforeValidator(_no_truth_value)]
Positive = Annotated[Number, Rule(gt=0)]
Whole = Annotated[int, BeforeValidator(_whole)]
RunCount = Annotated[Whole, Rule(ge=1, le=MAX_RUNS)]
Text = Annotated[str, Rule(min_length=1)]
Name = Annotated[str, AfterValidator(_folder_name)]
Selector = Annotated[Any, AfterValidator(_selector)]
Texts = Annotated[list[Text], BeforeValidator(_as_list)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )


class Range(Section):
    min: Number
    max: Number
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _has_width(self) -> Self:
        if self.min >= self.max:
            raise ValueError("min must be below max; leave out a parameter that does not vary")
        if self.scale == "log" and self.min <= 0:
            raise ValueError("a log scale needs min above 0; use scale: linear")
        return self


class Observations(Section):
    """A file, or a run of the model that stands in for one."""

    path: Text | None = None
    variable: Text | None = None
    units: Text | None = None
    run: Text | None = None
    wave: Annotated[Whole, Rule(ge=1)] = 1

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.run is None):
            raise ValueError("give either path (a file) or run (a proxy)")
        if self.run is not None and (self.variable or self.units):
            raise ValueError("a proxy run takes no variable or units of its own; remove them")
        return self


class Region(Section):
    """A sigma, and selectors by coordinate for the cells it applies to."""

    model_config = ConfigDict(extra="allow")
    value: Annotated[Number, Rule(ge=0)]

    @model_validator(mode="after")
    def _has_selectors(self) -> Self:
        if not self.where:
            raise ValueError("say where the region is, for example lat: {max: -54}")
        for selector in self.where.values():
            _selector(selector)
        return self

    @property
    def where(self) -> dict[str, Any]:
        return self.model_extra or {}


class Sigma(Section):
    value: Annotated[Number, Rule(ge=0)] | None = None
    path: Text | None = None
    variable: Text | None = None
    regions: list[Region] = []

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.value is None) == (self.path is None):
            raise ValueError("give either value (a number) or path (a map)")
        return self


class Term(Section):
    """One covariance in the sum W."""

    sigma: Annotated[Sigma, BeforeValidator(_short_for("value"))] | None = None
    kernel: Literal["gaussian", "exponential", "matern32", "matern52"] | None = None
    length: dict[Text, Positive] | None = None
    nugget: Annotated[Number, Rule(ge=0, le=1)] = 0.0
    wrap: bool = True
    matrix: Text | None = None
    samples: Text | None = None
    dimension: Text | None = None
    variable: Text | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if sum(form is not None for form in (self.sigma, self.matrix, self.samples)) != 1:
            raise ValueError("a term needs exactly one of sigma, matrix and samples")
        if self.sigma is None and (self.kernel or self.length or self.nugget):
            raise ValueError("kernel, length and nugget go with sigma; add a second term for them")
        if (self.kernel is None) != (not self.length):
            raise ValueError("kernel and length go together, as in kernel: matern32, length: {lat: 10}")
        if (self.samples is None) != (self.dimension is None):
            raise ValueError("samples and dimension go together: name the dimension the samples lie along")
        if self.sigma is not None and self.variable is not None:
            raise ValueError("variable goes with matrix or samples; a map is sigma: {path:, variable:}")
        return self


Terms = Annotated[list[Term], BeforeValidator(_as_list)]


class Error(Section):
    observation: Terms = []
    discrepancy: Terms = []
    factor: Positive = 1.0

    @model_validator(mode="after")
    def _has_terms(self) -> Self:
        if not self.terms:
            raise ValueError("give an observation or discrepancy term, such as observation: {sigma: 1}")
        return self

    @property
    def terms(self) -> list[Term]:
        return self.observation + self.discrepancy

    @property
    def files(self) -> list[str]:
        paths = [(term.matrix, term.samples, term.sigma and term.sigma.path) for term in self.terms]
        return [path for group in paths for path in group if path]


class Basis(Section):
    method: Literal["auto", "svd", "rotated"] = "auto"
    variance: Annotated[Number, Rule(gt=0, le=1)] = 0.9
    vectors: RunCount | None = None
    weighted: bool = True
    uncertainty: bool = True
    rotated_vectors: RunCount = 3
    rotated_variance: Annotated[Number, Rule(gt=0, lt=1)] = 0.1

    @model_validator(mode="after")
    def _one_truncation(self) -> Self:
        if self.vectors is not None and "variance" in self.model_fields_set:
            raise ValueError("give variance or vectors, not both")
        return self


class Emulator(Section):
    mean: Literal["constant", "linear"] = "constant"
    covariance: Literal["independent", "full"] = "independent"


class Recipe(Section):
    """How to get a field out of a file."""

    variable: Text
    units: Text | None = None
    select: dict[Text, Selector] = {}
    average: Texts = []
    transform: Literal["log10", "log", "sqrt", "logit"] | None = None
    regrid: Literal["linear", "nearest", "conservative"] | None = None


class Field(Recipe):
    observations: Annotated[Observations, BeforeValidator(_short_for("path"))]
    error: Error
    basis: Basis = Rule(default_factory=Basis)
    emulator: Emulator = Rule(default_factory=Emulator)

    @property
    def recipe(self) -> Recipe:
        return Recipe(**{key: getattr(self, key) for key in Recipe.model_fields})


class Matching(Section):
    samples: Annotated[Whole, Rule(ge=100, le=MAX_SAMPLES)] = 1_000_000
    level: Annotated[Number, Rule(ge=0.5, lt=1)] = 0.995
    bound: Literal["calibrated", "coefficient", "field"] = "calibrated"
    tolerate: Annotated[Whole, Rule(ge=0)] = 0


class NextDesign(Section):
    runs: RunCount | None = None


def _validation(value: Any) -> Any:
    if isinstance(value, list) and all(isinstance(run, str | int | float) for run in value):
        return [str(run) for run in value]
    count = _whole(value)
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
    include_earlier: bool = False
    fields: dict[Name, dict[str, Any] | None] = {}
    matching: dict[str, Any] = {}

    @model_validator(mode="after")
    def _one_design(self) -> Self:
        if (self.design is None) == (self.runs is None):
            raise ValueError("give either design (a table of runs) or runs (how many nroy should design)")
        if self.runs is not None and isinstance(self.validation, int) and self.validation >= self.runs:
            raise ValueError("validation runs are taken out of runs; raise runs or lower validation")
        return self


class Simulator(Section):
    command: Text
    runs_per_job: RunCount = 1
    threads: Annotated[Whole, Rule(ge=1)] = 1
    mem_mb: Annotated[Whole, Rule(ge=1)] = 1000
    minutes_per_run: Positive = 10

    @model_validator(mode="after")
    def _has_placeholders(self) -> Self:
        for placeholder in ("{parameters}", "{output}"):
            if placeholder not in self.command:
                raise ValueError(f"command must contain {placeholder}: model {{parameters}} {{output}}")
        return self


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


class Scenario(Section):
    reuse_emulators: bool = False
    seed: Annotated[Whole, Rule(ge=0)] | None = None
    fields: dict[Name, dict[str, Any] | None] = {}
    matching: dict[str, Any] = {}
    next_design: dict[str, Any] = {}


class Config(Section):
    """A whole file. `fields` is checked as `Field` once waves and scenarios have overridden it."""

    seed: Annotated[Whole, Rule(ge=0)] = 0
    results: Annotated[Text, AfterValidator(_no_braces)] = "results"
    parameters: Any
    truth: dict[Text, Number] | None = None
    waves: Annotated[list[Wave], Rule(min_length=1)]
    simulator: Simulator | None = None
    fields: dict[Name, dict[str, Any]] = {}
    matching: dict[str, Any] = {}
    next_design: dict[str, Any] = {}
    scenarios: dict[Name, Scenario] = {}
    compute: Compute = Rule(default_factory=Compute)
