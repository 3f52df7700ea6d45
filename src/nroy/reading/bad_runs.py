"""Runs that finished, but whose output cannot be the model's: copies, blanks, penalty values and blow-ups.

They are named and still used, since only the modeller can know. benchmarks/bad_runs.py counts false alarms.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import yaml

from nroy.errors import listing
from nroy.findings import Finding

BAD_RUN_KINDS = frozenset({"blown_up", "penalty_value", "blank_runs", "copied_runs"})

# All of these are judgements.
BLOWN_UP = 10  # times as far from the median run as three quarters of the runs are
_CLEAR_GAP = 3  # between the nearest of the runs that blew up and the furthest of the rest
_GAP_IN_A_TAIL = 30  # the same, where the rest have a long tail of their own
_SOUND_SHARE = 0.55  # of the runs, at least; with fewer, the median run itself is in doubt
_FAR_OBSERVATIONS = 100  # as BLOWN_UP; real biases are often 10 times the runs' spread
_NEAR_END = 0.01  # of the runs' range. JULES without trees repeats tiny values that are not the least
_COINCIDENCE = 0.01  # the chance that rounding alone makes runs equal, below which they are copies
_LITTLE_COST, _GREAT_COST = 1.1, 2  # see Ensemble.cost
_FEWEST_OTHERS = 5  # distinct values, to show what is usual
_DIGIT_CELLS = 20  # enough to tell how many digits a map was written with
_COST_CELLS = 2000  # enough to say what bad runs cost
_BLOCK = 65_536  # cells whose median is taken at once, so that the runs are never copied whole


@dataclass(frozen=True)
class Ensemble:
    """A field's runs, and where each came from."""

    runs: np.ndarray  # (runs, cells)
    x: np.ndarray  # (runs, parameters)
    origins: Sequence[tuple[int, str]]  # each run's wave, and its id there
    wave: int
    excluded: Mapping[int, Sequence[str]]  # what each wave's `exclude` holds already

    @cached_property
    def middle(self) -> np.ndarray:
        blocks = range(0, self.runs.shape[1], _BLOCK)
        return np.concatenate([np.median(self.runs[:, k : k + _BLOCK], axis=0) for k in blocks])

    @cached_property
    def distances(self) -> np.ndarray:
        return self.distances_to(self.middle)

    def distances_to(self, field: np.ndarray) -> np.ndarray:
        return np.array([np.linalg.norm(run - field) for run in self.runs])

    def usual_distance(self, bad: np.ndarray) -> float:
        """From the median run, among those that are not `bad`."""
        return float(np.quantile(self.distances[~bad], 0.75))

    def differ(self, rows: np.ndarray | list[int]) -> bool:
        """Whether these runs have more than one setting."""
        return len(np.unique(self.x[rows], axis=0)) > 1

    def named(self, chosen: np.ndarray) -> str:
        labels = [
            run if wave == self.wave else f"{run} of wave {wave}"
            for wave, run in compress(self.origins, chosen)
        ]
        return f"{'Run' if len(labels) == 1 else 'Runs'} {listing(labels, 20)}"

    def exclusion(self, bad: np.ndarray) -> str:
        """The configuration's lines that drop all the bad runs, whole, so that they can be pasted."""
        by_wave = defaultdict(list)
        for wave, run in compress(self.origins, bad):
            by_wave[wave].append(run)
        return " and ".join(
            f"wave {wave} `exclude: {_in_yaml([*self.excluded.get(wave, ()), *runs])}`"
            for wave, runs in sorted(by_wave.items())
        )

    def fits_slopes(self, bad: np.ndarray) -> bool:
        """Whether the other runs are enough for a linear fit, which stands in for an emulator."""
        return bool(np.sum(~bad) > self.x.shape[1] + 3)

    def cost(self, chosen: np.ndarray, bad: np.ndarray) -> float:
        """By what factor the `chosen` runs raise the sound ones' scatter about that fit, or their mean."""
        runs = self.runs[:, :: math.ceil(self.runs.shape[1] / _COST_CELLS)]
        terms = np.ones((len(runs), 1))
        if self.fits_slopes(bad):
            terms = np.hstack([terms, self.x])

        def scatter(rows: np.ndarray) -> float:
            slopes, _, rank, _ = np.linalg.lstsq(terms[rows], runs[rows])
            return math.sqrt(np.sum((runs[rows] - terms[rows] @ slopes) ** 2) / max(rows.sum() - rank, 1))

        return scatter(~bad | chosen) / max(scatter(~bad), 1e-12 * scatter(~bad | chosen), 1e-300)


