"""A field's `error` section."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, TypeAdapter, model_validator
from pydantic import Field as Rule

from nroy.config.values import Number, Positive, Section, Text, Whole, as_list, checked_selector, short_for

SPARSE_ABOVE = 10_000  # cells; a dense W of this size takes 0.8 GB and some seconds


def share_in(percentage: str) -> float:
    """0.15 for "15%"."""
    return float(percentage.removesuffix("%")) / 100


def _number_or_percentage(value: Any) -> float | str:
    """A percentage stays text, since what it comes to depends on the observations."""
    if not (isinstance(value, str) and "%" in value):
        return TypeAdapter(Annotated[Number, Rule(ge=0, allow_inf_nan=False)]).validate_python(value)
    try:
        share = share_in(value.strip())
    except ValueError:
        share = math.nan
    if not 0 < share < math.inf:
        raise ValueError(f"a percentage of the observed value must be above 0, as in 15%, but is {value!r}")
    return value.strip()


Amount = Annotated[float | str, BeforeValidator(_number_or_percentage)]


class Region(Section):
    """A sigma, and selectors by coordinate for the cells it applies to."""

    model_config = ConfigDict(extra="allow")
    value: Amount

    @model_validator(mode="after")
    def _has_selectors(self) -> Self:
        if not self.where:
            raise ValueError("say where the region is, for example lat: {max: -54}")
        for selector in self.where.values():
            checked_selector(selector)
        return self

    @property
    def where(self) -> dict[str, Any]:
        return self.model_extra or {}


class Sigma(Section):
    """A standard deviation at every cell."""

    value: Amount | None = None
    path: Text | None = None
    variable: Text | None = None
    regions: list[Region] = []

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.value is None) == (self.path is None):
            raise ValueError("give either value (a number or a percentage) or path (a map)")
        return self

    @property
    def relative(self) -> bool:
        """Whether any of it is a percentage of the observed value."""
        return isinstance(self.value, str) or any(isinstance(each.value, str) for each in self.regions)


class Term(Section):
    """One covariance in the sum W."""

    learn: bool = False
    variability: bool = False
    sigma: Annotated[Sigma, BeforeValidator(short_for("value"))] | None = None
    kernel: Literal["gaussian", "exponential", "matern32", "matern52"] | None = None
    length: dict[Text, Positive] | None = None
    nugget: Annotated[Number, Rule(ge=0, le=1)] = 0.0
    wrap: bool = True
    matrix: Text | None = None
    samples: Text | None = None
    dimension: Text | None = None
    variable: Text | None = None

    @property
    def stated(self) -> bool:
        return not (self.learn or self.variability)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        """A term is a sigma, a matrix, samples or one word, and takes only that form's keys."""
        if not self.stated:
            word = "learn" if self.learn else "variability"
            if self.model_dump(exclude_defaults=True) != {word: True}:
                raise ValueError(f"{word} takes no other key; state what is known in a term of its own")
            return self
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


def _term(value: Any) -> Any:
    """The terms that need no numbers are written as one word."""
    if value in ("learn", "variability"):
        return {value: True}
    if isinstance(value, str):
        raise ValueError(
            f"expected a term such as {{sigma: 1}}, `variability` or `discrepancy: learn`, not {value!r}"
        )
    return value


Terms = Annotated[list[Annotated[Term, BeforeValidator(_term)]], BeforeValidator(as_list)]


class Error(Section):
    """The terms are summed. docs/errors.md explains the keys."""

    observation: Terms = []
    discrepancy: Terms = []
    factor: Positive = 1.0
    relearn: bool = False
    sparse_above: Annotated[Whole, Rule(ge=0)] | None = None

    @model_validator(mode="after")
    def _has_terms(self) -> Self:
        if not self.observation + self.discrepancy:
            raise ValueError("give an observation or discrepancy term, such as observation: {sigma: 1}")
        if any(term.learn for term in self.observation):
            raise ValueError(
                "only the discrepancy can be learnt. Write `discrepancy: learn`, which also takes in any"
                " observation error that is not stated"
            )
        if sum(term.variability for term in self.observation + self.discrepancy) > 1:
            raise ValueError("give `variability` once, under observation; `factor` scales the whole error")
        if self.relearn and not self.learns:
            raise ValueError("relearn goes with `discrepancy: learn`; remove it")
        return self

    @property
    def terms(self) -> list[Term]:
        """The stated ones."""
        return [term for term in self.observation + self.discrepancy if term.stated]

    @property
    def learns(self) -> bool:
        return any(term.learn for term in self.discrepancy)

    @property
    def has_variability(self) -> bool:
        return any(term.variability for term in self.observation + self.discrepancy)

    @property
    def estimated(self) -> bool:
        """Whether W depends on the runs, so that a later wave builds on an earlier one's."""
        return self.learns or self.has_variability

    @property
    def follows_observations(self) -> bool:
        """Whether W must be worked out again for other observations, since the data decide it."""
        return self.estimated or any(term.sigma.relative for term in self.terms if term.sigma)

    @property
    def dense_limit(self) -> int | None:
        """The most cells that a correlation is solved densely for. None: as many as fit in memory."""
        return SPARSE_ABOVE if self.sparse_above is None and self.estimated else self.sparse_above

    @property
    def files(self) -> list[str]:
        paths = [(term.matrix, term.samples, term.sigma and term.sigma.path) for term in self.terms]
        return [path for group in paths for path in group if path]
