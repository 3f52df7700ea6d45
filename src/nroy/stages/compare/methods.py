"""The `compare` target: the paper's comparisons on each field of a wave, as sections of its report."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from nroy.config.method import Emulator
from nroy.diagnostics.exploration import entering_points
from nroy.errors import listing
from nroy.maths.emulators.per_cell import CELLS_OVER
from nroy.maths.space import Space
from nroy.report import page
from nroy.report.drawing import save
from nroy.report.emulator_figures import projections_figure
from nroy.report.field_figures import Panel, field_figure, limits_of
from nroy.report.sections.common import figure_block
from nroy.report.views import view_of
from nroy.report.wording import share
from nroy.stages.compare.emulators import Case, Outcome, per_cell, with_basis
from nroy.stages.compare.projections import Ranking, compare_projections
from nroy.stages.jobs import CompareJob
from nroy.storage.basis_file import read_maps, read_reduced
from nroy.storage.data_file import read_data
from nroy.storage.files import read_json, write_json
from nroy.storage.folders import WaveFolder
from nroy.storage.netcdf import read_record

_POINTS = 100_000  # which measure a space of 1% to 3% of itself
_METHODS = {
    "uv": "Per cell, own lengths",
    "uv_shared": "Per cell, shared lengths",
    "svd": "SVD",
    "rotated": "Rotated",
}
_ROWS = {
    "emulators": "Number of emulators",
    "design_error": "Median error, design runs",
    "validation_error": "Median error, validation runs",
    "reconstruction_error": "R / l, without basis uncertainty",
    "error_at_truth": "Error at the truth",
    "nroy_fraction": "NROY size",
    "nroy_fraction_chi2": "NROY size under chi2(q)",
    "nroy_error": "Mean error over NROY space",
    "nroy_error_weighted": "The same, weighted by exp(-C)",
}
_RANKED = ("error", "rank_correlation", "best_l2", "best_w", "rank_of_best_w_in_l2")


def compare_methods(job: CompareJob, threads: int = 1) -> None:
    """Every method is judged on the same points: those that enter the wave, or the box if none does."""
    folder = job.folder
    summary = read_json(folder.summary)
    space = Space.from_dict(summary["ranges"])
    points = entering_points(folder, space, summary["seed"], _POINTS)
    if not len(points):
        points = entering_points(replace(folder, wave=1), space, summary["seed"], _POINTS)
    focus = space.to_unit(space.row((summary["truth"] or summary["closest"])["parameters"]))
    truth = focus if summary["truth"] else None
    results, sections = {}, []
    Path(folder.file("compare")).mkdir(exist_ok=True)
    skipped = [name for name in job.fields if summary["fields"].get(name, {}).get("cells", 1) == 1]
    if skipped:
        why = "The comparisons are of ways to match many cells, so they leave out single numbers and what is"
        sections.append(page.section("Comparisons", page.text(f"{why} not matched: {listing(skipped, 30)}.")))
    for name, field in job.fields.items():
        if name not in skipped:
            data = read_data(str(Path(folder.results, summary["fields"][name]["data"])))
            maps = read_maps(folder.file(name, "basis.nc"))
            case = Case(data, maps, field.error, field.extraction, points, truth, focus, summary)
            results[name], section = _compare(folder, name, case, field.emulator, threads)
            sections.append(section)
    write_json(folder.file("compare.json"), {"fields": results, "skipped": skipped, "sections": sections})


def _compare(
    folder: WaveFolder, name: str, case: Case, emulator: Emulator, threads: int
) -> tuple[dict[str, object], page.Block]:
    """One field's entry in compare.json, and its section. Its figures are saved on the way."""
    settings = read_reduced(folder.file(name, "basis.nc")).settings
    fits = read_record(folder.file(name, "cells.nc"))
    outcomes = {"uv": per_cell(case, fits, False), "uv_shared": per_cell(case, fits, True)}
    outcomes |= {each: with_basis(case, settings, each, emulator, threads) for each in ("svd", "rotated")}
    projections = compare_projections(
        case.data, case.error, case.extraction, settings, case.maps.discrepancy, case.maps.variability
    )
    times = _times(outcomes)
    figures = {"projections": projections_figure(name, projections), "draws": _draws(case, name, outcomes)}
    for kind, figure in figures.items():
        save(figure, folder.file("compare", f"{name}_{kind}.png"))
    scores = {key: each.scores for key, each in outcomes.items()}
    section = _section(
        name, outcomes, times, projections, figures, fits.details["seconds"], case.truth is not None
    )
    return {"emulators": scores, "times": times, "projections": projections}, section