def run_findings(ensemble: Ensemble, observations: np.ndarray | None) -> list[Finding]:
    """The bad runs, and observations that are far from the sound ones. Give None if nothing is observed."""
    wild = _blown_up(ensemble, observations)
    blank = _blank(ensemble, wild, observations)
    penalty = _penalties(ensemble, wild, observations)
    copies = list(_copies(ensemble, wild | blank | penalty))
    bad = np.any([wild, blank, penalty, *copies], axis=0)
    findings = []

    def cure(chosen: np.ndarray) -> str:
        return (
            f"{_cost_in_words(ensemble, chosen, bad)} Such runs are still used. To drop them, give"
            f" {ensemble.exclusion(bad)}."
        )

    if (rest := wild & ~blank & ~penalty).any():
        far = ensemble.distances[rest].max() / ensemble.usual_distance(wild)
        text = f"may have blown up: up to {far:.3g} times as far from the median run as runs usually are."
        findings.append(Finding("blown_up", f"{ensemble.named(rest)} {text} {cure(rest)}"))
    if penalty.any():
        text = f"hold exactly {_values(ensemble, penalty)}, far from the rest, as if that marked a failure."
        findings.append(Finding("penalty_value", f"{ensemble.named(penalty)} {text} {cure(penalty)}"))
    if blank.any():
        text = f"may have failed: every cell holds {_values(ensemble, blank)}, unlike the other runs."
        findings.append(Finding("blank_runs", f"{ensemble.named(blank)} {text} {cure(blank)}"))
    if copies:
        text = (
            f"{'; '.join(map(ensemble.named, copies[:5]))}{' and others' if len(copies) > 5 else ''} are"
            " equal to the last digit though their settings differ, as when jobs share a folder."
        )
        findings.append(Finding("copied_runs", f"{text} {cure(np.any(copies, axis=0))}"))
    if bad.all():
        return findings
    findings += _long_tail(ensemble, bad)
    if observations is not None:
        findings += _observation_findings(ensemble, observations, bad)
    return findings


def _blown_up(ensemble: Ensemble, observations: np.ndarray | None) -> np.ndarray:
    """Runs beyond a clear gap. They are measured by the runs below it, since many would set what is usual."""
    distances, ordered = ensemble.distances, np.sort(ensemble.distances)
    for sound in range(math.ceil(_SOUND_SHARE * len(ordered)), len(ordered)):
        usual, wild = np.quantile(ordered[:sound], 0.75), distances >= ordered[sound]
        gap = _GAP_IN_A_TAIL if ordered[sound - 1] > BLOWN_UP / 2 * usual else _CLEAR_GAP
        apart = ordered[sound] > max(BLOWN_UP * usual, gap * ordered[sound - 1])
        if usual > 0 and apart and not _nearest_among(ensemble, wild, observations):
            return wild
    return np.zeros(len(distances), bool)


def _long_tail(ensemble: Ensemble, bad: np.ndarray) -> list[Finding]:
    """Far runs that no gap parts from the rest. They may well be real, so they are not counted as bad."""
    usual = ensemble.usual_distance(bad)
    far = ~bad & (ensemble.distances > BLOWN_UP * usual)
    if not (usual and far.any()):
        return []
    text = (
        f"{ensemble.named(far)} may have blown up, or the output has a long tail: up to"
        f" {ensemble.distances[far].max() / usual:.3g} times as far from the median run as runs usually are."
        f" A `transform` suits a long tail. To drop such runs, give {ensemble.exclusion(bad | far)}."
    )
    return [Finding("long_tail", text)]


