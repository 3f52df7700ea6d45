"""Every figure of a wave by name, with its caption. The page and `Study.plot` both draw from here."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nroy.errors import NroyError, listing
from nroy.report import emulator_figures, metric_figures, space_figures
from nroy.report.drawing import DIM, GREY, INK, MARKS, ORANGE, SKY, line, symbol
from nroy.report.emulator_figures import Trial
from nroy.report.field_figures import Line, Panel, error_band, field_figure, limits_of, lines_figure
from nroy.report.metric_figures import Strip, Tradeoff
from nroy.report.results import VECTORS_SHOWN, Output, Wave
from nroy.report.verdict import misfit_name
from nroy.report.views import View
from nroy.report.wording import percent, sentences, with_units
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder, escaped
from nroy.storage.netcdf import read_record

Captioned = tuple[Figure, str]
Key = tuple[str, str | None]  # the kind of figure, and its field if it has one
_MOST_TRADEOFFS = 3  # one row


@dataclass(frozen=True)
class Drawing:
    name: str  # of its file, without the ending
    draw: Callable[[], Captioned]


def catalogue(wave: Wave) -> dict[Key, Drawing]:
    """The figures that this wave has. None is drawn yet."""
    whole: dict[str, tuple[object, Callable[[Wave], Captioned]]] = {
        "tradeoffs": (_opposed_fields(wave), _tradeoffs),
        "metrics": (True, _metrics),
        "pairs": (_has_pairs(wave), _pairs),
        "failures": (wave.summary.get("failures"), _failures),
        "metrics_validation": (any(each.is_scalar for each in wave.everything), _metrics_validation),
        "progress": (wave.progress, _progress),
        "campaign": (len(wave.campaign) > 1, _campaign),
    }
    found: dict[Key, Callable[[], Captioned]] = {
        (kind, None): partial(draw, wave) for kind, (wanted, draw) in whole.items() if wanted
    }
    for output in wave.gridded:
        for kind, sliced in ({"best": _best, "match": _match} if wave.best else {"match": _match}).items():
            found[kind, output.name] = partial(_worst_slices, sliced, wave, output)
            if len(output.views) > 1:
                found[f"{kind}_others", output.name] = partial(_other_slices, sliced, wave, output)
        for kind, single in (("validation", _validation), ("truncation", _truncation), ("vectors", _vectors)):
            found[kind, output.name] = partial(single, output)
    drawings: dict[Key, Drawing] = {}
    for (kind, field), draw in found.items():
        name = kind if field is None else f"{field}_{kind}"
        while any(name == each.name for each in drawings.values()):  # as for a field named `metrics`
            name += "_"
        drawings[kind, field] = Drawing(name, draw)
    return drawings


def figure_names(folder: WaveFolder) -> list[str]:
    """Those of the files in figures/, without their ending."""
    return [escaped(each.name) for each in catalogue(Wave(folder)).values()]


def draw_figure(folder: WaveFolder, name: str) -> Figure:
    """A figure of the report by the name of its file, drawn afresh from the stored results."""
    drawings = [*catalogue(wave := Wave(folder)).values(), *_extras(wave)]
    for each in drawings:
        if {name, name.removesuffix(".png")} & {each.name, escaped(each.name)}:
            return each.draw()[0]
    names = listing((escaped(each.name) for each in drawings), 40)
    raise NroyError(f"Wave {folder.wave} has no figure '{name}'. Its figures are {names}.")


def _extras(wave: Wave) -> list[Drawing]:
    """Figures of `posterior` and `compare`, which have folders of their own, as far as they were made."""
    folder, found = wave.folder, []

    def marginals() -> Captioned:
        draws, best = (
            read_record(folder.file("posterior.nc")),
            read_json(folder.file("posterior.json"))["best"],
        )
        marks = {"most likely": wave.space.row(best)}
        marks |= {kind: values for kind, values in wave.settings.items() if kind == "truth"}
        return space_figures.marginals_figure(wave.space, draws["parameters"], _samples(wave).kept, marks), ""

    def projections(name: str, results: list[dict[str, Any]]) -> Captioned:
        return emulator_figures.projections_figure(name, results), ""

    if Path(folder.file("posterior", "marginals.png")).exists():
        found.append(Drawing("marginals", marginals))
    if Path(path := folder.file("compare.json")).exists():
        for name, each in read_json(path)["fields"].items():
            found.append(Drawing(f"{name}_projections", partial(projections, name, each["projections"])))
    return found


_Sliced = Callable[[Wave, Output, View], Captioned]


def _worst_slices(draw: _Sliced, wave: Wave, output: Output) -> Captioned:
    figure, caption = draw(wave, output, output.views[0])
    if len(output.views) > 1:
        caption += f" Of {len(output.view.labels)} slices, these are furthest from the observations."
    return figure, caption


def _other_slices(draw: _Sliced, wave: Wave, output: Output) -> Captioned:
    return draw(wave, output, output.views[1])[0], "On the same scales."


def _best(wave: Wave, output: Output, view: View) -> Captioned:
    """The bias at the best setting, beside the default's or else the ensemble mean's."""
    maps, default, units = output.maps, wave.points.get("default"), output.units
    rival = "Ensemble mean" if default is None else "Default"
    before = (maps.mean if default is None else output.predict(default)) - maps.observations
    after = output.predict(wave.points["best"]) - maps.observations
    caption = "Bias is the model less the observations, as emulated."
    if view.is_line:
        zero = np.zeros_like(after)
        lines = [
            error_band(zero, maps.error_sd),
            Line("", zero, line(DIM, 0.5)),
            Line(rival.lower(), before, line(INK, dashed=True)),
            Line("best", after, line(ORANGE, 2)),
        ]
        return lines_figure(with_units(f"{output.label}: bias", units), view, lines), caption
    both, change = limits_of(before, after, signed=True), limits_of(after - before, signed=True)
    panels = [
        Panel(f"{rival}: bias", before, units, True, both),
        Panel("Best: bias", after, units, True, both),
        Panel(f"Best less {rival.lower()}", after - before, units, True, change),
    ]
    if view.kind == "map" and len(output.view.labels) == 1:
        gain = abs(after) - abs(before)
        panels.append(Panel("Change in the bias's size: blue is better", gain, units, True, change))
    return field_figure(output.label, view, panels), f"{caption} The difference has a scale of its own."


def _match(wave: Wave, output: Output, view: View) -> Captioned:
    """The observations against the ensemble. A panel that would say nothing is left out."""
    maps, units = output.maps, output.units
    if view.is_line:
        lines = [
            error_band(maps.observations, maps.error_sd),
            Line("runs", output.runs.sample, line(GREY, 0.5)),
            Line("the model's reach", output.reach, line(SKY, 1, dashed=True)),
            Line("observed", maps.observations, line(INK, 2)),
        ]
        if wave.best:
            lines.append(Line("best", output.predict(wave.points["best"]), line(ORANGE)))
        caption = f"{len(output.runs.sample)} runs over the observations."
        return lines_figure(output.title, view, lines), caption
    bias = maps.mean - maps.observations
    signed, (low, high) = limits_of(bias, signed=True), limits_of(maps.observations)
    about_zero = bool(min(-low, high) > 0.2 * max(-low, high))  # as a wind is
    panels = [
        Panel("Observations", maps.observations, units, about_zero),
        Panel("Ensemble mean: bias", bias, units, True, signed),
    ]
    caption = "Bias is the model less the observations."
    if output.out_of_reach is not None:
        panels.append(Panel("Out of reach", output.out_of_reach, units, True, signed))
        caption += " Out of reach is the bias that is left in each cell at the setting that suits it best."
    sigma = maps.discrepancy.sigma if maps.discrepancy else maps.error_sd
    if not np.allclose(sigma, sigma[0], rtol=1e-9, atol=0):
        title = "Learnt discrepancy: sigma" if maps.discrepancy else "Stated error: sigma"
        panels.append(Panel(title, sigma, units, limits=(0, limits_of(sigma)[1])))
    if len(panels) == 3 and view.kind == "map" and len(output.view.labels) == 1:
        panels.append(Panel("From the lowest run to the highest", output.runs.high - output.runs.low, units))
    if not maps.layout.mask.all():
        caption += " Grey cells are not used."
    return field_figure(output.label, view, panels), caption


def _trials(output: Output) -> list[Trial]:
    emulators, points = output.emulators, output.reduced.validation_x
    trials = [Trial(emulators.y, *output.left_out)]
    if len(points):
        trials.append(Trial(np.array(output.checks["validation_coefficients"]), *emulators.predict(points)))
    return trials


def _validation(output: Output) -> Captioned:
    leading = [Trial(*(part[:, :VECTORS_SHOWN] for part in vars(each).values())) for each in _trials(output)]
    caption = "The emulators, tried on runs that they were not given."
    if (vectors := output.about["vectors"]) > VECTORS_SHOWN:
        caption += f" These are the first {VECTORS_SHOWN} of {vectors} vectors."
    return emulator_figures.validation_figure(output.label, leading), caption


def _metrics_validation(wave: Wave) -> Captioned:
    """Each metric's one coefficient, put back in its own units."""
    metrics = {}
    for output in wave.everything:
        if output.is_scalar:
            centre, slope = output.maps.mean[0], output.maps.vectors[0, 0]
            title = f"{output.label}, on an arcsinh scale" if output.maps.warp else output.title
            metrics[f"{title} [{output.name}]" if title in metrics else title] = [
                Trial(centre + slope * each.actual, centre + slope * each.mean, slope**2 * each.variance)
                for each in _trials(output)
            ]
    caption = "Each run predicted from the others, with its 95% interval, which should cross the diagonal."
    if any(len(each) > 1 for each in metrics.values()):
        caption += " Validation runs are orange."
    return emulator_figures.metrics_validation_figure(metrics), caption


