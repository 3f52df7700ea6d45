"""A field: where its runs and observations are, and how it is matched."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator
from pydantic import Field as Rule

from nroy.config.error_terms import Error
from nroy.config.method import Basis, Emulator
from nroy.config.values import Number, Positive, Section, Selector, Text, Texts, Whole, short_for


class Observations(Section):
    """A file, or a run of the model that stands in for one."""

    path: Text | None = None
    variable: Text | None = None
    units: Text | None = None
    select: dict[Text, Selector | None] = {}
    run: Text | None = None
    wave: Annotated[Whole, Rule(ge=1)] = 1

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.run is None):
            raise ValueError("give either path (a file) or run (a proxy)")
        if self.run is not None and (self.variable or self.units):
            raise ValueError("a proxy run takes no variable or units of its own; remove them")
        return self


class Extraction(Section):
    """How to get a field out of a file."""

    variable: Text
    units: Text | None = None
    select: dict[Text, Selector] = {}
    average: Texts = []
    transform: Literal["log10", "log", "sqrt", "logit"] | None = None
    regrid: Literal["linear", "nearest", "conservative"] | None = None


class Field(Extraction):
    observations: Annotated[Observations, BeforeValidator(short_for("path"))]
    error: Error
    basis: Basis = Rule(default_factory=Basis)
    emulator: Emulator = Rule(default_factory=Emulator)
    weight: Annotated[Number, Rule(ge=0)] = 1.0
    rmse_at_most: Literal["default"] | Positive | None = None

    @property
    def extraction(self) -> Extraction:
        return Extraction(**{key: getattr(self, key) for key in Extraction.model_fields})
