"""Whether the emulators can be trusted, and the bases that they predict."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nroy.findings import findings_in
from nroy.report import page
from nroy.report.results import Output, Wave
from nroy.report.sections.common import Figures
from nroy.report.wording import count, percent, sentences, spoken

# The findings that are about a fit, a basis or a bound.
_TROUBLES = {
    "poor_emulators",
    "mostly_weather",
    "overconfident_emulators",
    "bound_fails_held_out",
    "extrapolation",
    "many_vectors",
    "few_directions",
    "not_rotated",
    "terminal_case",
}


def section(wave: Wave, figures: Figures) -> page.Block:
    outputs = list(wave.outputs.values())
    concerned = {each.field for each in findings_in(wave.summary) if each.kind in _TROUBLES}
    doubtful = [name for name in wave.outputs if concerned & {name, None}]
    words = "An emulator is a fast statistical stand-in for the model, fitted to its runs. "
    words += (
        f"Those of {spoken(doubtful)} need a look; the warnings under Verdict say why."
        if doubtful
        else "Tried on runs that they had not seen, they gave no cause for a warning."
    )
    blocks = [
        page.text(words),
        page.fold("Skill, and what was chosen", _overview(wave), unfolded=bool(doubtful) or len(outputs) < 6),
    ]
    if metrics := figures.show("metrics_validation"):
        unfolded = any(wave.outputs[name].is_scalar for name in doubtful)
        blocks.append(page.fold("Metrics", *metrics, unfolded=unfolded))
    for output in wave.gridded:
        blocks.append(page.fold(output.label, *_field(output, figures), unfolded=output.name in doubtful))
    return page.section("Emulators", *blocks, anchor="emulators")


def _overview(wave: Wave) -> page.Block:
    """A row for each output. Columns that would be empty are left out."""

    def choice(output: Output, key: str) -> str:
        if output.is_scalar and key != "mean":
            return ""
        return f"{output.about[key]}*" if key in output.about["chosen"] else str(output.about[key])

    rows, abouts = [], [output.about for output in wave.outputs.values()]
    for output, about in zip(wave.outputs.values(), abouts, strict=True):
        r2, wrong = max(about["skill"]["r2"], 0), about["wrongly_ruled_out"].get(about["rule"]["kind"])
        shares = [
            r2,
            about.get("variability"),
            about["skill"]["of_predictable"],
            about["validation"]["cross_validation"]["coverage"],
            wrong,
        ]
        rows.append(
            [
                output.label,
                about["runs"],
                page.Cell(bars=[[0, r2]] * 2),
                *(None if each is None else percent(max(each, 0)) for each in shares),
                *(choice(output, key) for key in ("mean", "vectors", "covariance")),
            ]
        )
    tested = any(about["rule"]["kind"] in about["wrongly_ruled_out"] for about in abouts)
    weather = any("variability" in about for about in abouts)
    caption = sentences(
        "On runs held out from the fit: the share of their variance that is predicted (R²), and how many fall"
        " inside the 95% intervals.",
        "A run is wrongly ruled out if its own setting fails when it is taken as the observations."
        if tested
        else None,
        "A field's R² is over all its cells, weighted by area." if wave.gridded else None,
        "Weather is the share that differs between replicates, which no emulator can predict."
        if weather
        else None,
        "* Chosen by cross-validation." if any(about["chosen"] for about in abouts) else None,
    )
    header = ["Output", "Runs", "", "R²", *(("Weather", "R² of the rest") if weather else (None, None))]
    header += ["In the interval", "Wrongly ruled out" if tested else None, "Mean"]
    return page.table(
        caption, [*header, *(("Vectors", "Covariance") if wave.gridded else (None, None))], rows
    )


def _field(output: Output, figures: Figures) -> list[page.Block]:
    """What a statistician would ask of a field's basis and emulators."""
    about, name = output.about, output.name
    words = (
        f"{count(about['runs'], 'run')} of {about['cells']:,} cells are described by"
        f" {count(about['vectors'], 'pattern')}, the vectors of the"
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
        *figures.show("validation", name),
        _validation_table(about),
        *_bounds_table(about),
        *figures.show("truncation", name),
        *figures.show("vectors", name),
    ]


def _validation_table(about: Mapping[str, Any]) -> page.Block:
    """From the mildest test to the hardest."""
    checks = about["validation"]
    folds, loo = checks["cross_validation"], checks["leave_one_out"]
    leading = folds["vectors"]

    def pooled(scores: Mapping[str, np.ndarray]) -> list[str]:
        coverage, rms = (np.atleast_1d(scores[key])[:leading] for key in ("coverage", "standardised_rms"))
        return [f"{coverage.mean():.0%}", f"{np.sqrt(np.mean(rms**2)):.2f}"]

    rows = [
        ["Coefficients, leave-one-out", *pooled(loo), ""],
        ["Coefficients, all refitted in folds", *pooled(folds), folds["error_per_cell"]],
    ]
    if held := checks.get("validation_runs"):
        rows.append([f"Coefficients, {held['runs']} validation runs", *pooled(held["coefficients"]), ""])
        cells = held["fields"]
        rows.append([f"Cells, {held['runs']} validation runs", *pooled(cells), cells["error_per_cell"]])
    return page.table(
        sentences(
            "Whether the emulators know how wrong they are. A field error of 1 equals the error allowed for.",
            f"The coefficients are the first {leading}; the others hardly vary."
            if leading < about["vectors"]
            else None,
        ),
        ["Test", "In the 95% interval", "Error over sd (ideally 1)", "Field error per cell"],
        rows,
    )


def _bounds_table(about: Mapping[str, Any]) -> list[page.Block]:
    """The bound in use, beside those that could have been."""
    rows = [
        [f"{kind} (used)" if kind == about["rule"]["kind"] else kind, f"{rate:.1%}"]
        for kind, rate in about["wrongly_ruled_out"].items()
    ]
    caption = "Would the truth be kept? Each run was held out and taken, with noise, as the observations."
    if not rows:
        return [page.text("Held-out runs have no bias, so they cannot test a learnt discrepancy.", "note")]
    return [page.table(caption, ["Bound", "Wrongly ruled out"], rows), page.text(about["certainty"], "note")]
