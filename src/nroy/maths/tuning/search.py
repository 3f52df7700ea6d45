"""The setting with the lowest mean of several functions, among those whose score is below 1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from nroy.maths.sampling.design import maximin_subset
from nroy.maths.space import Space

Function = Callable[[np.ndarray], np.ndarray]  # of (points, d) in the unit cube

# Judgements.
_ITERATIONS = 60
_STEP = 1e-4  # for slopes, as a share of the region's extent
_VALUES = 64  # of an integer, tried at once
_NEGLIGIBLE = 5e-4  # of an aim's value
_INSIDE = 0.999  # the score aimed at on the region's edge, which the optimiser overshoots a little
_MARGIN = 1e-6  # the same for a constraint


@dataclass(frozen=True)
class Aim:
    """A weighted power mean. A high power stands for the largest term, and stays smooth."""

    weights: np.ndarray
    power: float = 1.0

    def __call__(self, terms: np.ndarray) -> np.ndarray:
        used = self.weights > 0
        largest = np.maximum(terms[:, used].max(1), np.finfo(float).tiny)
        shares = (terms[:, used] / largest[:, None]) ** self.power
        return largest * (shares @ self.weights[used] / self.weights.sum()) ** (1 / self.power)


class Search:
    """Starts from `pool`, points of the region. What one search finds, the next may start from.

    `avoided` masks points that are not to be chosen. It is called seldom, and need not be smooth.
    `pull` is added to every aim. `bounds` narrow the cube, as where a wave has runs in only part of it.
    """

    def __init__(
        self,
        terms: Sequence[Function],
        score: Function,
        space: Space,
        pool: np.ndarray,
        avoided: Function | None = None,
        pull: Function = lambda points: np.zeros(len(points)),
        bounds: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self._functions, self._score, self._space, self._avoided = terms, score, space, avoided
        self._pull, self._bounds = pull, np.clip(bounds or np.outer([0, 1], np.ones(len(space))), 0, 1)
        self.pool = space.snap(pool)
        self.terms = self.terms_at(self.pool)
        self._extent = np.maximum(np.ptp(pool, axis=0), 1e-9) if len(pool) > 1 else np.ones(len(space))
        middle = space.setting(space.from_unit(np.median(pool, axis=0)))
        self._home = space.to_unit(space.row(middle | space.default_setting))
        self._edge = max(_INSIDE, (1 + float(score(self.pool[:64]).min())) / 2)

    def terms_at(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([function(points) for function in self._functions])

    def _values(self, aim: Aim, points: np.ndarray) -> np.ndarray:
        return aim(self.terms_at(points)) + self._pull(points)

    def lowest(self, aim: Aim, negligible: float | None = None) -> np.ndarray:
        """The pool's best point. Parameters whose long moves gain next to nothing in all are put back.

        That gain leaves the pull out, or it would draw an idle parameter away from its default.
        """
        values, d = aim(self.terms), len(self._space)
        point, least = self.pool[row := np.argmin(values + self._pull(self.pool))], values[row]
        if negligible is None:
            negligible = min(_NEGLIGIBLE * least, 0.01 * (np.median(values) - values.min()))
        home = np.where(np.abs(point - self._home) > 0.1 * self._extent, self._home, point)
        singly = aim(self.terms_at(np.where(np.eye(d, dtype=bool), home, point)))
        ranks = np.argsort(np.argsort(singly, kind="stable"))
        trials = np.where(ranks < np.arange(d, 0, -1)[:, None], home, point)  # the most put back first
        allowed = self._allowed(trials, aim(self.terms_at(trials)) <= least + negligible)
        return trials[allowed[0]] if len(allowed) else point

    def descend(self, aim: Aim, starts: int = 1) -> None:
        """Add to the pool the minima below its best point, and below other good ones far apart."""
        values = aim(self.terms) + self._pull(self.pool)
        order = np.argsort(values, kind="stable")
        chosen = list(order[: min(starts, 1)])
        if starts > 1 and len(good := order[1 : len(order) // 20]) >= starts:
            chosen += list(good[maximin_subset(self._space.encoding(self.pool[good]), starts - 1)])
        spread = float(np.median(values) - values.min()) or 1.0
        for start in self.pool[chosen]:
            found = self._minimum_below(aim, start, spread)[None]
            self.pool = np.vstack([self.pool, found])
            self.terms = np.vstack([self.terms, self.terms_at(found)])

    def _minimum_below(self, aim: Aim, point: np.ndarray, spread: float) -> np.ndarray:
        """In turn: slide the continuous parameters, and change discrete ones while that helps."""
        for _ in range(4):
            point = slid = self._slide(aim, point, spread)
            for _ in range(2 * self._space.discrete.sum()):
                previous, point = point, self._best_of(aim, point, self._neighbours(point))
                if np.array_equal(point, previous):
                    break
            if np.array_equal(point, slid):
                break
        return point

    def _best_of(self, aim: Aim, point: np.ndarray, rivals: np.ndarray) -> np.ndarray:
        values = self._values(aim, np.vstack([point, rivals]))
        better = self._allowed(rivals, values[1:] < values[0])
        return rivals[better[values[1:][better].argmin()]] if len(better) else point

    def _allowed(self, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The rows of the wanted points that may be chosen."""
        rows = np.flatnonzero(wanted)
        if len(rows):
            rows = rows[self._score(points[rows]) < (1 + self._edge) / 2]
        return rows[~self._avoided(points[rows])] if len(rows) and self._avoided else rows

    def _neighbours(self, point: np.ndarray) -> np.ndarray:
        """The settings that differ in one discrete parameter."""
        space, rows = self._space, []
        row = space.from_unit(point)
        for j in np.flatnonzero(space.discrete):
            lower, upper = space.lower[j], space.upper[j]
            steps = 2.0 ** np.arange(np.log2(upper - lower))
            values = np.r_[np.linspace(lower, upper, _VALUES), row[j] - steps, row[j] + steps]
            for value in np.unique(np.clip(values.round(), lower, upper)):
                rows.append(np.where(np.arange(len(row)) == j, value, row))
        return np.where(space.discrete, space.to_unit(np.array(rows)), point)

    def _rooms(self, points: np.ndarray) -> np.ndarray:
        """What is left under the region's edge and each constraint. A broken one has no score to go by."""
        room = self._edge - self._score(points)
        if not self._space.constrained:
            return room[None]
        room = room if np.isfinite(room).all() else np.ones(len(points))
        return np.vstack([room, self._space.margins(points) - _MARGIN])

    def _slide(self, aim: Aim, start: np.ndarray, spread: float) -> np.ndarray:
        """Sequential quadratic programming, in units of the region's extent so that its size is no matter."""
        free = np.flatnonzero(~self._space.discrete & (self._bounds[0] < self._bounds[1]))
        if not len(free):
            return start
        extent, (lower, upper), visited = self._extent[free], self._bounds[:, free], []

        @lru_cache(maxsize=2)
        def around(shift: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
            """The aim and each room that is left, and their slopes, from one batch of points."""
            points = np.tile(start, (len(free) + 1, 1))
            moved = start[free] + extent * shift
            points[:, free] = np.select([moved < lower + 1e-12, moved > upper - 1e-12], [lower, upper], moved)
            visited.append(points[0])
            steps = np.where(moved > (lower + upper) / 2, -_STEP, _STEP)
            points[1 + np.arange(len(free)), free] += steps * extent
            rows = np.vstack([self._values(aim, points) / spread, self._rooms(points)])
            rows = np.clip(np.nan_to_num(rows), -1e12, 1e12)
            return rows[:, 0], (rows[:, 1:] - rows[:, :1]) / steps

        def part(kind: int, rows: int | slice) -> Function:
            return lambda shift: around(tuple(shift))[kind][rows].copy()

        scipy.optimize.minimize(
            part(0, 0),
            np.zeros(len(free)),
            jac=part(1, 0),
            method="SLSQP",
            bounds=np.column_stack([lower - start[free], upper - start[free]]) / extent[:, None],
            constraints={"type": "ineq", "fun": part(0, slice(1, None)), "jac": part(1, slice(1, None))},
            options={"maxiter": _ITERATIONS, "ftol": 1e-5},
        )
        # The last point may lie outside, so the way to it is tried too.
        way = start + np.linspace(0, 1, 17)[1:-1, None] * (visited[-1] - start)
        return self._best_of(aim, start, np.vstack([*visited, way]))
