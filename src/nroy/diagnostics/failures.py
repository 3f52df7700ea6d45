"""Runs that failed: where they lie, and whether the parameters foretell it.

A crash says nothing of how well a setting would match, so it rules nothing out. It only steers designs and
the best setting.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, NotRequired, TypedDict

import numpy as np
from scipy.special import expit, softmax

from nroy.maths.space import Space, Value
from nroy.storage.basis_file import Reduced, read_reduced
from nroy.storage.files import read_json
from nroy.storage.folders import WaveFolder

# scikit-learn and scipy.stats take a second to import, so they wait until a run has failed.
if TYPE_CHECKING:
    from sklearn.ensemble import ExtraTreesClassifier

# Judgements. benchmarks/metrics.py measures the crashes that they save.
FEWEST = 3  # of failed runs, and of finished ones, to learn from
_LEAST_AUC = 0.7  # below it, avoiding the riskier runs would cost much space for few crashes
_CHANCE = 0.002  # that failures at random would be ranked as well
_RISKS = (0.3, 0.4, 0.5, 0.6, 0.7)  # the first is avoided at which a third of the held-out runs failed
_CUTS = 5  # independent tests that all the cuts of one parameter amount to, roughly
_SAFE = 0.02  # the chance of a crash at which a cliff ends: nine times in ten, six runs there all finish


class FailedRun(TypedDict):
    run: str
    wave: int
    parameters: dict[str, Value]
    fields: list[str]  # that it has no value for


class Gathering(TypedDict):
    name: str  # of a parameter
    where: str  # such as "at least 0.7"
    failed_share: float  # of the runs there
    other_share: float  # of the runs elsewhere


class FailureSummary(TypedDict):
    runs: int  # tried, in all waves so far
    failed: list[FailedRun]
    auc: float | None  # how well held-out failures are ranked: 0.5 by chance, 1 at best. None if too few
    predictable: bool  # whether designs keep away from likely failures
    parameters: list[Gathering]  # where failures gather by more than chance, the clearest first
    avoided_share: float  # of NROY space
    cliff: NotRequired[str]  # the end of a range that is kept out of, such as "tau is below 0.7"
    text: str


@dataclass(frozen=True)
class _Cliff:
    """One end of a parameter's range, where runs fail."""

    column: int
    sign: int  # 1 for the lower end, -1 for the upper
    edge: float  # in the unit cube

    def holds(self, points: np.ndarray) -> np.ndarray:
        return self.sign * points[:, self.column] < self.sign * self.edge


def _safe_from(places: np.ndarray, failed: np.ndarray) -> float:
    """Runs fail at low `places`. From where on does that cause under `_SAFE` of them to?

    The last failure is no answer: a search would settle just beyond it, where runs still fail. So logistic
    steps of any position, width and height, over any rate of other failures, are averaged by likelihood.
    At most half of the finished runs are given up, since a gentle slope has no safe end.
    """
    grid, cell = np.unique(np.round(places * 200) / 200, return_inverse=True)
    failures, successes = np.bincount(cell, failed), np.bincount(cell, ~failed)
    positions, widths = np.linspace(grid[0] - 0.1, grid[-1], 100), np.geomspace(0.005, 0.16, 6)
    shapes = np.array(list(product(positions, widths, (0.25, 0.5, 0.75, 0.99), (0.001, 0.01, 0.05, 0.25))))
    position, width, height, other = shapes.T[..., None]
    step = height * expit((position - grid) / width)
    chance = other + (1 - other) * step
    weights = softmax(np.log(chance) @ failures + np.log1p(-chance) @ successes)
    return float(min(np.interp(-_SAFE, -weights @ step, grid), np.median(places[~failed])))


