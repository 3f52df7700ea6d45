"""Where a best setting may lie: not ruled out, among the runs, within the constraints, clear of crashes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nroy.maths.coverage import Coverage
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.posterior import Tempering
from nroy.maths.space import Space, Value
from nroy.maths.tuning.search import Aim, Function, Search

LEVEL = 0.9  # of the intervals
WIDER = 0.5  # the density's power for exploiting rows, so that they surround the best setting
_DRAWS = 600  # each end of an interval then has 30 beyond it
_EFFORT = 6e7  # sweeps times the cost of a point. It binds only with dozens of fields of hundreds of runs
_EDGE = 1e-12  # how far inside the cube a draw is kept while it moves, since some moves are in logit(x)
_FEWEST_SWEEPS = 5  # one of each kind of move


@dataclass(frozen=True)
class Draws:
    """Points of the unit cube that follow a criterion's density, and that density to the power WIDER."""

    likely: np.ndarray
    wider: np.ndarray


@dataclass(frozen=True)
class Region:
    """A wave passes whatever it has no runs for, so NROY space alone would not do."""

    campaign: Campaign
    coverage: Coverage
    space: Space
    crashes: Function | None = None  # masks the points where a run is likely to fail
    safe: np.ndarray | None = None  # (2, d): bounds that leave out an end of a range where runs fail

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Crashes aside, since they say nothing of where the truth is."""
        return self.campaign.keeps(points) & self.coverage.reaches(points) & self.space.allows(points)

    def pool(self, uniform: np.ndarray) -> np.ndarray:
        """Uniform points of the campaign's space, brought into the region as far as they can be."""
        if self.coverage.whole:
            return uniform
        moved = self.coverage.nearest(uniform)
        choices = (moved[self.holds(moved)], moved[self.space.allows(moved)], uniform)
        return next(points for points in choices if len(points))

    def search(
        self, terms: Sequence[Function], pool: np.ndarray, pull: Function, score: Function | None = None
    ) -> Search:
        """From these points, and from the default if it is in the region. `score` narrows the region."""
        default = self.space.default_point()
        if score is None and default is not None and self.holds(default[None])[0]:
            pool = np.vstack([pool, default])
        if self.crashes and not (likely := self.crashes(pool)).all():
            pool = pool[~likely]
        bounds = None if self.coverage.whole else self.coverage.bounds
        if self.safe is not None:
            lower, upper = np.clip(bounds or self.safe, *self.safe)
            bounds = lower, upper
        return Search(terms, score or self._score, self.space, pool, self._avoided, pull, bounds)

    def _score(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.space.allows(points), self.campaign.score(points), np.inf)

    def _avoided(self, points: np.ndarray) -> np.ndarray:
        unreached = ~self.coverage.reaches(points)
        return unreached | self.crashes(points) if self.crashes else unreached

    def least(self, function: Function, good: np.ndarray, poorness: Function) -> np.ndarray:
        """Where it is least, among points whose `poorness` is below 1, as that of the `good` ones is."""
        values, aim = function(good), Aim(np.ones(1))
        centre, spread = values.mean(), 10 * values.std() or 1.0

        def positive(points: np.ndarray) -> np.ndarray:  # as an aim's terms must be
            return np.exp(np.clip((function(points) - centre) / spread, -50, 50))

        def score(points: np.ndarray) -> np.ndarray:
            return np.maximum(self._score(points), poorness(points))

        search = self.search([positive], good, lambda points: np.zeros(len(points)), score)
        search.descend(aim)
        return search.lowest(aim)

    def draws(self, log_density: Function, pool: np.ndarray, cost: float, seed: int) -> Draws:
        """From a uniform `pool`. `cost` is that of one point's density, in the units of `Comparison.cost`."""
        sweeps = int(np.clip(_EFFORT / cost, _FEWEST_SWEEPS, 10 + 2 * len(self.space)))
        inside = pool.clip(_EDGE, 1 - _EDGE)
        tempering, found = Tempering(log_density, inside, np.random.default_rng([seed, 21]), self.holds), []
        for power in (WIDER, 1.0):
            tempering.raise_to(power, _DRAWS, max(sweeps // 2, _FEWEST_SWEEPS), sweeps)
            points = tempering.population.points
            found.append(
                self.space.snap(np.where((points <= _EDGE) | (points >= 1 - _EDGE), points.round(), points))
            )
        return Draws(wider=found[0], likely=found[1])

    def intervals(self, draws: np.ndarray, best: np.ndarray) -> dict[str, list[Value]]:
        """In users' units. Each goes on to the `best` setting, and to an end that the runs stop short of."""
        space, ends = self.space, np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
        ends = np.array([np.minimum(ends[0], best), np.maximum(ends[1], best)])
        if not self.coverage.whole:
            ends = np.where(np.isfinite(self.coverage.bounds), [[0.0], [1.0]], ends)
        intervals = {
            name: [space.value(name, each) for each in both]
            for name, both in zip(space.names, space.from_unit(ends).T, strict=True)
        }
        for name, shares in space.category_shares(space.from_unit(draws)).items():
            order = sorted(space.categories[name], key=lambda value: -shares[str(value)])
            count = np.searchsorted(np.cumsum([shares[str(value)] for value in order]), LEVEL) + 1
            intervals[name] = order[:count] + [
                value for value in order[count:] if value in self.coverage.untried.get(name, ())
            ]
        return intervals