def _truncation(output: Output) -> Captioned:
    return (
        emulator_figures.truncation_figure(output.label, output.reduced, output.about),
        "More vectors come closer to the observations, but the later ones are harder to emulate. Rotation"
        " puts what matters for the match first.",
    )


def _vectors(output: Output) -> Captioned:
    """For one slice only: that in which most is missed."""
    maps, basis = output.maps, output.reduced.basis
    view = output.view.only(output.view.ranked((maps.residual / maps.error_sd) ** 2)[:1])
    shares = basis.spread / basis.spread.sum()
    panels = [
        Panel(
            f"Vector {k + 1}{', rotated' if k < basis.rotated else ''}: {percent(shares[k])} of variance",
            vector * np.sqrt(basis.spread[k]),
            output.units,
            True,
        )
        for k, vector in enumerate(maps.vectors[: 1 if view.is_line else 3])
    ]
    panels.append(Panel("What no vector reaches", maps.residual / maps.error_sd, "sigmas", True))
    return field_figure(output.label, view, panels), sentences(
        "The leading patterns, each at its typical strength in the ensemble, and the part of the observations"
        " that all of them miss.",
        f"Shown for {view.labels[0]}, where that is largest." if view.labels[0] else None,
    )


def _metrics(wave: Wave) -> Captioned:
    """Every output on one sheet."""
    strips = [_strip(wave, output) for output in wave.outputs.values()]
    strips += [_unmatched_strip(wave, output) for output in wave.unmatched.values()]
    observed = any(output.is_scalar and not output.range for output in wave.outputs.values())
    return metric_figures.metrics_figure(strips, wave.folder.wave), sentences(
        "Each dot is a run.",
        "An observed number's target is ±2 sigma." if observed else None,
        "A field is summed up by its RMSE." if wave.gridded else None,
        "Any cross at an edge is a run beyond it.",
    )


