"""Report: the verdict first, then the figures that show why."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nroy.execution.parallel import process_map
from nroy.maths.space import Space
from nroy.reading.tables.designs import read_design
from nroy.report import emulator_figures as emulators
from nroy.report import field_figures as fields
from nroy.report import page, verdict
from nroy.report import space_figures as space_plots
from nroy.report.page import Block
from nroy.report.style import save
from nroy.stages.jobs import ReportJob
from nroy.storage.basis_file import read_maps, read_reduced
from nroy.storage.emulator_file import read_fit
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder
from nroy.storage.netcdf import read_record


class _Figures:
    """Collects the figures that the page refers to, to be drawn together."""

    def __init__(self, folder: WaveFolder) -> None:
        self.folder = folder
        self.wanted: dict[str, Callable[[], Figure]] = {}

    def add(self, name: str, draw: Callable[[], Figure], caption: str) -> Block:
        self.wanted[self.folder.file("figures", f"{name}.png")] = draw
        return page.image("figures", f"{name}.png", caption=caption)


def _draw(path: str, draw: Callable[[], Figure]) -> None:
    save(draw(), path)


def report_wave(job: ReportJob, threads: int = 1) -> None:
    folder = job.folder
    summary, figures = read_json(folder.summary), _Figures(folder)
    space = Space.from_dict(summary["ranges"])
    sections = [_verdict(summary, space), _space(folder, summary, space, figures)]
    if folder.earlier:
        sections.append(
            _campaign([*(read_json(each.summary) for each in folder.earlier), summary], space, figures)
        )
    sections += [_field(folder, name, summary, figures) for name in summary["fields"]]
    sections += [each for name in job.extras for each in read_json(folder.file(f"{name}.json"))["sections"]]
    with process_map(threads, "Drawing") as mapper:
        mapper(_draw, list(figures.wanted), list(figures.wanted.values()))
    title = f"History matching, wave {folder.wave}, scenario {folder.scenario}"
    page.write_page(Path(folder.file("report.html")), title, verdict.headline(summary), sections)


def _verdict(summary: dict[str, Any], space: Space) -> Block:
    blocks = [page.text(line) for line in verdict.findings(summary)]
    blocks += [
        page.warnings(summary["warnings"]),
        page.text(verdict.next_step(summary, "next_design.csv"), "step"),
    ]
    truth = summary["truth"]["parameters"] if summary["truth"] else {}
    rows = []
    for j, name in enumerate(space.names):
        row: list[Any] = [name, f"{space.lower[j]:g} to {space.upper[j]:g}"]
        if summary["status"] == "ok":
            left = summary["parameters"][name]
            ends = [left[key] for key in ("min", "max", "lower_95", "upper_95")]
            bars = space.to_unit(np.tile(np.array(ends)[:, None], len(space)).clip(space.lower, space.upper))[
                :, j
            ]
            row += [
                verdict.interval(ends[0], ends[1], space.log[j]),
                verdict.interval(ends[2], ends[3], space.log[j]),
                {"bars": bars.reshape(2, 2).tolist()},
            ]
        rows.append([*row, summary["closest"]["parameters"][name], *([truth[name]] if truth else [])])
    header = [
        "Parameter",
        "Original range",
        *["Range left", "95% of what is left", ""] * (summary["status"] == "ok"),
        "Least implausible",
    ]
    caption = (
        "A value inside its range can still be ruled out in combination with the others."
        if summary["status"] == "ok"
        else "The setting that came closest."
    )
    return page.section("", *blocks, page.table(caption, header + ["Truth"] * bool(truth), rows))


def _pairs(folder: WaveFolder, summary: dict[str, Any], space: Space, shown: list[int]) -> Figure:
    samples = read_record(folder.samples)
    lower, upper = space.from_unit(samples["view"]).tolist()
    view = replace(space, lower=tuple(lower), upper=tuple(upper))
    points = design = view.to_unit(samples["nroy_parameters"])
    if len(points):
        design = view.to_unit(read_design(folder.file("next_design.csv"), space).values)
    marked = {"truth": summary["truth"], "closest setting": None if len(points) else summary["closest"]}
    marks = {label: view.to_unit(space.row(each["parameters"])) for label, each in marked.items() if each}
    return space_plots.pairs_figure(view, shown, points, samples["lowest_score"], design, marks)


def _space(folder: WaveFolder, summary: dict[str, Any], space: Space, figures: _Figures) -> Block:
    widths = [summary.get("parameters", {}).get(name, {}).get("share_95", 1) for name in space.names]
    shown = sorted(np.argsort(widths, kind="stable")[: space_plots.MOST_PARAMETERS].tolist())
    low, high = summary["nroy_fraction_interval"]
    found = (
        f"It lies between {verdict.share(low)} and {verdict.share(high)} of the box, with 95% confidence"
        if low
        else "None was found"
    )
    method = (
        " and, as too few of them passed, by subset simulation" if summary["sampler"] != "rejection" else ""
    )
    key = "Yellow comes closest, but all of it is ruled out: a match would be below 1."
    if low:
        key = (
            "Below the diagonal, darker blue holds more of NROY space; on it is each parameter's histogram; "
            "above it, yellow holds the best matches. In grey, no setting was kept."
        )
    cut = f" The {len(shown)} most narrowed parameters are shown." if len(shown) < len(space) else ""
    return page.section(
        "The space that is left",
        page.text(
            "A setting is ruled out when its predicted fields differ from the observations by more than the"
            " stated errors and the emulators' own uncertainty can explain. The rest is Not Ruled Out Yet"
            f" (NROY). {found}, judging by {summary['samples']:,} random settings{method}."
        ),
        figures.add(
            "pairs",
            partial(_pairs, folder, summary, space, shown),
            "Each panel spans the stated ranges of two parameters, rising rightwards and upwards."
            f" {key}{cut}",
        ),
        figures.add(
            "ruled_out",
            partial(space_plots.blame_figure, summary["fields"], folder.wave),
            "Which field rules out how much.",
        ),
    )


def _campaign(summaries: list[dict[str, Any]], space: Space, figures: _Figures) -> Block:
    rows = [
        [
            each["wave"],
            each["runs"],
            ", ".join(each["fields"]),
            verdict.share(each["nroy_fraction"]),
            len(each["warnings"]),
        ]
        for each in summaries
    ]
    by_wave = {f"wave {each['wave']}": each for each in summaries}
    return page.section(
        "The campaign",
        page.table(
            "A setting is kept only if every wave keeps it.",
            ["Wave", "Runs", "Fields", "Space left", "Warnings"],
            rows,
        ),
        figures.add(
            "campaign",
            partial(space_plots.side_by_side_figure, space, by_wave, True),
            "Wave by wave. The emulators' error should fall as the runs close in.",
        ),
    )


def _field_figure(folder: WaveFolder, name: str, kind: str, about: dict[str, Any]) -> Figure:
    basis = folder.file(name, "basis.nc")
    if kind == "match":
        return fields.match_figure(read_maps(basis))
    reduced = read_reduced(basis)
    if kind == "vectors":
        return fields.vectors_figure(read_maps(basis), reduced.basis.spread, reduced.basis.rotated)
    if kind == "truncation":
        return emulators.truncation_figure(reduced, about)
    fit, checks = read_fit(folder.file(name, "emulator.nc"))
    truth = np.array(checks["validation_coefficients"]) if len(reduced.validation_x) else None
    return emulators.validation_figure(fit.emulators, reduced.validation_x, truth)


def _field(folder: WaveFolder, name: str, summary: dict[str, Any], figures: _Figures) -> Block:
    about = summary["fields"][name]

    def figure(kind: str, caption: str) -> Block:
        return figures.add(f"{name}_{kind}", partial(_field_figure, folder, name, kind, about), caption)

    where = fields.canvas_for(read_maps(folder.file(name, "basis.nc"))).where
    shown = f" Shown at {where}, where the residual is largest." if where else ""
    reach = "cannot come" if about["terminal"] else "can come"
    skill = np.array(about["validation"]["leave_one_out"]["skill"])
    sobol = partial(
        emulators.sobol_figure, np.array(about["sobol"]["total"]), skill, summary["ranges"]["names"]
    )
    return page.section(
        f"Field: {name}",
        page.text(
            f"{about['runs']} runs of {about['cells']:,} cells are described by {about['vectors']} patterns,"
            f" the {'rotated' if about['basis'] == 'rotated' else 'SVD'} basis, which hold"
            f" {about['variance_explained']:.1%} of their variance. These {reach} within the stated errors of"
            f" the observations: the reconstruction error is {about['reconstruction_error']:,.0f} and its"
            f" bound {about['field_bound']:,.0f}. " + " ".join(about["notes"])
        ),
        figure(
            "match",
            "The reconstruction is the closest the patterns come to the observations; the residual is what"
            f" they miss.{shown}",
        ),
        figure("vectors", "The leading patterns, each at its typical strength in the ensemble."),
        figures.add(
            f"{name}_sobol",
            sobol,
            "Which parameter drives which pattern: the share of each one's variance that involves the"
            " parameter. A vector in brackets is mostly noise, and is left blank.",
        ),
        figure(
            "truncation",
            "More vectors come closer to the observations, but the later ones are harder to emulate. Rotation"
            " puts what matters for the match first.",
        ),
        figure("validation", "The emulators, tried on runs that they were not given."),
        _validation_table(about),
        *_bounds_table(about, summary),
    )


def _validation_table(about: dict[str, Any]) -> Block:
    checks = about["validation"]
    folds, loo = checks["cross_validation"], checks["leave_one_out"]

    def pooled(scores: dict[str, Any]) -> list[Any]:
        return [
            f"{np.mean(scores['coverage']):.0%}",
            f"{np.sqrt(np.mean(np.square(scores['standardised_rms']))):.2f}",
        ]

    rows = [
        ["Coefficients, leave-one-out", *pooled(loo), ""],
        ["Coefficients, all refitted in folds", *pooled(folds), folds["error_per_cell"]],
    ]
    if held := checks.get("validation_runs"):
        rows.append([f"Coefficients, {held['runs']} validation runs", *pooled(held["coefficients"]), ""])
        rows.append(
            [
                f"Cells, {held['runs']} validation runs",
                *pooled(held["fields"]),
                held["fields"]["error_per_cell"],
            ]
        )
    header = [
        "Test",
        "In the 95% interval",
        "Error over sd (ideally 1)",
        "Field error per cell",
    ]
    return page.table(
        "Whether the emulators know how wrong they are. A field error of 1 equals the stated error.",
        header,
        rows,
    )


def _bounds_table(about: dict[str, Any], summary: dict[str, Any]) -> list[Block]:
    bounds = {
        "calibrated": None,
        "coefficient": about["coefficient_bound"],
        "field": about["field_bound"],
    } | {summary["bound"]: about["bound"]}
    rows = [
        [kind + " (used)" * (kind == summary["bound"]), value, f"{about['wrongly_ruled_out'][kind]:.1%}"]
        for kind, value in bounds.items()
    ]
    caption = (
        "Would the truth be kept? Each run was held out and taken, with noise, as the observations. The aim"
        f" is {1 - summary['level']:.2%} wrongly ruled out."
    )
    return [page.table(caption, ["Bound", "Value", "Wrongly ruled out"], rows), page.text(about["certainty"])]
