"""Which parameters matter, and what is left of them."""

from typing import Any

import numpy as np

from nroy.errors import listing
from nroy.report import page
from nroy.report.results import Wave
from nroy.report.sections.common import (
    HARDLY_NARROWED,
    MATTERS,
    SHORT_TABLE,
    Figures,
    long_table,
    marks_key,
    parameter_cell,
)
from nroy.report.space_figures import range_left
from nroy.report.wording import breadth, range_text, short, value_text, values_left

_HEADER_LETTERS = 110  # that fit across the page; with more, the outputs' names are turned


def section(wave: Wave, figures: Figures) -> page.Block:
    blocks = [page.heading("Which matter"), _effects(wave)]
    if wave.summary["status"] == "ok":
        blocks += [page.heading("Before and after"), *_ranges(wave)]
    blocks += [
        page.heading("In pairs"),
        *(figures.show("pairs") or [page.text("There is nothing left to draw.")]),
    ]
    return page.section("Parameters", *blocks, *_failures(wave, figures), anchor="parameters")


def _effects(wave: Wave) -> page.Block:
    """Parameters against outputs, shaded."""
    effects, strongest = wave.effects, wave.influence
    order = np.argsort(-strongest, kind="stable")
    shown = order if len(order) <= SHORT_TABLE else order[: max(5, np.sum(strongest >= MATTERS))]

    def cell(effect: np.ndarray | None, j: int) -> page.Cell:
        if effect is None:
            return page.Cell(text="?", shade=0)
        return page.Cell(text=f"{100 * effect[j]:.0f}" if effect[j] >= 0.005 else "·", shade=effect[j] ** 0.7)

    caption = (
        "Total effects: the percentage of each output's variance that involves the parameter, alone or with"
        " others, over the span of the first wave's runs. A small effect can still fix a parameter, if no"
        " other has its pattern."
    )
    if any(each is None for each in effects.values()):
        caption += " A question mark means that the output is too poorly emulated to tell."
    if left_out := [wave.space.names[j] for j in order[len(shown) :]]:
        caption += f" Under {MATTERS:.0%} in every output: {', '.join(left_out)}."
    rows = [[wave.space.names[j], *(cell(effect, j) for effect in effects.values())] for j in shown]
    labels = [output.label for output in wave.everything]
    dense = sum(max(len(label), 5) + 3 for label in labels) > _HEADER_LETTERS
    header = ["Parameter", *(short(label, 28) for label in labels)]
    return page.table(caption, header, rows, "effects dense" if dense else "effects")


def _ranges(wave: Wave) -> list[page.Block]:
    """What is left of each parameter, seen alone."""
    space, found = wave.space, wave.summary["parameters"]
    rows: list[list[Any]] = []
    order = sorted(range(len(space)), key=lambda j: breadth(found[space.names[j]]))
    for j in order:
        name, left = space.names[j], found[space.names[j]]
        marks = {kind: point[j] for kind, point in wave.points.items()}
        rows.append(
            [
                parameter_cell(wave, name),
                page.Cell(bars=range_left(space, j, left).tolist(), marks=marks),
                range_text(space, j),
                values_left(space, name, left, most=False),
                values_left(space, name, left, most=True),
            ]
        )

    header = [
        "Parameter",
        marks_key(wave.points),
        "Before",
        "After (pale)",
        "95% of it (dark)",
    ]
    caption = (
        "The most narrowed come first. A value that is left can still be ruled out in combination with"
        " others."
    )
    narrowed = sum(breadth(each) < HARDLY_NARROWED for each in found.values())
    return long_table(caption, header, rows, narrowed, "hardly narrowed")


def _failures(wave: Wave, figures: Figures) -> list[page.Block]:
    """Nothing, if every run worked."""
    if not (failures := wave.summary.get("failures")):
        return []
    space, shown = wave.space, wave.failures[2]
    rows = [
        [
            each["run"],
            each["wave"],
            *(value_text(space, space.names[j], each["parameters"][space.names[j]]) for j in shown),
            listing(each["fields"], 3),
        ]
        for each in failures["failed"]
    ]
    header = ["Run", "Wave", *(space.names[j] for j in shown), "Lacks"]
    return [
        page.heading("Where runs fail"),
        page.text(failures["text"]),
        *figures.show("failures"),
        page.fold("The failed runs", page.table("summary.json has all their parameters.", header, rows)),
    ]
