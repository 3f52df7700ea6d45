"""What a wave's design cannot show: the gaps that it leaves, and the ties that it obeys."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy.special import betainc

from nroy.errors import listing
from nroy.findings import Finding
from nroy.maths.coverage import SAME, Coverage
from nroy.maths.space import Encoding, Space, Value
from nroy.storage.basis_file import Reduced
from nroy.storage.data_file import VALIDATION, Data

# Chances that uniform runs are taken for something else. Together they keep false findings under 1% of
# waves, which benchmarks/unexplored.py measures.
_AT_ONE_END = 0.001
_AT_ANY_END = 0.004
_OF_ANY_ORDER = 0.001
_OF_ANY_TIE = 0.0001

_TIGHT = 0.03  # of a parameter's spread: what a tie leaves unexplained when tables hold two decimals
_REFERENCE = 4000  # uniform points that the runs are compared with


@dataclass(frozen=True)
class Tried:
    """The distinct settings that one field has runs of."""

    points: np.ndarray  # (n, d) on the unit scale, perhaps outside the box
    former: dict[str, np.ndarray]  # (n, inputs) for each parameter with former inputs; see Encoding

    @classmethod
    def of(cls, reduced: Reduced) -> Self:
        return cls._of_inputs(reduced.x, reduced.details)

    @classmethod
    def of_data(cls, data: Data) -> Self:
        """Before any fit, when it is not yet known which earlier runs will train."""
        return cls._of_inputs(data.inputs[data.roles != VALIDATION], data.details)

    @classmethod
    def _of_inputs(cls, x: np.ndarray, details: Mapping[str, Any]) -> Self:
        """Runs that failed count: where the model crashes is no gap for the next design to fill."""
        encoding = Encoding.from_dict(details.get("encoding", {}))
        failed = [] if encoding.former else details.get("failed", {}).values()
        runs = np.unique(np.vstack([x, *failed]), axis=0)
        inputs, names = runs[:, encoding.width :], np.array(encoding.former)
        return cls(encoding.points(runs), {name: inputs[:, names == name] for name in encoding.former})


def survey(
    space: Space, fields: Sequence[Reduced], earlier: Coverage | None, entering: np.ndarray
) -> tuple[Coverage, list[Finding]]:
    """`earlier` is the previous wave's coverage, and `entering` holds uniform points of what it left."""
    return survey_settings(space, [Tried.of(field) for field in fields], earlier, entering)


def survey_settings(
    space: Space, fields: Sequence[Tried], earlier: Coverage | None, entering: np.ndarray
) -> tuple[Coverage, list[Finding]]:
    """As `survey`, from the settings alone, so that `nroy check` needs no fit."""
    box = space.sample(0, _REFERENCE) if space.constrained or not len(entering) else None
    entering = space.snap(box if box is not None and not len(entering) else entering[:_REFERENCE])
    runs = np.unique(np.vstack([field.points for field in fields]), axis=0)
    coverage = _ends(space, runs, box if space.constrained else None, earlier)
    for field in fields:  # one that joined later has fewer runs
        coverage = replace(
            coverage,
            held=coverage.held | _held(space, field.points, entering, earlier),
            untried=_untried(coverage, field, entering, earlier),
            unrun=sorted({*coverage.unrun, *_unrun(space, field)}),
        )
    coverage = _with_pairs_apart(coverage, runs)
    # A first design follows the prior, which may itself put two parameters in order.
    expected = space.to_prior(entering) if space.likely and earlier is None else entering
    ties = [*_linear_ties(space, runs, entering)] or [*_orders(space, runs, expected[space.allows(expected)])]
    findings = [Finding("unexplored", text) for text in _gaps_in_words(coverage, entering)]
    return coverage, findings + [Finding("tied_parameters", text) for text in ties]


# Gaps


def _widest_by_chance(runs: int, chance: float = _AT_ONE_END) -> float:
    """The share of a space that so many uniform runs all miss with this chance: about 7 / runs."""
    return 1 - chance ** (1 / runs)


def _values(space: Space, runs: np.ndarray) -> np.ndarray:
    """In users' units. Unlike `from_unit`, this leaves a run outside the box where it is."""
    return space.from_unit(runs, clip=False)


def _ends(space: Space, runs: np.ndarray, allowed: np.ndarray | None, earlier: Coverage | None) -> Coverage:
    """An end of a range is open until some wave has runs near it. `allowed` samples a constrained space."""
    widest = _widest_by_chance(len(runs), min(_AT_ONE_END, _AT_ANY_END / (2 * len(space))))
    values, half = _values(space, runs), space.discrete / 2
    first, last = values.min(0), values.max(0)
    start, end = space.to_unit(first - half), space.to_unit(last + half)
    below, above = (
        (start, 1 - end) if allowed is None else ((allowed < start).mean(0), (allowed > end).mean(0))
    )
    lowest, highest = {}, {}
    for j, name in enumerate(space.names):
        if name in space.categories:
            continue
        if below[j] > widest and (earlier is None or name in earlier.lowest):
            lowest[name] = min(first[j], earlier.lowest[name] if earlier else np.inf)
        if above[j] > widest and (earlier is None or name in earlier.highest):
            highest[name] = max(last[j], earlier.highest[name] if earlier else -np.inf)
    return Coverage(space, lowest, highest)