def _rmse_title(output: Output) -> str:
    return with_units(f"{output.label}: RMSE", output.units)


def _strip(wave: Wave, output: Output) -> Strip:
    """A metric's values, or a field's RMSEs, in each wave that matched it."""
    own = {
        each.folder.wave: each.outputs[output.name] for each in wave.campaign if output.name in each.outputs
    }
    if not output.is_scalar:
        best = wave.best["fields"][output.name] if wave.best else None
        settings = {"default": best["default_rmse"]} if best and "default_rmse" in best else {}
        limit = (output.about.get("rmse") or {}).get("at_most")
        return Strip(
            _rmse_title(output),
            {k: np.array(list(each.runs.rmse.values())) for k, each in own.items()},
            target=None if limit is None else (-np.inf, limit),
            settings=settings | {"best": best["rmse"]} if best else {},
        )
    runs = {k: each.runs.sample[:, 0] for k, each in own.items() if each.is_scalar}
    settings = {kind: output.value(point)[1] for kind, point in wave.points.items() if kind != "truth"}
    if output.range:
        return Strip(output.title, runs, target=output.range, settings=settings)
    observed, reach = output.maps.observations[0], 2 * output.maps.error_sd[0]
    return Strip(output.title, runs, observed, (observed - reach, observed + reach), settings=settings)


def _unmatched_strip(wave: Wave, output: Output) -> Strip:
    """With its range over what is left, in place of a target."""
    about = wave.summary["predictions"][output.name]
    runs = {
        each.folder.wave: each.unmatched[output.name].runs.sample[:, 0]
        for each in wave.campaign
        if output.name in each.unmatched
    }
    left = (about["nroy"]["lower_95"], about["nroy"]["upper_95"]) if about["nroy"] else None
    return Strip(f"{output.title}, not matched", runs, about["observed"], predicted=left)


def _opposed_fields(wave: Wave) -> list[list[str]]:
    """A range has no RMSE to draw."""
    pairs = [each["fields"] for each in wave.opposed]
    return [names for names in pairs if not any(wave.outputs[name].range for name in names)]


