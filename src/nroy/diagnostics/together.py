"""A wave's fields judged together: the rule, how much each field adds, and which contradict one another."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from itertools import combinations
from typing import Self, TypedDict

import numpy as np

from nroy.diagnostics.fields import FieldState
from nroy.diagnostics.judging import Criterion
from nroy.errors import listing
from nroy.findings import Finding
from nroy.maths.basis.vectors import chi2_bound
from nroy.maths.matching.bounds import Together
from nroy.maths.matching.matchers import WaveMatcher
from nroy.maths.matching.together import SHARED, Evidence, find_repeats, rules_for

# Judgements.
_POINTS = 2000  # of a space, over which a field's misfit is averaged and its best match is sought
_COUNTABLE = 25  # points, which give a share to within a fifth
_FALSE_ALARMS = 0.01  # the share of waves in which some pair that agrees is said to contradict


class Contribution(TypedDict):
    share: float  # of the evidence that tells NROY space from the space that the wave started with
    left_without: float | None  # the `nroy_fraction` without this field; None if that is too small to count


class Contradiction(TypedDict):
    fields: list[str]  # two
    gap: float  # the log of how much likelier their own best settings are than any one setting for both


class TogetherSummary(TypedDict):
    rule: Mapping[str, object]  # a `Together`
    repeats: dict[str, str]  # each field that is not counted, and the one that it repeats
    fields: dict[str, Contribution]
    contradictions: list[Contradiction]  # the worst first
    assumes: str


def evidence_of(field: FieldState, criterion: Criterion) -> Evidence:
    """What the mathematics needs of a field."""
    reduced, inside = field.reduced, criterion.inside(field.reduced)
    return Evidence(
        field.matcher, field.fit, reduced.whitened, reduced.settings, reduced.details["ids"], inside
    )


@dataclass(frozen=True)
class Sum:
    """The rule for all of a wave's likelihoods, and for them less each one."""

    rule: Together
    repeats: dict[str, str]
    less: dict[str, Together]

    @classmethod
    def of(cls, fields: Mapping[str, FieldState], criterion: Criterion, each_less: bool = True) -> Self:
        """The sum takes the risk that the fields' own tests have given up."""
        evidence = {name: evidence_of(f, criterion) for name, f in fields.items() if f.matcher.has_likelihood}
        repeats = find_repeats(evidence)
        distinct = {name: each for name, each in evidence.items() if name not in repeats}
        dropped = list(distinct) if each_less and len(distinct) > 1 else []
        groups = [list(distinct), *([name for name in distinct if name != other] for other in dropped)]
        level = criterion.joint_level(len(evidence))
        rule, *others = rules_for(distinct, groups, level, criterion.pool, criterion.seed)
        return cls(rule, repeats, dict(zip(dropped, others, strict=True)))

    def without(self, wave: WaveMatcher, name: str) -> WaveMatcher:
        """The wave less one field, and less those that repeat it."""
        fields = {
            key: field for key, field in wave.fields.items() if name not in (key, self.repeats.get(key))
        }
        rule = self.less.get(name) if name in self.rule.powers else self.rule
        order = tuple(key for key in wave.order if key in fields)
        return replace(wave, fields=fields, order=order, together=rule)

    def kept_without(self, wave: WaveMatcher, points: np.ndarray) -> dict[str, np.ndarray]:
        """Which points the wave would keep without each field, from one pass through the emulators."""
        detail, kept = wave.in_detail(points, 1.0), {}
        limits = wave.limited(np.zeros(len(points)), points, 1.0)
        for name in wave.fields:
            rest = self.without(wave, name)
            scores = [limits, *detail.by_field[np.isin(list(wave.fields), list(rest.fields))]]
            if rest.together:
                terms = [power * detail.deviances[key] for key, power in rest.together.powers.items()]
                scores.append(rest.together.score(np.sum(terms, axis=0)))
            kept[name] = wave.coverage.waive(np.max(scores, axis=0), points) < 1
        return kept


def describe_sum(
    added: Sum, wave: WaveMatcher, entering: np.ndarray, before: float, inside: np.ndarray, fraction: float
) -> TogetherSummary:
    """`entering` is uniform in the share `before` of the box, and `inside` in the `fraction` that is left.

    If nothing is left, `inside` holds the closest points.
    """
    outer, inner = (wave.in_detail(points[:_POINTS]).deviances for points in (entering, inside))
    gains = {name: wave.power(name) * max(outer[name].mean() - inner[name].mean(), 0) for name in outer}
    count, contributions = np.sum(wave.score(entering, 1.0) < 1), {}
    each_point = fraction / count if count >= _COUNTABLE else before / len(entering)
    for name, kept in added.kept_without(wave, entering).items():
        if wave.fields[name].has_likelihood:
            contributions[name] = Contribution(
                share=gains.get(name, 0.0) / (sum(gains.values()) or 1.0),
                left_without=min(kept.sum() * each_point, before) if kept.sum() >= _COUNTABLE else None,
            )
    deviances = {name: np.concatenate([outer[name], inner[name]]) for name in outer}
    found = _contradictions(wave, deviances, entering.shape[1])
    return TogetherSummary(
        rule=asdict(added.rule),
        repeats=added.repeats,
        fields=contributions,
        contradictions=sorted(found, key=lambda each: -each["gap"]),
        assumes=(
            "The fields' evidence is added up, which assumes that their errors are mostly their own. A"
            f" correlation of about {SHARED:g} between them is allowed for, and a field that repeats another"
            " counts once. If the errors have more in common, set matching: {together: false}."
        ),
    )


def _contradictions(wave: WaveMatcher, deviances: dict[str, np.ndarray], d: int) -> Iterator[Contradiction]:
    """If two fields agree, twice their gap is chi-squared in the directions that both constrain, at most."""
    pairs = list(combinations(deviances, 2))
    for pair in pairs:
        first, second = (deviances[name] for name in pair)
        gap = float(np.min(first + second) - first.min() - second.min())
        directions = min(d, *(len(wave.fields[name].target) for name in pair))
        if 2 * gap > chi2_bound(directions, 1 - _FALSE_ALARMS / len(pairs)):
            yield Contradiction(fields=list(pair), gap=gap)


def sum_findings(about: TogetherSummary) -> Iterator[Finding]:
    """What the user may want to change among the fields."""
    for name, original in about["repeats"].items():
        text = (
            f"Its runs and observations follow from those of {original}, so its evidence counts only once."
            " Remove it, or give it `match: false`."
        )
        yield Finding("repeated_field", text, name)
    if pairs := [" against ".join(each["fields"]) for each in about["contradictions"]]:
        text = (
            f"Some fields contradict one another ({listing(pairs)}): each can be matched alone, but no"
            " setting matches both as well. Whatever is left is a compromise. Check their observations, and"
            " whether their errors allow for the model's bias."
        )
        yield Finding("contradicting_fields", text)