def _held(space: Space, runs: np.ndarray, entering: np.ndarray, earlier: Coverage | None) -> dict[str, float]:
    """A later wave may rightly be down to one value of an integer."""
    held = {}
    for j, name in enumerate(space.names):
        if name in space.categories or np.ptp(runs[:, j]) > SAME:
            continue
        elsewhere = np.mean(np.abs(entering[:, j] - runs[0, j]) > SAME)
        if earlier is None or name in earlier.held or elsewhere > _widest_by_chance(len(runs)):
            held[name] = float(_values(space, runs[0])[j])
    return held


def _untried(
    coverage: Coverage, field: Tried, entering: np.ndarray, earlier: Coverage | None
) -> dict[str, list[Value]]:
    """With those that `coverage` has. A later wave may miss a category that it had little reason to run."""
    space, untried = coverage.space, {}
    ran, left = space.from_unit(field.points), space.from_unit(entering)
    for name, choices in space.categories.items():
        j = space.names.index(name)
        places = ran[~field.former[name].any(1), j] if name in field.former else ran[:, j]
        never = choices if earlier is None else earlier.untried.get(name, [])
        missed = [
            value
            for k, value in enumerate(choices)
            if value in coverage.untried.get(name, [])
            or (
                k not in places and (value in never or np.mean(left[:, j] == k) > _widest_by_chance(len(ran)))
            )
        ]
        if missed:
            untried[name] = missed
    return untried


def _unrun(space: Space, field: Tried) -> Iterator[str]:
    """Parameters that are now fixed, or given by a formula, well away from all the runs."""
    widest = _widest_by_chance(len(field.points))
    for name, inputs in field.former.items():
        if name in space.categories:
            continue
        if isinstance(space.fixed.get(name), str | bool):
            near = not inputs.any(1).all()
        else:
            gap = max(inputs.min(), -inputs.max())
            near = gap <= widest * (gap + np.ptp(inputs))
        if not near:
            yield name


def _with_pairs_apart(coverage: Coverage, runs: np.ndarray) -> Coverage:
    """Where runs move one parameter at a time, no fold can show how two act together."""
    space = coverage.space
    modes = [np.unique(column.round(9), return_counts=True) for column in runs.T]
    centre = np.array([values[counts.argmax()] for values, counts in modes])
    moved = np.abs(runs - centre) > SAME
    # The few values of an integer or a category can miss one another by chance, so they need more proof.
    telling = moved.any(0) & (~space.discrete | np.all(moved.sum(1) <= 1))
    together = moved.T.astype(float) @ moved
    pairs = [(i, j) for i, j in combinations(np.flatnonzero(telling), 2) if not together[i, j]]
    values = _values(space, centre)
    return replace(
        coverage,
        apart=[[space.names[i], space.names[j]] for i, j in pairs],
        centre={space.names[j]: float(values[j]) for pair in pairs for j in pair},
    )


def _gaps_in_words(coverage: Coverage, entering: np.ndarray) -> Iterator[str]:
    """Of those gaps that hold some of what the earlier waves left."""
    space = coverage.space

    def matters(**gap: object) -> bool:
        return not Coverage(space, **gap).judges(entering).all()  # type: ignore[arg-type]

    for name in coverage.unrun:
        yield (
            f"The parameter {name} is {space.describe(name)}, far from its value in every run, so this wave"
            " rules nothing out. Correct it, give it a range, or add a wave."
        )
    for name, number in coverage.held.items():
        if matters(held={name: number}):
            value = space.value(name, float(f"{number:.12g}"))
            yield (
                f"The parameter {name} is {value} in every run, so its effect is unknown, and this wave rules"
                f" out no other value. Vary it in the next wave, or fix it with {{value: {value}}}."
            )
    ends = [
        f"{name} {side} {number:.4g} (its range is {space.describe(name)})"
        for key, side in (("lowest", "below"), ("highest", "above"))
        for name, number in getattr(coverage, key).items()
        if name not in coverage.held and matters(**{key: {name: number}})
    ]
    ends += [
        f"{k} = {listing(values)}" for k, values in coverage.untried.items() if matters(untried={k: values})
    ]
    if ends:
        yield (
            f"No run has {', or '.join(ends)}. This wave rules nothing out there, and the best setting stays"
            " out. Run the next design, which goes there, or take that part out of `parameters`."
        )
    if coverage.apart:
        pairs = listing((" with ".join(pair) for pair in coverage.apart), 3)
        yield (
            f"No run moves two parameters at once ({pairs}), so how they act together is unknown, and the"
            " skill overstates the emulators. This wave rules out no setting that moves both, and its best"
            " setting assumes that their effects add. Run the next design, which moves them all."
        )


