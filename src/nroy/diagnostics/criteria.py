"""The two ways to rank settings, by RMSE or by likelihood. Each also says where the best one may lie."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Literal

import numpy as np

from nroy.diagnostics.rmse import FieldRmse
from nroy.maths.matching.matchers import WaveMatcher
from nroy.maths.space import Space
from nroy.maths.tuning.search import Aim, Function, Search

_FLAT_SD = math.sqrt(1 / 12)  # of a parameter that is uniform over its range
_NEGLIGIBLE = 0.01  # of a log likelihood; a judgement
_SMALLEST_DOUBT = 1e-6  # of a ratio, so that exact emulators still give a density

Searcher = Callable[[list[Function], np.ndarray, Function], Search]  # given terms, a pool and a pull


class Ranking(ABC):
    """A run's *misfit* is the number that the criterion ranks it by; lower is better."""

    by: Literal["rmse", "likelihood"]

    def __init__(self, fields: Mapping[str, FieldRmse], space: Space, cautious: bool) -> None:
        self.fields, self.space, self.cautious = fields, space, cautious
        self.used = {name: field for name, field in fields.items() if field.weight}

    @abstractmethod
    def log_density(self, points: np.ndarray) -> np.ndarray:
        """How well each point may be the best setting, for all that the emulators can tell."""

    @abstractmethod
    def forecast(self, point: np.ndarray) -> tuple[float, float]:
        """The misfit that a run there is expected to have, and its standard deviation."""

    @abstractmethod
    def of_run(self, run: str) -> float: ...

    @abstractmethod
    def gain(self, best: np.ndarray, draws: np.ndarray) -> float:
        """The share of the best setting's error that perfect emulators would be expected to remove."""

    @cached_property
    def runs(self) -> dict[str, float]:
        """The real misfit of each run that trains or validates every field."""
        first, *others = (field.runs_in_sigmas for field in self.used.values())
        return {run: self.of_run(run) for run in first if all(run in each for each in others)}

    @cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Means and sds. Caution puts a normal in place of a flat prior, so that a limit has to be earned."""
        mean, sd = self.space.prior
        ordered = np.array([name not in self.space.categories for name in self.space.names])
        return mean, np.where(np.isinf(sd) & ordered & self.cautious, _FLAT_SD, sd)

    def pull(self, points: np.ndarray) -> np.ndarray:
        """Minus the log of that prior."""
        mean, sd = self.prior
        return np.sum(((points - mean) / sd) ** 2, axis=1) / 2

    def chance(self, points: np.ndarray) -> np.ndarray:
        """The log of the chance of meeting every range."""
        ranges = (field for field in self.used.values() if field.is_range)
        return -sum((field.matcher.deviance(points) / 2 for field in ranges), np.zeros(len(points)))


class ByRmse(Ranking):
    """The weighted mean over fields of RMSE, each over its reference.

    Its density is exp(-ratio / T). If the emulators' doubt about the ratio is s, their doubt about one of
    its d slopes is about s sqrt(12 / d). With T = s / sqrt(d), the pull at the end of a range is 1.7 times
    that: a parameter goes to a limit only for a slope that is there with 95% confidence.
    """

    by = "rmse"

    def __init__(
        self, fields: Mapping[str, FieldRmse], space: Space, cautious: bool, pool: np.ndarray
    ) -> None:
        super().__init__(fields, space, cautious)
        self.weights = np.array([field.weight for field in fields.values()], dtype=float)
        self.mean = Aim(self.weights)
        self._shares = {name: f.weight / self.weights.sum() / f.reference for name, f in self.used.items()}
        doubts = [share * fields[name].doubt(pool) for name, share in self._shares.items()]
        doubt = max(float(np.median(np.linalg.norm(doubts, axis=0))), _SMALLEST_DOUBT)
        self.temperature = doubt / math.sqrt(len(space))

    def terms(self) -> list[Function]:
        """Each field's ratio, whatever its weight."""

        def ratio(field: FieldRmse) -> Function:
            return lambda points: field.expected(points) / field.reference

        return [ratio(field) for field in self.fields.values()]

    def rmse(self, point: np.ndarray) -> dict[str, float]:
        return {name: float(field.expected(point[None])[0]) for name, field in self.fields.items()}

    def ratio(self, rmse: Mapping[str, float]) -> float:
        return float(sum(share * rmse[name] for name, share in self._shares.items()))

    def scaled_pull(self, points: np.ndarray) -> np.ndarray:
        return self.temperature * self.pull(points)

    def _observed(self, points: np.ndarray) -> np.ndarray:
        """The part of the ratio that comes from fields with observed values."""
        parts = (self._shares[name] * f.expected(points) for name, f in self.used.items() if not f.is_range)
        return sum(parts, np.zeros(len(points)))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self.space.log_prior(points) + self.chance(points) - self._observed(points) / self.temperature

    def forecast(self, point: np.ndarray) -> tuple[float, float]:
        sds = [share * self.fields[name].sd(point[None])[0] for name, share in self._shares.items()]
        return self.ratio(self.rmse(point)), math.hypot(*sds)

    def of_run(self, run: str) -> float:
        return self.ratio({name: field.runs[run] for name, field in self.used.items()})

    def gain(self, best: np.ndarray, draws: np.ndarray) -> float:
        """If a draw is the true best, the chosen setting is about as much worse as the draw now seems."""
        least, missed = self._observed(best[None])[0], -math.expm1(self.chance(best[None])[0])
        return max(missed, float(1 - least / self._observed(draws).mean()) if least else 0.0)


