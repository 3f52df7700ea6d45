"""A field: where its runs and observations are, and how it is matched."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ValidationInfo, field_validator, model_validator
from pydantic import Field as Rule

from nroy.config.error_terms import Error
from nroy.config.method import Basis, Emulator
from nroy.config.values import (
    Number,
    Positive,
    Section,
    Selector,
    Text,
    Texts,
    Whole,
    checked_selector,
    short_for,
)

Kind = Literal["observed", "range", "predicted"]

_ONE_SOURCE = "give either path (a file) or run (a proxy); or else value (a number), or min and max (a range)"


class NominalError(Error):
    """Stands in where no error is stated, only to set the scale of the coefficients.

    Its type tells it from a stated sigma of 1, and survives the pickling that brings settings to a job.
    """


def is_number(given: object) -> bool:
    """Also as the text that YAML makes of 1e-3, and `--config` of any number."""
    return not isinstance(given, str) or bool(re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", given))


def _widened(given: Any) -> Any:
    if isinstance(given, list):
        raise ValueError("give a file, a number, or a range as {min: ..., max: ...}")
    return short_for("value" if is_number(given) else "path")(given)


def _base_period(given: Any) -> Any:
    periods = isinstance(given, dict) and len(given) == 1 and str(*given).lower() in ("year", "time")
    if not periods and given not in (None, "already"):
        raise ValueError("give the base period, as {year: {min: 1850, max: 1900}}; or `already`")
    return {key: checked_selector(each) for key, each in given.items()} if periods else given


# A base period whose mean is taken off; or "already", for anomalies whose file does not say so.
Anomaly = Annotated[dict[str, Any] | Literal["already"] | None, BeforeValidator(_base_period)]


class Observations(Section):
    """A file, a run of the model that stands in for one, a number, an acceptable range, or nothing."""

    path: Text | None = None
    variable: Text | None = None
    units: Text | None = None
    select: dict[Text, Selector | None] = {}
    anomaly: Anomaly = None  # in place of the field's
    missing_as: Number | None = None
    run: Text | None = None
    wave: Annotated[Whole, Rule(ge=1)] = 1
    value: Number | None = None
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        """Keys that belong to another kind of source would be ignored, so they are refused."""
        if sum((self.path is not None, self.run is not None, self.value is not None, self.is_range)) > 1:
            raise ValueError(_ONE_SOURCE)
        if self.run is not None and (self.variable or self.units):
            raise ValueError("a proxy run takes no variable or units of its own; remove them")
        if self.path is None and self.run is None and (self.variable or self.select):
            raise ValueError("variable and select say what to read from a file; add its path, or remove them")
        if self.path is None and (self.anomaly or self.missing_as is not None):
            raise ValueError("anomaly and missing_as say how to read a file; add its path, or remove them")
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError(
                f"min, {self.min:g}, must be below max, {self.max:g}; swap them, or give a number and `error`"
            )
        return self

    @property
    def is_range(self) -> bool:
        return self.min is not None or self.max is not None

    @property
    def given(self) -> bool:
        return self.is_range or any(source is not None for source in (self.path, self.run, self.value))

    def describe(self) -> str:
        if self.min is not None:
            return f"at least {self.min:g}" if self.max is None else f"{self.min:g} to {self.max:g}"
        if self.max is not None:
            return f"at most {self.max:g}"
        if self.value is not None:
            return f"{self.value:g}"
        return f"run {self.run}" if self.run else self.path or "none"


class Extraction(Section):
    """How to get a field out of a file."""

    variable: Text
    units: Text | None = None
    select: dict[Text, Selector] = {}
    average: Texts = []
    transform: Literal["log10", "log", "sqrt", "logit"] | None = None
    regrid: Literal["linear", "nearest", "conservative"] | None = None
    align_time: bool = False
    anomaly: Anomaly = None
    missing_as: Number | None = None  # what a missing value of the runs stands for, as 0 for ice


def kind_of(raw: dict[str, Any]) -> Kind:
    """What `Field.kind` will be, from a field's section before it is checked."""
    observations = raw.get("observations")
    if str(raw.get("match")).lower() in ("false", "no", "off", "0"):
        return "predicted"
    return "range" if isinstance(observations, dict) and {"min", "max"} & set(observations) else "observed"


class Field(Extraction):
    """A field that needs no `error` gets a nominal one, so that every field goes down one path."""

    label: Text | None = None  # for the report; no stage before it sees this
    match: bool = True
    observations: Annotated[Observations, BeforeValidator(_widened)]
    error: Error
    basis: Basis = Rule(default_factory=Basis)
    emulator: Emulator = Rule(default_factory=Emulator)
    weight: Annotated[Number, Rule(ge=0)] = 1.0
    rmse_at_most: Literal["default"] | Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _optional_parts(cls, raw: Any) -> Any:
        if isinstance(raw, dict) and (kind := kind_of(raw)) != "observed":
            given = {key: value for key, value in raw.items() if value is not None}
            nominal = NominalError.model_validate({"observation": {"sigma": 1}})
            return {"error": nominal} | ({"observations": {}} if kind == "predicted" else {}) | given
        return raw

    @field_validator("observations")
    @classmethod
    def _something_to_match(cls, observations: Observations, about: ValidationInfo) -> Observations:
        if about.data.get("match") and not observations.given:
            raise ValueError(_ONE_SOURCE)
        return observations

    @field_validator("error")
    @classmethod
    def _fits_observations(cls, error: Error, about: ValidationInfo) -> Error:
        """A range or a prediction has no values to learn from, or to take a share of."""
        observations = about.data.get("observations")
        needs_values = error.learns or any(term.sigma and term.sigma.relative for term in error.terms)
        if needs_values and observations and (observations.is_range or not observations.given):
            raise ValueError(
                "`learn` and percentages need observed values, and there are none; give sigma as a"
                " number, or leave `error` out"
            )
        return error

    @model_validator(mode="after")
    def _can_be_limited(self) -> Self:
        if self.rmse_at_most is not None and self.kind != "observed":
            raise ValueError("rmse_at_most needs a matched field with observed values; remove it")
        return self

    @property
    def error_stated(self) -> bool:
        return not isinstance(self.error, NominalError)

    @property
    def kind(self) -> Kind:
        return "predicted" if not self.match else "range" if self.observations.is_range else "observed"

    def needs_own_scale(self, bound: str) -> bool:
        """For an observed number: the paper's bounds and `rmse_at_most` are defined without a warp."""
        papers = bound in ("field", "coefficient")
        return self.observations.value is not None and (papers or self.rmse_at_most is not None)

    @property
    def extraction(self) -> Extraction:
        return Extraction(**{key: getattr(self, key) for key in Extraction.model_fields})
