"""Scalars with `match: false`: what they may be over the box, and over NROY space."""

from typing import NotRequired, TypedDict

import numpy as np

from nroy.config.fields import Field
from nroy.diagnostics.ranges import FittedMetric, read_metric_fit
from nroy.findings import Finding, about_field
from nroy.maths.space import Space
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder

# Judgements: enough for the ends of a 95% range to settle, and for a smooth histogram.
_POINTS = 10_000
_DRAWS = 50_000
_BINS = 40
_BEYOND = 3  # runs' worth of draws that may lie outside the runs' range, where two are expected


class Spread(TypedDict):
    """Over uniform settings, with the emulator's uncertainty."""

    median: float
    lower_95: float
    upper_95: float


class Histogram(TypedDict):
    edges: list[float]
    box: list[float]  # the share in each bin
    nroy: list[float] | None


class Prediction(TypedDict):
    units: str  # after any transform
    box: Spread  # by the first wave that predicts it, since later ones have runs in only part of the box
    nroy: Spread | None  # None if NROY space is empty
    observed: float | None
    skill: float  # the share of held-out runs' variance that this wave's emulator predicts
    histogram: Histogram
    label: NotRequired[str]


def predict_unmatched(
    folder: WaveFolder, fields: dict[str, Field], space: Space, nroy_points: np.ndarray, seed: int
) -> tuple[dict[str, Prediction], list[Finding]]:
    """The predictions, and those fields' findings. Maps are left to `nroy predict`."""
    predictions, warnings = {}, []
    for name in (name for name, field in fields.items() if field.kind == "predicted"):
        fitted = read_metric_fit(folder, name)
        warnings += about_field(name, fitted.reduced.details["warnings"])
        if len(fitted.maps.mean) > 1:
            continue
        rng, observations = np.random.default_rng([seed, 14]), fields[name].observations
        box = _draws(_earliest(folder, name, fitted), space.sample(seed, _POINTS), rng)
        nroy = _draws(fitted, nroy_points[:_POINTS], rng) if len(nroy_points) else None
        ends = [np.quantile(values, [0.005, 0.995]) for values in (box, nroy) if values is not None]
        edges, runs = np.linspace(np.min(ends), np.max(ends), _BINS + 1), fitted.calibrated()[1]
        observed = observations.given and not observations.is_range
        predictions[name] = Prediction(
            units=fitted.maps.units,
            box=_spread(box),
            nroy=None if nroy is None else _spread(nroy),
            observed=float(fitted.maps.observations[0]) if observed else None,
            skill=float(1 - np.mean((runs.actual - runs.mean) ** 2) / runs.actual.var()),
            histogram=Histogram(
                edges=edges.tolist(),
                box=_shares(box, edges),
                nroy=None if nroy is None else _shares(nroy, edges),
            ),
        )
        if label := fields[name].label:
            predictions[name]["label"] = label
    return predictions, warnings


def _earliest(folder: WaveFolder, name: str, own: FittedMetric) -> FittedMetric:
    """The first wave that predicts the metric in these units, since its runs span the whole box."""
    for wave in folder.earlier:
        if read_json(wave.summary).get("predictions", {}).get(name, {}).get("units") == own.maps.units:
            return read_metric_fit(wave, name)
    return own


def _draws(fitted: FittedMetric, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """What runs at these points might give, under the errors that the folds showed.

    Symmetric errors spill over a heap or a ceiling. Where draws for the held-out runs show that, all draws
    are moved by the map that takes those draws' quantiles to the runs'. Beyond its ends it only shifts them.
    """
    metric, runs = fitted.calibrated()

    def drawn(mean: np.ndarray, variance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        centre, scale = metric.warped(mean, variance)
        return (centre + scale * rng.standard_t(metric.freedom, (_DRAWS // len(mean), len(mean)))).ravel()

    draws = drawn(*fitted.matcher.predict(points), rng)
    tried = drawn(runs.mean, runs.variance, np.random.default_rng(0))
    real = np.sort(metric.origin + metric.slope * runs.actual[:, 0])
    if np.mean((tried < real[0]) | (tried > real[-1])) > _BEYOND / len(real):
        quantiles = np.quantile(tried, (np.arange(len(real)) + 0.5) / len(real))
        draws += np.interp(draws, quantiles, real - quantiles)
    return metric.warp.inverse(draws).clip(*fitted.limits)


def _spread(values: np.ndarray) -> Spread:
    lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975]).tolist()
    return Spread(median=median, lower_95=lower, upper_95=upper)


def _shares(values: np.ndarray, edges: np.ndarray) -> list[float]:
    return (np.histogram(values, edges)[0] / len(values)).tolist()
