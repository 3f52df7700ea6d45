"""Figures of a field's basis and emulators."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nroy.maths.basis.vectors import candidate_basis
from nroy.maths.emulators.gp import Emulators
from nroy.maths.matching.validation import NORMAL_95, coefficient_scores, standardised
from nroy.report.style import BLUE, GREY, ORANGE, log_scale, panels, short
from nroy.storage.basis_file import Reduced

LEAST_SKILL = 0.2  # below it, an emulator's Sobol indices describe its own noise


def truncation_figure(reduced: Reduced, about: dict[str, Any]) -> Figure:
    """The paper's VarMSE plot, with its two scales side by side."""
    figure, (left, right) = panels(1, 2, (5.85, 3.3), (0.85, 0.25, 0.8, 0.35))
    whitened, used = reduced.whitened, reduced.basis
    for method, label, colour, dashes in (("svd", "SVD", BLUE, "-"), ("rotated", "rotated", ORANGE, "--")):
        basis = used if method == used.method else candidate_basis(whitened, reduced.settings, method)
        counts = np.arange(1, len(basis.spread) + 1)
        errors = np.maximum(basis.error_curve(whitened), 1e-3 * about["field_bound"])
        left.plot(
            counts,
            errors / whitened.cells,
            dashes,
            color=colour,
            label=label,
            marker="." * (len(counts) < 10),
        )
        right.plot(counts, 100 * basis.explained, dashes, color=colour, marker="." * (len(counts) < 10))
    left.axhline(
        about["field_bound"] / whitened.cells, color="black", ls=":", label="bound: terminal above it"
    )
    note = "used, with basis uncertainty" if reduced.settings.uncertainty else "used"
    left.plot(
        used.q,
        max(about["reconstruction_error"], 1e-3 * about["field_bound"]) / whitened.cells,
        "ko",
        label=note,
    )
    right.plot(used.q, 100 * about["variance_explained"], "ko")
    log_scale(left)
    left.margins(y=0.12)
    left.set(title="How close the basis can come to the observations", ylabel="reconstruction error per cell")
    right.set(title="How much of the ensemble it describes", ylabel="variance explained (%)")
    for axes in (left, right):
        axes.set_xlabel("number of vectors")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(*left.get_legend_handles_labels(), loc="lower center", ncols=4)
    return figure


def validation_figure(emulators: Emulators, validation_x: np.ndarray, truth: np.ndarray | None) -> Figure:
    figure, (first, skill, errors) = panels(1, 3, (3.9, 3.1))
    sets = [("training runs, each left out", BLUE, emulators.y, *emulators.leave_one_out())]
    if truth is not None:
        sets.append(("validation runs", ORANGE, truth, *emulators.predict(validation_x)))
    sd, numbers = np.maximum(emulators.y.std(0, ddof=1), 1e-300), np.arange(1, emulators.y.shape[1] + 1)
    errors.axhspan(-NORMAL_95, NORMAL_95, color=GREY, lw=0)
    for k, (label, colour, actual, mean, variance) in enumerate(sets):
        x, y, reach = actual[:, 0] / sd[0], mean[:, 0] / sd[0], NORMAL_95 * np.sqrt(variance[:, 0]) / sd[0]
        first.vlines(x, y - reach, y + reach, color=colour, lw=0.7)
        first.plot(x, y, "o", color=colour, ms=3, label=label)
        places = numbers + 0.36 * (k - (len(sets) - 1) / 2)
        skill.bar(
            places,
            100 * np.maximum(coefficient_scores(actual, mean, variance)["skill"], 0),
            0.36,
            color=colour,
        )
        errors.plot(
            np.tile(places, len(actual)),
            standardised(actual, mean, variance).ravel(),
            ".",
            color=colour,
            ms=3,
        )
    first.axline((0, 0), slope=1, color="grey", lw=0.6)
    first.set(
        title="First coefficient, with 95% intervals", xlabel="actual (ensemble sd)", ylabel="predicted"
    )
    first.legend(loc="upper left", handletextpad=0, borderaxespad=0)
    skill.set(title="Variance that each emulator predicts", xlabel="vector", ylabel="%", ylim=(0, 100))
    errors.set(title="Errors: 95% should be in the band", xlabel="vector", ylabel="error over predicted sd")
    for axes in (skill, errors):
        axes.set_xlim(0.4, len(numbers) + 0.6)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def sobol_figure(total: np.ndarray, skill: np.ndarray, names: list[str]) -> Figure:
    """`total` is (vectors, parameters). The most influential parameters are shown."""
    total = np.clip(np.where(skill[:, None] < LEAST_SKILL, 0, total)[:20], 0, 1)
    shown = np.sort(np.argsort(-total.max(0))[:20])
    size = (3.2 + 0.42 * max(len(total), 4), 0.9 + 0.24 * max(len(shown), 4))
    figure, (axes,) = panels(1, 1, size, (1.9, 0.2, 0.5, 0.35))
    axes.imshow(total[:, shown].T, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="none")
    for row, column in np.argwhere(total[:, shown].T >= 0.05):
        value = total[column, shown[row]]
        axes.text(
            column,
            row,
            f"{100 * value:.0f}",
            ha="center",
            va="center_baseline",
            size=8,
            color="white" if value > 0.55 else "black",
        )
    axes.set_yticks(range(len(shown)), [short(names[k]) for k in shown])
    axes.set_xticks(
        range(len(total)), [f"({k + 1})" if skill[k] < LEAST_SKILL else str(k + 1) for k in range(len(total))]
    )
    axes.set(title="Total Sobol index (%)", xlabel="vector")
    return figure
