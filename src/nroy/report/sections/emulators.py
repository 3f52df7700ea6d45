"""Whether the emulators can be trusted, and the bases that they predict."""

import re
from typing import Any

import numpy as np

from nroy.report import page, verdict
from nroy.report.emulator_figures import (
    Trial,
    metrics_validation_figure,
    truncation_figure,
    validation_figure,
)
from nroy.report.field_figures import Panel, field_figure
from nroy.report.results import Figures, Output, Wave
from nroy.report.style import percent, with_units


def section(wave: Wave, figures: Figures) -> page.Block:
    outputs = list(wave.outputs.values())
    troubles = {output.name: _trouble(wave, output) for output in outputs}
    doubtful = [name for name, trouble in troubles.items() if trouble]
    words = "An emulator is a fast statistical stand-in for the model, fitted to its runs. "
    words += (
        f"Those of {verdict.spoken(doubtful)} need a look; the warnings under Verdict say why."
        if doubtful
        else "Tried on runs that they had not seen, they gave no cause for a warning."
    )
    blocks = [
        page.text(words),
        page.fold("Skill, and what was chosen", _overview(wave), unfolded=bool(doubtful) or len(outputs) < 6),
    ]
    if scalars := [output for output in wave.everything if output.is_scalar]:
        trials = {_title(output): _scalar_trials(output) for output in scalars}
        figure = figures.add(
            "metrics_validation",
            metrics_validation_figure(trials),
            "Each run predicted from the others, with its 95% interval, which should cross the diagonal."
            + " Validation runs are orange." * any(len(each) > 1 for each in trials.values()),
        )
        blocks.append(
            page.fold("Metrics", figure, unfolded=any(output.name in doubtful for output in scalars))
        )
    for output in outputs:
        if not output.is_scalar:
            blocks.append(page.fold(output.name, *_field(output, figures), unfolded=troubles[output.name]))
    return page.section("Emulators", *blocks, anchor="emulators")


def _trouble(wave: Wave, output: Output) -> bool:
    """Whether a warning about a fit, a basis or a bound names this output, or names none and so means all."""
    own = [text for text in wave.summary["warnings"] if re.search("The emulator|basis|bound", text)]
    named = [set(text.partition(": ")[0].split(", ")) for text in own]
    return any(output.name in names or not names & {each.name for each in wave.everything} for names in named)


def _overview(wave: Wave) -> page.Block:
    rows, choices = [], ["mean"]
    if not all(output.is_scalar for output in wave.outputs.values()):
        choices += ["vectors", "covariance"]
    for output in wave.outputs.values():
        about, folds = output.about, output.about["validation"]["cross_validation"]

        wrong = about["wrongly_ruled_out"].get(about["rule"]["kind"])
        rows.append(
            [
                output.name,
                about["runs"],
                page.Cell(bars=[[0, max(folds["skill"], 0)]] * 2),
                percent(max(folds["skill"], 0)),
                percent(folds["coverage"]),
                None if wrong is None else percent(wrong),
                *(
                    ""
                    if output.is_scalar and key != "mean"
                    else f"{about[key]}{'*' * (key in about['chosen'])}"
                    for key in choices
                ),
            ]
        )
    caption = (
        "On runs held out from the fit: the share of their variance that is predicted, how many fall inside"
        " the"
        " 95% intervals, and how many would be wrongly ruled out if they were the observations."
    )
    if any(about["chosen"] for about in wave.summary["fields"].values()):
        caption += " * Chosen by cross-validation."
    header = [
        "Output",
        "Runs",
        "",
        "Predicted",
        "In the interval",
        "Wrongly ruled out",
        *map(str.title, choices),
    ]
    return page.table(caption, header, rows)


def _trials(output: Output) -> list[Trial]:
    emulators, points = output.emulators, output.reduced.validation_x
    trials = [Trial(emulators.y, *output.left_out)]
    if len(points):
        trials.append(Trial(np.array(output.checks["validation_coefficients"]), *emulators.predict(points)))
    return trials


def _title(output: Output) -> str:
    return (
        f"{output.name}, on an arcsinh scale"
        if output.maps.warp
        else with_units(output.name, output.maps.units)
    )


def _scalar_trials(output: Output) -> list[Trial]:
    centre, slope = output.maps.mean[0], output.maps.vectors[0, 0]
    return [
        Trial(centre + slope * each.actual, centre + slope * each.mean, slope**2 * each.variance)
        for each in _trials(output)
    ]


def _field(output: Output, figures: Figures) -> list[page.Block]:
    about, maps, basis, name = output.about, output.maps, output.reduced.basis, output.name
    view = output.view.only(output.view.ranked((maps.residual / maps.error_sd) ** 2)[:1])
    shares = basis.spread / basis.spread.sum()
    where = f" Shown for {view.labels[0]}, where that is largest." if view.labels[0] else ""
    panels = [
        Panel(
            f"Vector {k + 1}{', rotated' * (k < basis.rotated)}: {percent(shares[k])} of variance",
            vector * np.sqrt(basis.spread[k]),
            maps.units,
            True,
        )
        for k, vector in enumerate(maps.vectors[: 1 if view.is_line else 3])
    ]
    panels.append(Panel("What no vector reaches", maps.residual / maps.error_sd, "sigmas", True))
    words = (
        f"{verdict.count(about['runs'], 'run')} of {about['cells']:,} cells are described by"
        f" {verdict.count(about['vectors'], 'pattern')}, the vectors of the"
        f" {'rotated' if about['basis'] == 'rotated' else 'SVD'} basis, which hold"
        f" {percent(about['variance_explained'])} of their variance."
    )
    if "learnt" not in about:  # a learnt error is fitted to what they miss
        words += (
            f" These {'cannot' if about['terminal'] else 'can'} come within the errors of the observations:"
            f" the reconstruction error is {about['reconstruction_error']:,.0f} and its bound"
            f" {about['field_bound']:,.0f}."
        )
    return [
        page.text(words),
        figures.add(
            f"{name}_validation",
            validation_figure(_trials(output)),
            "The emulators, tried on runs that they were not given.",
        ),
        _validation_table(about),
        *_bounds_table(about),
        figures.add(
            f"{name}_truncation",
            truncation_figure(output.reduced, about),
            "The VarMSE plot. More vectors come closer to the observations, but the later ones are harder to"
            " emulate. Rotation puts what matters for the match first.",
        ),
        figures.add(
            f"{name}_vectors",
            field_figure(view, panels),
            "The leading patterns, each at its typical strength in the ensemble, and the part of the"
            f" observations that all of them miss.{where}",
        ),
    ]


def _validation_table(about: dict[str, Any]) -> page.Block:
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
        cells = held["fields"]
        rows.append([f"Cells, {held['runs']} validation runs", *pooled(cells), cells["error_per_cell"]])
    return page.table(
        "Whether the emulators know how wrong they are. A field error of 1 equals the error allowed for.",
        ["Test", "In the 95% interval", "Error over sd (ideally 1)", "Field error per cell"],
        rows,
    )


def _bounds_table(about: dict[str, Any]) -> list[page.Block]:
    rows = [
        [kind + " (used)" * (kind == about["rule"]["kind"]), f"{rate:.1%}"]
        for kind, rate in about["wrongly_ruled_out"].items()
    ]
    caption = "Would the truth be kept? Each run was held out and taken, with noise, as the observations."
    if not rows:
        return [page.text("Held-out runs have no bias, so they cannot test a learnt discrepancy.", "note")]
    return [page.table(caption, ["Bound", "Wrongly ruled out"], rows), page.text(about["certainty"], "note")]
