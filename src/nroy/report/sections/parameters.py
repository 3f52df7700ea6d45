"""Which parameters matter, and what is left of them."""

from typing import Any

import numpy as np

from nroy.errors import listing
from nroy.report import page, verdict
from nroy.report.results import Figures, Wave
from nroy.report.sections.common import (
    HARDLY_NARROWED,
    MATTERS,
    SHORT_TABLE,
    long_table,
    marks_key,
    range_text,
    value_text,
)
from nroy.report.space_figures import MOST_PARAMETERS, Samples, failures_figure, pairs_figure, range_left
from nroy.report.style import INK, Mark, short
from nroy.storage.netcdf import read_record


def section(wave: Wave, figures: Figures) -> page.Block:
    blocks = [page.heading("Which matter"), _effects(wave)]
    if wave.summary["status"] == "ok":
        blocks += [page.heading("Before and after"), *_ranges(wave)]
    blocks += [page.heading("In pairs"), _pairs(wave, figures), *_failures(wave, figures)]
    return page.section("Parameters", *blocks, anchor="parameters")


def _effects(wave: Wave) -> page.Block:
    effects, strongest = wave.effects, wave.influence
    order = np.argsort(-strongest, kind="stable")
    shown = order if len(order) <= SHORT_TABLE else order[: max(5, np.sum(strongest >= MATTERS))]

    def cell(effect: np.ndarray | None, j: int) -> page.Cell:
        if effect is None:
            return page.Cell(text="?", shade=0)
        return page.Cell(text=f"{100 * effect[j]:.0f}" if effect[j] >= 0.005 else "·", shade=effect[j] ** 0.7)

    caption = (
        "Total effects: the percentage of each output's variance that involves the parameter, alone or with"
        " others, over the span of the first wave's runs."
    )
    if any(each is None for each in effects.values()):
        caption += " A question mark means that the output is too poorly emulated to tell."
    if left_out := [wave.space.names[j] for j in order[len(shown) :]]:
        caption += f" Under {MATTERS:.0%} in every output: {', '.join(left_out)}."
    rows = [[wave.space.names[j], *(cell(effect, j) for effect in effects.values())] for j in shown]
    dense = sum(max(len(name), 5) + 3 for name in effects) > 110
    header = ["Parameter", *(short(name, 28) for name in effects)]
    return page.table(caption, header, rows, "effects" + " dense" * dense)


def _ranges(wave: Wave) -> list[page.Block]:
    space, found = wave.space, wave.summary["parameters"]
    rows: list[list[Any]] = []
    order = sorted(range(len(space)), key=lambda j: verdict.breadth(found[space.names[j]]))
    for j in order:
        name, left = space.names[j], found[space.names[j]]
        marks = {kind: point[j] for kind, point in wave.points.items()}

        rows.append(
            [
                name,
                page.Cell(bars=range_left(space, j, left).tolist(), marks=marks),
                range_text(space, j),
                verdict.values_left(space, name, left, most=False),
                verdict.values_left(space, name, left, most=True),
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
    narrowed = sum(verdict.breadth(each) < HARDLY_NARROWED for each in found.values())
    return long_table(caption, header, rows, narrowed, "hardly narrowed")


def _pairs(wave: Wave, figures: Figures) -> page.Block:
    space, record = wave.space, read_record(wave.folder.samples)
    samples = Samples(record["nroy_parameters"], record["view"], record["lowest_score"])
    if not len(samples.kept) and not np.isfinite(samples.lowest).any():
        return page.text("There is nothing left to draw.")
    shown = sorted(_most_constrained(wave, samples.kept)[:MOST_PARAMETERS])
    marks = {kind: (values, wave.marks[kind]) for kind, values in wave.settings.items()}
    caption = (
        "Below the diagonal, darker blue holds more of what is left, and on it is each parameter's histogram."
        " Above it, yellow holds the best matches. In grey, no setting was kept."
    )
    if len(space) == 1:
        caption = "The histogram of what is left."
    if not len(samples.kept):
        marks["closest to a match"] = (
            space.row(wave.summary["closest"]["parameters"]),
            Mark("cross", INK, 5),
        )
        caption = "Yellow comes closest to a match, but all of it is ruled out."
    if len(shown) < len(space):
        chosen = "constrained" if len(samples.kept) else "influential"
        caption += f" These are the {len(shown)} most {chosen} parameters."
    if np.ptp(samples.view, axis=0).min() < 1:
        caption += " The axes are zoomed in on what is left."
    return figures.add("pairs", pairs_figure(space, shown, samples, marks), caption)


def _most_constrained(wave: Wave, kept: np.ndarray) -> list[int]:
    """In turn, the one that has lost most variance alone, and given the others, so that ridges count too."""
    if len(kept) <= 2 * len(wave.space):
        return np.argsort(-wave.influence, kind="stable").tolist()
    before = wave.space.snap(np.outer(np.arange(0.5, 1000) / 1000, np.ones(len(wave.space)))).var(0)
    covariance = np.atleast_2d(np.cov(wave.space.to_unit(kept).T)) + 1e-12 * np.eye(len(before))
    losses = np.array([before / np.diag(covariance), before * np.diag(np.linalg.inv(covariance))])
    return list(dict.fromkeys(np.argsort(-losses, kind="stable").T.ravel().tolist()))


def _failures(wave: Wave, figures: Figures) -> list[page.Block]:
    if not (failures := wave.summary.get("failures")):
        return []
    space = wave.space
    failed = np.array([space.row(each["parameters"]) for each in failures["failed"]])
    worked = space.from_unit(
        np.concatenate([next(iter(each.outputs.values())).runs.x for each in wave.campaign])
    )
    apart = np.abs(space.to_unit(failed).mean(0) - space.to_unit(worked).mean(0))
    named = [space.names.index(each["name"]) for each in failures["parameters"]]
    shown = list(dict.fromkeys([*named, *np.argsort(-apart).tolist()]))[:2]
    values = np.concatenate([worked, failed])
    figure = failures_figure(space, shown, values, np.arange(len(values)) >= len(worked))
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
        figures.add("failures", figure, "In the parameters that best tell failed runs from the others."),
        page.fold("The failed runs", page.table("summary.json has all their parameters.", header, rows)),
    ]