def _nearest_among(ensemble: Ensemble, chosen: np.ndarray, observations: np.ndarray | None) -> bool:
    """Whether the observations lie among these runs, which are then a regime of the model and no fault."""
    if observations is None or not chosen.any():
        return False
    misses = ensemble.distances_to(observations)
    return bool(misses[chosen].min() < misses[~chosen].min() / 2)


def _blank(ensemble: Ensemble, wild: np.ndarray, observations: np.ndarray | None) -> np.ndarray:
    """Maps of one value, unless other runs fade towards it, as when the last ice or forest is lost."""
    runs = ensemble.runs
    flat, blank = runs.min(1) == runs.max(1), np.zeros(len(runs), bool)
    if (flat | wild).all():
        return blank
    usual = np.median(ensemble.distances[~(flat | wild)])
    for value in np.unique(runs[flat, 0]):
        same = flat & (runs[:, 0] == value)
        nearest = np.sort(ensemble.distances_to(value)[~flat])[:3]
        alone = usual > 0 and nearest[0] > np.clip(np.ptp(nearest), usual / 2, usual)
        # Among anomalies a map of zeros is not alone, but runs lie on both sides, so none fades to it.
        amid = ensemble.differ(same) and np.mean((runs.min(0) < value) & (value < runs.max(0))) > 0.9
        off_trend = (alone or amid) and ensemble.cost(same, flat | wild) >= (
            _LITTLE_COST if alone else _GREAT_COST
        )
        if off_trend and not _nearest_among(ensemble, same, observations):
            blank |= same
    return blank


def _penalties(ensemble: Ensemble, wild: np.ndarray, observations: np.ndarray | None) -> np.ndarray:
    """One number that several settings give, outside the others."""
    penalty, values = np.zeros(len(wild), bool), ensemble.runs[:, 0]
    if ensemble.runs.shape[1] > 1:
        return penalty
    distinct, counts = np.unique(values, return_counts=True)
    singles = values[np.isin(values, distinct[counts == 1]) & ~wild]
    for value in distinct[counts > 1]:
        same = values == value
        suspect = wild[same].all()
        if not suspect and len(singles) >= _FEWEST_OTHERS:
            others = values[~same & ~wild]
            far = value != 0 and np.abs(singles - value).min() > 2 * np.ptp(singles)
            apart = (
                np.abs(others - value).min() > np.ptp(others) / 2
                and ensemble.cost(same, same | wild) >= _GREAT_COST
            )
            # Zero may be real, where one parameter switches a process off.
            suspect = far or (
                apart and (value != 0 or not _settings_explain(ensemble.x, same, stepped=False))
            )
        if suspect and ensemble.differ(same) and not _nearest_among(ensemble, same, observations):
            penalty |= same
    return penalty


def _copies(ensemble: Ensemble, known: np.ndarray) -> Iterator[np.ndarray]:
    """Each set of runs that are equal for no reason that the model or rounding could give."""
    runs, twins = ensemble.runs, defaultdict(list)
    for row in np.flatnonzero(~known).tolist():
        twins[hash(runs[row].tobytes())].append(row)
    groups = [rows for rows in twins.values() if ensemble.differ(rows)]
    if not groups or len(twins) == 1:  # a field that never varies is refused elsewhere
        return
    sound = runs[~known]
    low, high, stepped = sound.min(0), sound.max(0), 2 * sum(map(len, groups)) > len(runs)
    for rows in groups:
        same, field = np.isin(np.arange(len(runs)), rows), runs[rows[0]]
        # A number that rounding has left alone is rarely equal in three runs, and in no other two.
        if len(field) == 1 and (len(rows) < 3 or len(groups) > 1):
            continue
        at_an_end = np.minimum(field - low, high - field) <= _NEAR_END * (high - low)
        saturated = at_an_end[high > low].mean() > 0.9
        if not (
            saturated or _settings_explain(ensemble.x, same, stepped) or _by_rounding(sound, field, len(rows))
        ):
            yield same