class ByLikelihood(Ranking):
    """The posterior under the stated errors. A misfit is a root mean square over all cells, in sigmas."""

    by = "likelihood"

    def __init__(
        self, fields: Mapping[str, FieldRmse], space: Space, cautious: bool, wave: WaveMatcher
    ) -> None:
        super().__init__(fields, space, cautious)
        self._powers = {name: field.weight * wave.power(name) for name, field in self.used.items()}
        self._cells = sum(power * fields[name].cells for name, power in self._powers.items()) or 1.0

    def log_density(self, points: np.ndarray) -> np.ndarray:
        deviances = (
            power * self.fields[name].matcher.deviance(points) for name, power in self._powers.items()
        )
        return self.space.log_prior(points) - sum(deviances) / 2

    def cost_near(self, point: np.ndarray) -> Function:
        """Half the expected squared misfit, with the weights that the emulators' variances have at `point`.

        The density itself would prize a setting for being unknown, since a large variance excuses any misfit.
        """
        costs = [(power, self.fields[name].cost_near(point)) for name, power in self._powers.items()]
        return lambda points: sum((power * cost(points) for power, cost in costs), np.zeros(len(points)))

    def best(self, search: Searcher, draws: np.ndarray) -> np.ndarray:
        """The weights are taken at the likeliest draw, and then once more at the minimum."""
        point, whole = draws[np.argmax(self.log_density(draws))], Aim(np.ones(1))
        for _ in range(2):
            found = search([self.cost_near(point)], np.vstack([draws, point]), self.pull)
            found.descend(whole)
            point = found.lowest(whole, _NEGLIGIBLE)
        return point

    def forecast(self, point: np.ndarray) -> tuple[float, float]:
        parts = np.array([self.fields[name].in_sigmas(point[None])[:, 0] for name in self._powers])
        powers = np.array(list(self._powers.values()))
        misfit = math.sqrt(powers @ parts[:, 0] ** 2 / self._cells)
        return misfit, float(
            np.linalg.norm(powers * parts.prod(1)) / (self._cells * misfit)
        ) if misfit else 0.0

    def of_run(self, run: str) -> float:
        squares = (power * self.fields[name].runs_in_sigmas[run] ** 2 for name, power in self._powers.items())
        return math.sqrt(sum(squares) / self._cells)

    def gain(self, best: np.ndarray, draws: np.ndarray) -> float:
        """In each direction that the draws vary in, the errors leave 1 and the emulators add their doubt."""
        floor = added = 0.0
        for name, power in self._powers.items():
            if not self.fields[name].is_range:
                spread, doubt, lasting = self.fields[name].variances_in_sigmas(draws)
                say = power * spread / (1 + doubt + lasting)
                floor, added = floor + say.sum(), added + say @ doubt
        missed = -math.expm1(self.chance(best[None])[0])
        return max(missed, 1 - math.sqrt(floor / (floor + added)) if floor else 0.0)