def _tradeoffs(wave: Wave) -> Captioned:
    """For the most opposed pairs."""
    best, pairs = wave.best, []
    assert best
    for a, b in _opposed_fields(wave)[:_MOST_TRADEOFFS]:
        first, second = wave.outputs[a], wave.outputs[b]
        x, y, across, up = best["fields"][a], best["fields"][b], first.runs.rmse, second.runs.rmse
        settings = {"default": (x["default_rmse"], y["default_rmse"])} if "default_rmse" in x else {}
        pairs.append(
            Tradeoff(
                (_rmse_title(first), _rmse_title(second)),
                np.array([(across[run], up[run]) for run in across if run in up]).reshape(-1, 2),
                {each["label"]: (each["rmse"][a], each["rmse"][b]) for each in wave.candidates[1:]},
                settings | {"best": (x["rmse"], y["rmse"])},
            )
        )
    caption = "Real RMSEs of the better runs, and expected ones of the candidates. Lower left is better."
    return metric_figures.tradeoffs_figure(pairs), caption


def _samples(wave: Wave) -> space_figures.Samples:
    record = read_record(wave.folder.samples)
    likely = record.get("likely_parameters")  # not before format 3
    return space_figures.Samples(record["nroy_parameters"], record["view"], record["lowest_score"], likely)


def _has_pairs(wave: Wave) -> bool:
    return wave.summary["status"] == "ok" or bool(np.isfinite(_samples(wave).lowest).any())


def _pairs(wave: Wave) -> Captioned:
    """Of the parameters that say most. Its caption must not promise that yellow is best."""
    space, samples = wave.space, _samples(wave)
    shown = sorted(_most_constrained(wave, samples.kept)[: space_figures.MOST_PARAMETERS])
    marks = {kind: (values, MARKS[kind]) for kind, values in wave.settings.items()}
    if not len(samples.kept):
        marks["closest to a match"] = space.row(wave.summary["closest"]["parameters"]), symbol(INK, 10, "x")
        caption = "Yellow has the lowest scores, but all of it is ruled out."
    elif len(space) == 1:
        caption = "The histogram of what is left."
    else:
        caption = (
            "Below the diagonal, darker blue holds more of what is left, and on it is each parameter's"
            " histogram. Above it is the lowest score: yellow is the hardest to rule out. In grey, no setting"
            " was kept."
        )
        caption = sentences(caption, _why_best_is_elsewhere(wave))
        if samples.likely is not None:
            caption += " The amber dots are drawn by the criterion that chose it."
    if len(shown) < len(space):
        chosen = "constrained" if len(samples.kept) else "influential"
        caption += f" These are the {len(shown)} most {chosen} parameters."
    if np.ptp(samples.view, axis=0).min() < 1:
        caption += " The axes are zoomed in on what is left."
    return space_figures.pairs_figure(space, shown, samples, marks), caption


def _why_best_is_elsewhere(wave: Wave) -> str | None:
    if not wave.best:
        return None
    if wave.best.get("by") == "likelihood":
        return "The best setting need not lie in yellow: a score is also low where the emulators are unsure."
    return (
        "The best setting need not lie in yellow: it has the least RMSE, whereas a score forgives whatever"
        " the errors or the emulators' doubt can explain."
    )


def _most_constrained(wave: Wave, kept: np.ndarray) -> list[int]:
    """In turn, the one that has lost most variance alone, and given the others, so that ridges count too."""
    if len(kept) <= 2 * len(wave.space):
        return np.argsort(-wave.influence, kind="stable").tolist()
    before = wave.space.snap(np.outer(np.arange(0.5, 1000) / 1000, np.ones(len(wave.space)))).var(0)
    covariance = np.atleast_2d(np.cov(wave.space.to_unit(kept).T)) + 1e-12 * np.eye(len(before))
    losses = np.array([before / np.diag(covariance), before * np.diag(np.linalg.inv(covariance))])
    return list(dict.fromkeys(np.argsort(-losses, kind="stable").T.ravel().tolist()))


def _failures(wave: Wave) -> Captioned:
    worked, failed, shown = wave.failures
    values = np.concatenate([worked, failed])
    figure = space_figures.failures_figure(wave.space, shown, values, np.arange(len(values)) >= len(worked))
    return figure, "In the parameters that best tell failed runs from the others."


def _progress(wave: Wave) -> Captioned:
    figure = metric_figures.progress_figure(wave.progress, misfit_name(wave.summary))
    return figure, "What the runs have bought. Lower is better, and a bar is one standard deviation or error."


def _campaign(wave: Wave) -> Captioned:
    summaries = {f"wave {each.folder.wave}": each.summary for each in wave.campaign}
    return (
        space_figures.side_by_side_figure(wave.space, summaries),
        "The space left, and each parameter's range, wave by wave. Under Outputs are the runs of each wave.",
    )
