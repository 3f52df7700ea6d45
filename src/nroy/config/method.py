"""The sections that choose the method: `basis`, `emulator` and `matching`."""

from typing import Annotated, Literal, Self

from pydantic import Field as Rule
from pydantic import model_validator

from nroy.config.values import Number, RunCount, Section, Whole
from nroy.limits import MAX_SAMPLES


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


class Matching(Section):
    samples: Annotated[Whole, Rule(ge=100, le=MAX_SAMPLES)] = 1_000_000
    level: Annotated[Number, Rule(ge=0.5, lt=1)] = 0.995
    bound: Literal["calibrated", "coefficient", "field"] = "calibrated"
    tolerate: Annotated[Whole, Rule(ge=0)] = 0
