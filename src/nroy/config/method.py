"""The sections that choose the method: `basis`, `emulator` and `matching`."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import Field as Rule
from pydantic import PlainSerializer, WrapValidator, model_validator

from nroy.config.values import Number, RunCount, Section, Whole
from nroy.limits import MAX_SAMPLES


def _or_auto(value: Any, handler: Callable[[Any], Any]) -> Any:
    """Not a union, whose errors would come twice."""
    return value if value in ("auto", "all") else handler(value)


class Basis(Section):
    method: Literal["auto", "svd", "rotated"] = "auto"
    variance: Annotated[Number, Rule(gt=0, le=1)] = 0.9
    vectors: Annotated[RunCount | None, WrapValidator(_or_auto), PlainSerializer(lambda value: value)] = None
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
    mean: Literal["constant", "linear", "auto"] = "constant"
    covariance: Literal["independent", "full", "shared", "auto"] = "independent"
    search: Literal["thorough", "screened"] = "thorough"

    @property
    def chosen(self) -> list[str]:
        """What is left to cross-validation."""
        if self.covariance == "shared":  # its linear part is a term of the kernel, so there is no choice
            return []
        return [key for key in ("mean", "covariance") if getattr(self, key) == "auto"]


class Matching(Section):
    samples: Annotated[Whole, Rule(ge=100, le=MAX_SAMPLES)] = 1_000_000
    level: Annotated[Number, Rule(ge=0.5, lt=1)] = 0.995
    bound: Literal["calibrated", "coefficient", "field", "likelihood"] = "calibrated"
    level_for: Literal["field", "wave"] = "field"
    tolerate: Annotated[Whole, Rule(ge=0)] = 0
    together: bool = False
    search_within: bool = False

    @model_validator(mode="after")
    def _can_add_up(self) -> Self:
        if self.together and (self.tolerate or self.bound != "likelihood"):
            raise ValueError(
                "only likelihoods add up, so together needs bound: likelihood and no tolerate; remove"
                " together, or those"
            )
        return self

    def field_level(self, fields: int) -> float:
        """A wave's chance of a mistake is shared out, so that it holds however the fields are related."""
        shares = max(1.0, fields / (self.tolerate + 1)) if self.level_for == "wave" else 1.0
        return self.level if shares == 1 else 1 - (1 - self.level) / shares

    def wave_risk(self, fields: int) -> float:
        """The most that the chance can be of this wave's ruling out the truth."""
        return min(1.0, (1 - self.field_level(fields)) * fields / (self.tolerate + 1))
