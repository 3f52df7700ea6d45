"""Each edition's defaults, where they differ from the schema's. An edition chooses nothing else."""

from dataclasses import dataclass, field
from typing import Any

from nroy.config.fields import kind_of
from nroy.config.overrides import override
from nroy.config.values import as_list, as_whole


@dataclass(frozen=True)
class Defaults:
    each_field: dict[str, Any] = field(default_factory=dict)
    each_wave: dict[str, Any] = field(default_factory=dict)
    simulator: dict[str, Any] = field(default_factory=dict)  # of a study that has one
    best: dict[str, Any] = field(default_factory=dict)
    error: dict[str, Any] = field(default_factory=dict)  # of a field that has one
    matching: dict[str, Any] = field(default_factory=dict)
    next_design: dict[str, Any] = field(default_factory=dict)


LATEST = 3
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
    3: Defaults(
        each_field={
            "basis": {"method": "svd", "vectors": "all"},
            "emulator": {"mean": "auto", "covariance": "shared", "search": "screened"},
            "align_time": True,
        },
        each_wave={"include_earlier": "all"},
        simulator={"pilot": True, "pipefail": True},
        best={"by": "auto", "cautious": True},
        error={"sparse_above": 10_000},
        matching={"bound": "likelihood", "level_for": "wave", "together": True, "search_within": True},
        next_design={"include_best": True, "criterion": "representative", "exploit": 0.8},
    ),
}
# Ranges, predicted outputs and learnt errors have no older verdicts to keep, so edition 1 has these.
_NEWER_KINDS = EDITIONS[2].each_field


def _can_share(given: dict[str, Any]) -> bool:
    """Whether nothing in a field's section stands against one kernel for all its vectors."""
    needed = [("basis", "method", "svd"), ("basis", "weighted", True), ("emulator", "covariance", "shared")]
    return all(
        given[section].get(key) in (None, value)
        for section, key, value in needed
        if isinstance(given.get(section), dict)
    )


def with_defaults(given: dict[str, Any], defaults: Defaults) -> dict[str, Any]:
    """A field's section, filled in."""
    error = given.get("error")
    learns = isinstance(error, dict) and any(
        term in ("learn", {"learn": True}) for term in as_list(error.get("discrepancy"))
    )
    usual = defaults.each_field
    if learns or kind_of(given) != "observed":
        usual = usual or _NEWER_KINDS
    if usual and not _can_share(given):
        usual = usual | _NEWER_KINDS
    elif learns:  # its allowance for bias holds for a dozen vectors
        usual = usual | {"basis": _NEWER_KINDS["basis"]}
    filled = {
        key: override(section, given[key], key) if key in given else section for key, section in usual.items()
    }
    return given | filled | ({"error": defaults.error | error} if isinstance(error, dict) else {})


def with_top_defaults(raw: dict[str, Any]) -> dict[str, Any]:
    """A whole file before it is checked, with its waves and simulator filled in."""
    edition = as_whole(raw.get("edition", 1))
    defaults, filled = EDITIONS.get(edition if isinstance(edition, int) else 1, Defaults()), dict(raw)
    if isinstance(waves := raw.get("waves"), list):
        filled["waves"] = [defaults.each_wave | wave if isinstance(wave, dict) else wave for wave in waves]
    if isinstance(simulator := raw.get("simulator"), dict):
        filled["simulator"] = defaults.simulator | simulator
    return filled


def matching_with_defaults(given: dict[str, Any], defaults: Defaults) -> dict[str, Any]:
    """`together` is a default only where the fields' likelihoods are what judges."""
    filled = defaults.matching | given
    if "together" not in given and (as_whole(filled.get("tolerate")) or filled.get("bound") != "likelihood"):
        filled["together"] = False
    return filled