def _times(outcomes: dict[str, Outcome]) -> list[dict[str, float]]:
    """The rows of Table 2. Per-cell emulators are too slow to be timed at these sizes."""
    rotated = outcomes["rotated"]
    rates = {
        key: seconds / size for key in ("uv", "uv_shared") for size, seconds in outcomes[key].seconds.items()
    }
    return [
        {
            "samples": size,
            "setup": rotated.setup,
            "implausibility": seconds,
            "rotated": rotated.setup + seconds,
        }
        | {f"{key}_extrapolated": rate * size for key, rate in rates.items()}
        for size, seconds in rotated.seconds.items()
    ]


def _draws(case: Case, name: str, outcomes: dict[str, Outcome]) -> Figure:
    """A basis against per-cell emulators, in the slice that the basis misses most."""
    maps, shown = case.maps, [(_METHODS[key], outcomes[key]) for key in ("rotated", "uv")]
    misses, wiggles = (
        [maps.observations - each.mean for _, each in shown],
        [each.draw - each.mean for _, each in shown],
    )
    items = [
        Panel(
            f"{label}: observations less prediction", miss, maps.units, True, limits_of(*misses, signed=True)
        )
        for (label, _), miss in zip(shown, misses, strict=True)
    ]
    items += [
        Panel(f"{label}: a draw less its mean", wiggle, maps.units, True)
        for (label, _), wiggle in zip(shown, wiggles, strict=True)
    ]
    view = view_of(maps.layout)
    worst = view.only(view.ranked(misses[0] ** 2)[:1])
    return field_figure(name, worst, items)


def _section(
    name: str,
    outcomes: dict[str, Outcome],
    times: list[dict[str, float]],
    projections: list[Ranking],
    figures: dict[str, Figure],
    fitting: float,
    truth: bool,
) -> page.Block:
    """`fitting` is the seconds that the cells' emulators took to fit."""

    def cell(key: str, value: Any) -> Any:
        return share(value) if key.startswith("nroy_fraction") and value is not None else value

    rows = [
        [label, *(cell(key, each.scores.get(key)) for each in outcomes.values())]
        for key, label in _ROWS.items()
    ]
    timed = [[row["samples"], *(float(f"{row[key]:.3g}") for key in list(row)[1:])] for row in times]
    ranked = [
        (
            [each["error"], "none: W is refused", "", "", ""]
            if "refused" in each
            else [each.get(key) for key in _RANKED]
        )
        for each in projections
    ]
    return page.section(
        f"Comparisons: {name}",
        page.table(
            "Emulating each cell against emulating a basis. Errors are squared W-norms per cell. NROY sizes"
            " are for this field alone, as a share of what earlier waves left; per-cell emulators keep a"
            f" setting if at most {CELLS_OVER:.0%} of cells are over three sigma.",
            ["", *_METHODS.values()],
            rows,
        ),
        page.table(
            "Seconds on one core. Per-cell times are for prediction alone, extrapolated from"
            f" {max(outcomes['uv'].seconds):,} points; fitting the cells took {fitting:,.0f} s more.",
            [
                "Samples",
                "W and basis",
                "Emulators and implausibility",
                "Rotated, in all",
                "Per cell, own (extrapolated)",
                "Per cell, shared (extrapolated)",
            ],
            timed,
        ),
        figure_block(
            figures["draws"],
            "compare",
            f"{name}_draws.png",
            caption=(
                f"Predictions and posterior draws at the {'truth' if truth else 'least implausible setting'}."
                " Per-cell draws have no spatial structure."
            ),
        ),
        page.table(
            "The runs ranked by coefficient implausibility C under each projection. Only W agrees with the"
            " implausibility of the whole field.",
            ["Error", "Rank correlation", "Best run in L2", "Best run in W", "Its rank in L2"],
            ranked,
        ),
        figure_block(
            figures["projections"],
            "compare",
            f"{name}_projections.png",
            caption="Both implausibilities for each run.",
        ),
    )