def _settings_explain(x: np.ndarray, same: np.ndarray, stepped: bool) -> bool:
    """Whether they differ only in parameters that have no effect there, or share a step of one parameter.

    Two runs are often neighbours by chance, so they count only if the output is `stepped` throughout.
    """
    low, high = x[same].min(0), x[same].max(0)
    shared = low == high
    alike = (x[:, shared] == low[shared]).all(1)
    if np.sum(~shared) == 1 or same[alike].all():
        return True
    between = (x[alike & ~same] >= low) & (x[alike & ~same] <= high)
    return bool((stepped or same.sum() > 2) and not between[:, ~shared].any(0).all())


def _by_rounding(runs: np.ndarray, field: np.ndarray, count: int) -> bool:
    """Whether so many runs might agree by chance in the digits that were written."""
    spread = np.ptp(runs, axis=0)
    # One value may be round by luck, so the finest digit of several tells how they were written.
    cells = [cell for cell in np.argsort(-spread)[:_DIGIT_CELLS] if spread[cell] > 0]
    chance = min(1, *(_last_digit(field[cell]) / spread[cell] / len(np.unique(field)) for cell in cells))
    expected = math.log(math.comb(len(runs), count)) + (count - 1) * math.log(chance)
    return not field.any() or expected > math.log(_COINCIDENCE)


def _last_digit(value: float) -> float:
    """The worth of the last one that it takes to write this number."""
    digits = np.format_float_scientific(np.float32(value) if np.float32(value) == value else value, 12)
    figures, _, exponent = digits.partition("e")
    return 10.0 ** (int(exponent) - len(figures.partition(".")[2].rstrip("0")))


def _cost_in_words(ensemble: Ensemble, chosen: np.ndarray, bad: np.ndarray) -> str:
    what = "the error of a linear fit to the runs" if ensemble.fits_slopes(bad) else "the runs' spread"
    if (cost := ensemble.cost(chosen, bad)) < _LITTLE_COST:
        return f"That adds little to {what}, but may mislead the emulators near those settings."
    times = f"{cost:.3g}" if cost < 1000 else "over 1,000"
    return f"That makes {what} {times} times as large, so less is ruled out and the best setting is in doubt."


def _observation_findings(ensemble: Ensemble, observations: np.ndarray, bad: np.ndarray) -> list[Finding]:
    """Far away or mirrored, by the measure of the sound runs alone."""
    usual, findings = ensemble.usual_distance(bad), []
    apart = np.linalg.norm(observations - ensemble.middle)
    if apart > _FAR_OBSERVATIONS * usual > 0:
        text = f"{apart / usual:.3g} times as far from the median run as runs usually are"
        findings.append(
            Finding("far_observations", f"The observations are {text}. Check units and variable.")
        )
    if apart > 3 * usual > 0 and np.linalg.norm(observations + ensemble.middle) < apart / 4:
        findings.append(
            Finding(
                "opposite_sign",
                "The observations look like the runs with the opposite sign. If their convention differs,"
                " give them `units` with a factor of -1, as in '-1 W m-2'.",
            )
        )
    return findings


def _values(ensemble: Ensemble, chosen: np.ndarray) -> str:
    return listing((f"{value:g}" for value in np.unique(ensemble.runs[chosen, 0])), 3)


def _in_yaml(runs: Sequence[str]) -> str:
    """Plain whole numbers go unquoted; an id such as 007 or `no` is quoted, and so stays text."""
    items = [int(run) if run.isdecimal() and str(int(run)) == run else run for run in runs]
    return yaml.safe_dump(items, default_flow_style=True, width=math.inf, allow_unicode=True).strip()
