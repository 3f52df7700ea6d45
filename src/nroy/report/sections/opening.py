"""The verdict, at the top of the page."""

from __future__ import annotations

from typing import TYPE_CHECKING

from nroy.report import page, verdict
from nroy.report.results import Wave
from nroy.report.wording import share

if TYPE_CHECKING:
    from nroy.report.summary import Summary

_WARNINGS_SHOWN = 3


def section(wave: Wave) -> page.Block:
    summary, misfits = wave.summary, verdict.reasons(wave.summary, by_field=True)
    earlier = [each.best for each in wave.campaign[:-1]]
    return page.section(
        "Verdict",
        *map(page.text, verdict.decision(summary, earlier)),
        page.text(summary["next_step"]["text"], "step"),
        *_warnings(verdict.ranked_warnings(summary)),
        *map(page.text, verdict.what_is_left(summary)),
        *([page.fold("Where the misfit lies", *map(page.text, misfits))] if misfits else []),
        page.text(verdict.trust(summary)),
        page.text(_meaning(summary), "note"),
        anchor="verdict",
    )


def _meaning(summary: Summary) -> str:
    """For a reader who is new to history matching."""
    low, high = summary["nroy_fraction_interval"]
    size = f"lies between {share(low)} and {share(high)} (95% confidence)" if low else "is empty"
    method = f"{summary['samples']:,} random settings"
    if summary["sampler"] != "rejection":
        method += " and, as too few of them passed, by a search that closes in on the lowest scores"
    return (
        "A setting is ruled out when its emulated outputs are further from the observations than the errors"
        " and the emulators' own uncertainty can explain. What is left is Not Ruled Out Yet (NROY), which is"
        f" not to say that it is good. It {size}, judging by {method}."
    )


def _warnings(warnings: list[str]) -> list[page.Block]:
    if len(warnings) <= _WARNINGS_SHOWN + 1:
        return [page.warnings(warnings)]
    rest = warnings[_WARNINGS_SHOWN:]
    return [
        page.warnings(warnings[:_WARNINGS_SHOWN]),
        page.fold(f"{len(rest)} more warnings", page.warnings(rest)),
    ]
