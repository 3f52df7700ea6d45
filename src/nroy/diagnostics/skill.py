"""How much of a field is weather, how much of the rest its emulators predict, and what would help them."""

from typing import TYPE_CHECKING, Literal, TypedDict

import numpy as np

from nroy.maths.covariance.learning import replicate_groups, weather_in
from nroy.storage.basis_file import Reduced
from nroy.storage.data_file import Data

if TYPE_CHECKING:  # the basis job measures the weather, and should not wait for Numba
    from nroy.maths.emulators.folds import Fit

# Judgements.
ALL_WEATHER = 0.95  # above this share, skill against the rest is a ratio of two errors of estimation
_SMALL_MISS = 0.5  # of the error's sd; removing such a miss would narrow a verdict by a tenth
_NEARLY_EXACT = 0.99  # R2, for a range, which has no error to set the miss beside

Help = Literal["more_runs", "longer_runs", "neither"]


class Weather(TypedDict):
    """What replicates show. It needs no error term."""

    share: float  # of the training runs' variance, weighted by area
    sd: float  # of one run: root mean square over the area, in the field's units
    rmse_sd: float  # of one run's RMSE against the observations
    freedom: int  # of these estimates: the replicates, less one for each of their settings
    replicates: list[list[str]]  # the ids of the runs of each such setting


class Skill(TypedDict):
    r2: float  # of held-out runs, weighted by area
    of_predictable: float | None  # R2 over the share that is not weather; None if that is unknown or tiny
    helps: Help


def measure_weather(data: Data, variance: float) -> Weather | None:
    """None without replicates. `variance` is the training runs' mean over the area, on the emulated scale."""
    if not (groups := replicate_groups(data.inputs)):
        return None
    rows, area = np.concatenate(groups), data.layout.area
    rmse = np.zeros((len(data.runs), 1))
    rmse[rows, 0] = np.sqrt([area @ (data.runs[row] - data.observations) ** 2 for row in rows])
    plain, emulated = (
        np.mean(weather_in(runs, groups) ** 2 @ area) for runs in (data.runs, data.warp(data.runs))
    )
    return Weather(
        share=float(emulated / max(variance, emulated)),
        sd=float(np.sqrt(plain)),
        rmse_sd=float(np.sqrt(np.mean(weather_in(rmse, groups) ** 2))),
        freedom=len(rows) - len(groups),
        replicates=[data.ids[each].tolist() for each in groups],
    )


def measure_skill(reduced: Reduced, fit: "Fit", ranged: bool) -> Skill:
    """`ranged` says that the field is judged as a range, so that its error may be only nominal."""
    # Formats 1 and 2 stored no weighted products, and their cells count alike.
    products = reduced.whitened.plain if reduced.by_area is None else reduced.by_area
    misses = _held_out_misses(fit)
    r2 = float(1 - np.mean(np.sum(misses @ products * misses, axis=1)) / products.diagonal().mean())
    weather: Weather | None = reduced.details.get("weather")
    share = weather["share"] if weather else 0.0
    # In whitened coordinates the error is 1 in every direction, so the worst direction decides.
    worst = np.linalg.norm(misses @ reduced.whitened.runs, 2) / np.sqrt(len(misses))
    helps: Help = "more_runs"
    if r2 >= _NEARLY_EXACT if ranged else worst < _SMALL_MISS:
        helps = "neither"
    elif weather and misses_are_weather(r2, share):
        helps = "longer_runs"
    known = weather is not None and share <= ALL_WEATHER
    return Skill(r2=r2, of_predictable=min(r2 / (1 - share), 1.0) if known else None, helps=helps)


def misses_are_weather(r2: float, share: float) -> bool:
    """Whether weather, with this share of the variance, is most of what the emulators miss."""
    return share > min((1 - r2) / 2, ALL_WEATHER)


def _held_out_misses(fit: "Fit") -> np.ndarray:
    """Each held-out run less its fold's prediction, as weights on the runs, so that no map is needed."""
    runs, misses = np.eye(len(fit.emulators.x)), []
    for fold, (mean, _) in zip(fit.folds, fit.held_out, strict=True):
        others = np.delete(runs, fold.held, axis=0)
        centre = others.mean(0)
        vectors = fold.basis.weights[:, : fold.basis.q].T @ (others - centre)
        misses.append(runs[fold.held] - centre - mean @ vectors)
    return np.concatenate(misses)
