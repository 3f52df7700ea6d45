"""The keys of summary.json that the report reads. Only type checkers import this: it is slow to load."""

from typing import Any, Literal, TypedDict

from nroy.diagnostics.advice import EmptyAdvice
from nroy.diagnostics.best import Best, Default
from nroy.diagnostics.campaign import NextStep, Row
from nroy.diagnostics.failures import FailureSummary
from nroy.diagnostics.fields import FieldSummary
from nroy.diagnostics.predictions import Prediction
from nroy.diagnostics.summary import Extent, Verdict
from nroy.diagnostics.together import TogetherSummary


class Summary(TypedDict):
    """As format 3 has it. Figures are drawn from earlier formats too, so they `get` the newer keys."""

    wave: int
    status: Literal["ok", "empty"]
    runs: int
    samples: int
    sampler: str
    nroy_fraction: float
    nroy_fraction_interval: list[float]
    previous_fraction: float
    level: float
    level_for: str
    campaign_level: float
    tolerate: int
    ranges: dict[str, Any]  # a `Space`
    warnings: list[str]
    fields: dict[str, FieldSummary]
    unmatched: dict[str, str]
    predictions: dict[str, Prediction]
    together: TogetherSummary | None
    failures: FailureSummary | None
    best: Best | None
    default: Default | None
    truth: Verdict | None
    closest: Verdict
    campaign: list[Row]
    next_step: NextStep
    parameters: dict[str, Extent]  # only if something is left
    certainly_empty: bool  # these three only if nothing is
    reasons: list[dict[str, str]]
    advice: EmptyAdvice
