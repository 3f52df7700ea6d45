"""Each edition's defaults, where they differ from the schema's. An edition chooses nothing else."""

from dataclasses import dataclass, field
from typing import Any

from nroy.config.fields import kind_of
from nroy.config.overrides import override
from nroy.config.values import as_list


@dataclass(frozen=True)
class Defaults:
    each_field: dict[str, Any] = field(default_factory=dict)
    error: dict[str, Any] = field(default_factory=dict)  # of a field that has one
    matching: dict[str, Any] = field(default_factory=dict)
    next_design: dict[str, Any] = field(default_factory=dict)


LATEST = 2
EDITIONS = {
    1: Defaults(),
    2: Defaults(
        each_field={
            "basis": {"method": "svd", "vectors": "auto"},
            "emulator": {"mean": "auto", "covariance": "auto", "search": "screened"},
        },
        error={"sparse_above": 10_000},
        matching={"bound": "likelihood", "level_for": "wave"},
        next_design={"include_best": True, "criterion": "representative"},
    ),
}
# Ranges, predicted outputs and learnt errors have no older verdicts to keep, so these hold in every edition.
_NEWER_KINDS = EDITIONS[2].each_field


def with_defaults(given: dict[str, Any], defaults: Defaults) -> dict[str, Any]:
    """A field's section, filled in."""
    error = given.get("error")
    learns = isinstance(error, dict) and any(
        term in ("learn", {"learn": True}) for term in as_list(error.get("discrepancy"))
    )
    usual = _NEWER_KINDS if learns or kind_of(given) != "observed" else defaults.each_field
    filled = {
        key: override(section, given[key], key) if key in given else section for key, section in usual.items()
    }
    return given | filled | ({"error": defaults.error | error} if isinstance(error, dict) else {})