# Ties


def _numbers(space: Space, points: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that hold numbers, in users' units, by name as a formula would spell it."""
    return {
        name if name.isidentifier() else f"`{name}`": column
        for name, column in zip(space.names, _values(space, points).T, strict=True)
        if name not in space.categories
    }


def _orders(space: Space, runs: np.ndarray, entering: np.ndarray) -> Iterator[str]:
    """Pairs that always come in one order, or that never sum to more than 1 or 100, like shares."""
    ran, left = _numbers(space, runs), _numbers(space, entering)
    pairs, obeyed = list(combinations(ran, 2)), []
    for a, b in pairs:
        whole = 1 if max(ran[a].max(), ran[b].max()) <= 1 else 100
        for text, (of_a, of_b, limit) in (
            (f"{a} <= {b}", (1, -1, 0)),
            (f"{b} <= {a}", (-1, 1, 0)),
            (f"{a} + {b} <= {whole}", (1, 1, whole)),
        ):
            if (most := np.max(of_a * ran[a] + of_b * ran[b])) > limit + 1e-12:
                continue
            # Only points within the runs' own span count, or a gap at an end would pass for an order.
            within = np.all([(left[k] >= ran[k].min()) & (left[k] <= ran[k].max()) for k in (a, b)], axis=0)
            obeys = (of_a * left[a] + of_b * left[b])[within] <= limit
            if ((obeys.sum() + 1) / (len(obeys) + 1)) ** len(runs) < _OF_ANY_ORDER / (3 * len(pairs)):
                obeyed.append(text.replace("<=", "<") if most < limit else text)
    if obeyed:
        yield (
            f"Every run has {listing(obeyed)}, which the configuration does not state, so the verdict"
            f" elsewhere is a guess. If the model needs it, add `constraints: [{listing(obeyed)}]`; if not,"
            " run the next design."
        )


def _linear_ties(space: Space, runs: np.ndarray, entering: np.ndarray) -> Iterator[str]:
    """Parameters that follow from others, as they are or else on their log scales."""
    ran, left = _numbers(space, runs), _numbers(space, entering)
    ties = dict(_dependent(ran, left))
    logs = [name for name, log in zip(space.names, space.log, strict=True) if log]
    if logs and not ties:
        ran, left = (
            {f"log({k})": np.log(column) for k, column in each.items() if k.strip("`") in logs}
            for each in (ran, left)
        )
        ties = {name.removeprefix("log(")[:-1]: f"exp({formula})" for name, formula in _dependent(ran, left)}
    for name, formula in ties.items():
        yield (
            f"Every run has {name} = {formula}, which the configuration does not state, so the verdict"
            f" elsewhere is a guess. If the model needs it, write `{name.strip('`')}: {{formula: {formula}}}`"
            " in place of its range; if not, run the next design."
        )


def _dependent(ran: dict[str, np.ndarray], left: dict[str, np.ndarray]) -> Iterator[tuple[str, str]]:
    """Each column that those before it determine in the runs but not in what is left, with its formula."""
    free: list[str] = []
    for name, column in ran.items():
        if not np.ptp(column):
            continue
        weights, unexplained = _regression(ran, name, free)
        freedom = len(column) - len(free) - 1
        if (
            unexplained < _TIGHT
            and freedom > 0
            and betainc(freedom / 2, len(free) / 2, unexplained**2) < _OF_ANY_TIE / len(ran)
            and _regression(left, name, free)[1]
            > max(10 * unexplained, SAME)  # NROY space may itself be thin
        ):
            terms = [
                k for k, w in zip(free, weights, strict=True) if abs(w) * ran[k].std() > _TIGHT * column.std()
            ]
            yield name, _formula(ran, name, terms)
        else:
            free.append(name)


def _regression(columns: dict[str, np.ndarray], name: str, on: list[str]) -> tuple[np.ndarray, float]:
    """The weights of the columns `on`, and the share of the spread that they leave."""
    y = columns[name] - columns[name].mean()
    if not on or not y.any():
        return np.zeros(len(on)), 1.0
    x = np.column_stack([columns[k] - columns[k].mean() for k in on])
    scale = np.where(x.any(0), x.std(0), 1)
    weights = np.linalg.lstsq(x / scale, y)[0] / scale
    return weights, float(np.linalg.norm(y - x @ weights) / np.linalg.norm(y))


def _formula(columns: dict[str, np.ndarray], name: str, on: list[str]) -> str:
    weights = _regression(columns, name, on)[0]
    constant = columns[name].mean() - weights @ [columns[k].mean() for k in on]
    text = f"{constant:.3g}" if abs(constant) > _TIGHT * columns[name].std() else ""
    for other, weight in zip(on, weights, strict=True):
        size = f"{abs(weight):.3g}"
        text += f" {'-' if weight < 0 else '+'} {other if size == '1' else f'{size} * {other}'}"
    return text.removeprefix(" + ").strip()