@dataclass(frozen=True)
class Failures:
    """Every run that was tried, and a classifier that is fitted only if it is asked for."""

    space: Space
    x: np.ndarray  # (runs, d): every run that was tried
    failed: np.ndarray  # (runs,)
    runs: list[FailedRun]
    seed: int = 0
    cautious: bool = False  # whether to keep clear of a cliff too

    def risk(self, points: np.ndarray) -> np.ndarray:
        """From 0 to 1, with failed and finished runs weighted alike; 0 if failure cannot be predicted."""
        risk = np.zeros(len(points))
        if self._skill[1] is not None and len(points):
            risk = self._fitted.predict_proba(self.space.encoding(points))[:, 1]
        return np.where(self._cliff.holds(points), 1.0, risk) if self._cliff else risk

    def likely(self, points: np.ndarray) -> np.ndarray:
        """Which points a design should keep away from."""
        return self.risk(points) >= (self._skill[1] or 1.0)

    @property
    def bounds(self) -> np.ndarray:
        """(2, d): the unit cube less any cliff. A search can slide along a bound, but stalls at a mask."""
        ends = np.outer([0.0, 1.0], np.ones(len(self.space)))
        if cliff := self._cliff:
            ends[0 if cliff.sign > 0 else 1, cliff.column] = np.clip(cliff.edge, 0, 1)
        return ends

    @cached_property
    def _cliff(self) -> _Cliff | None:
        """Where failures gather most clearly, unless the trees foretell them better than that does.

        A handful of failures can show one parameter's cliff long before trees can learn it.
        """
        if not self.cautious or (auc := self._skill[0]) is None or not (places := self._gatherings()):
            return None
        if (name := places[0]["name"]) in self.space.categories:
            return None
        column = self.space.names.index(name)
        lower = float(np.mean(np.sign(self.x[~self.failed, column] - self.x[self.failed, column, None])))
        if self._skill[1] is not None and auc > (1 + abs(lower)) / 2:  # the parameter's own AUC
            return None
        sign = 1 if lower > 0 else -1
        return _Cliff(column, sign, sign * _safe_from(sign * self.x[:, column], self.failed))

    def _classifier(self) -> "ExtraTreesClassifier":
        """Trees, since models fail in corners, at both ends of a range, or under one scheme."""
        from sklearn.ensemble import ExtraTreesClassifier

        return ExtraTreesClassifier(
            60, min_samples_leaf=2, max_features=0.6, class_weight="balanced", random_state=self.seed % 2**32
        )

    @cached_property
    def _fitted(self) -> "ExtraTreesClassifier":
        return self._classifier().fit(self.space.encoding(self.x), self.failed)

    @cached_property
    def _skill(self) -> tuple[float | None, float | None]:
        """The cross-validated AUC, and the risk to avoid if that shows skill."""
        if (rarer := int(min(self.failed.sum(), (~self.failed).sum()))) < FEWEST:
            return None, None
        from scipy.stats import mannwhitneyu
        from sklearn.model_selection import StratifiedKFold, cross_val_predict

        folds = StratifiedKFold(min(5, rarer), shuffle=True, random_state=self.seed % 2**32)
        inputs = self.space.encoding(self.x)
        chances = cross_val_predict(self._classifier(), inputs, self.failed, cv=folds, method="predict_proba")
        risk = chances[:, 1]
        test = mannwhitneyu(risk[self.failed], risk[~self.failed], alternative="greater")
        auc = float(test.statistic / (self.failed.sum() * (~self.failed).sum()))
        if auc < _LEAST_AUC or test.pvalue > _CHANCE:
            return auc, None
        worthwhile = (
            cut for cut in _RISKS if 3 * self.failed[risk >= cut].sum() >= max(np.sum(risk >= cut), 1)
        )
        return auc, next(worthwhile, None)

    def summary(self, nroy_points: np.ndarray) -> FailureSummary | None:
        """None if no run failed."""
        if not self.runs:
            return None
        (auc, cut), places = self._skill, self._gatherings()
        avoided = float(self.likely(nroy_points).mean()) if len(nroy_points) else 0.0
        text = f"{len(self.runs)} of {len(self.x)} runs failed"
        shown = (
            f"{each['name']} is {each['where']} ({each['failed_share']:.0%} of such runs)"
            for each in places[:3]
        )
        text += f", above all where {', and where '.join(shown)}." if places else "."
        cliff = self._cliff and self._in_words(self._cliff)
        if cliff:
            text += (
                f" To be safe, the best setting and the next design keep away from where {cliff}. In all,"
                f" {avoided:.0%} of NROY space is avoided, but not ruled out."
            )
        elif auc is None:
            text += " That is too few to learn where runs fail, so the next design does not allow for it."
        elif cut is None:
            text += (
                f" The parameters do not predict which well enough (cross-validated AUC {auc:.2f}, where"
                " 0.5 is chance), so the next design does not allow for it."
            )
        else:
            text += (
                f" The parameters predict which (cross-validated AUC {auc:.2f}, where 0.5 is chance), so"
                f" the next design keeps out of the {avoided:.0%} of NROY space where failure is likely. That"
                " part is not ruled out."
            )
        summary = FailureSummary(
            runs=len(self.x),
            failed=self.runs,
            auc=auc,
            predictable=cut is not None or bool(cliff),
            parameters=places,
            avoided_share=avoided,
            text=text,
        )
        if cliff:
            summary["cliff"] = cliff
        return summary

    def _in_words(self, cliff: _Cliff) -> str:
        edge = self.space.from_unit(np.full(len(self.space), cliff.edge))[cliff.column]
        return f"{self.space.names[cliff.column]} is {'below' if cliff.sign > 0 else 'above'} {edge:.4g}"

    def _gatherings(self) -> list[Gathering]:
        """For each parameter, the category or side of a cut whose failures are least likely by chance."""
        from scipy.stats import hypergeom

        found, failed = [], self.failed
        for name, column in zip(self.space.names, self.space.from_unit(self.x).T, strict=True):
            parts = {where: inside for where, inside in self._parts(name, column) if not inside.all()}
            if not parts:
                continue
            masks = np.array(list(parts.values()))
            chances = hypergeom.sf(masks[:, failed].sum(1) - 1, len(failed), failed.sum(), masks.sum(1))
            where, inside = list(parts)[chances.argmin()], masks[chances.argmin()]
            if chances.min() * _CUTS * len(self.space) < 0.05:
                there, elsewhere = float(failed[inside].mean()), float(failed[~inside].mean())
                gathering = Gathering(name=name, where=where, failed_share=there, other_share=elsewhere)
                found.append((chances.min(), gathering))
        return [gathering for _, gathering in sorted(found, key=lambda each: each[0])]

    def _parts(self, name: str, column: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Each category, or each side of a cut at a failed run's value: in words, and as a mask of runs."""
        for cut in np.unique(np.quantile(column[self.failed], np.linspace(0, 1, 21), method="nearest")):
            if name in self.space.categories:
                yield str(self.space.value(name, cut)), column == cut
            else:
                yield f"at least {_rounded(cut, column, np.greater_equal)}", column >= cut
                yield f"at most {_rounded(cut, column, np.less_equal)}", column <= cut


def _rounded(cut: float, column: np.ndarray, side: np.ufunc) -> str:
    """A short number that divides the runs just as `cut` does, so that a reader's own count agrees."""
    inside = side(column, cut)
    if not inside.all():
        nearest = column[~inside][np.abs(column[~inside] - cut).argmin()]
        for digits, value in product(range(3, 17), (cut, (cut + nearest) / 2)):
            if np.array_equal(side(column, float(text := f"{value:.{digits}g}")), inside):
                return text
    return str(cut)


def find_failures(
    folder: WaveFolder, space: Space, seed: int, names: Sequence[str] | None = None, cautious: bool = False
) -> Failures:
    """Over this wave and those before it. `names` are this wave's fields, if it has no summary yet."""
    fields = (
        (wave.wave, name, read_reduced(wave.file(name, "basis.nc")))
        for wave in (*folder.earlier, folder)
        for name in (names if names is not None and wave == folder else _fields(wave))
    )
    return failures_among(fields, space, seed, cautious)


def failures_among(
    fields: Iterable[tuple[int, str, Reduced]], space: Space, seed: int, cautious: bool = False
) -> Failures:
    """From each wave's number, field's name and reduced runs.

    A run has failed if any field lacks it. Runs that the user excluded count neither way.
    """
    tried: dict[tuple[int, str], np.ndarray] = {}
    runs: dict[tuple[int, str], FailedRun] = {}
    d = len(space)  # later columns are parameters that have since been fixed
    for wave, name, reduced in fields:
        details, own = reduced.details, len(reduced.x) - reduced.details["earlier_runs"]
        finished = dict(zip(details["ids"][:own], reduced.x[:, :d], strict=False))
        finished |= zip(details.get("validation_ids", ()), reduced.validation_x[:, :d], strict=False)
        failed = details.get("failed", {})
        tried |= {(wave, run): point for run, point in (finished | failed).items()}
        for run, point in failed.items():
            setting = space.setting(space.from_unit(np.array(point), clip=False))
            new = FailedRun(run=run, wave=wave, parameters=setting, fields=[])
            runs.setdefault((wave, run), new)["fields"].append(name)
    x = np.array(list(tried.values()))
    return Failures(space, x, np.array([key in runs for key in tried]), list(runs.values()), seed, cautious)


def _fields(folder: WaveFolder) -> list[str]:
    summary = read_json(folder.summary)
    return sorted({*summary["fields"], *summary.get("unmatched", ())})
