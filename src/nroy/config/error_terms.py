"""A field's `error` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, model_validator
from pydantic import Field as Rule

from nroy.config.values import Number, Positive, Section, Text, as_list, checked_selector, short_for


class Region(Section):
    """A sigma, and selectors by coordinate for the cells it applies to."""

    model_config = ConfigDict(extra="allow")
    value: Annotated[Number, Rule(ge=0)]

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

    sigma: Annotated[Sigma, BeforeValidator(short_for("value"))] | None = None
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


Terms = Annotated[list[Term], BeforeValidator(as_list)]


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
