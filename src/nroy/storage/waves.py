"""Finished waves, read back as the matchers that judged them."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nroy.errors import NroyError, listing
from nroy.maths.coverage import Coverage
from nroy.maths.emulators.folds import Processes
from nroy.maths.matching.bounds import Bound, ImplausibilityBound, LikelihoodBound, Together
from nroy.maths.matching.matchers import Campaign, FieldMatcher, Limit, WaveMatcher
from nroy.maths.matching.ranges import RangeBound
from nroy.storage.basis_file import read_maps, read_reduced
from nroy.storage.emulator_file import read_fit
from nroy.storage.files import plain, read_json
from nroy.storage.folders import WaveFolder
from nroy.storage.rmse import expected_rmse, rmse_limit

# The other kinds are the paper's.
_BOUNDS: dict[str, Callable[..., Bound]] = {"likelihood": LikelihoodBound, "range": RangeBound}


def stored_bound(bound: Bound) -> dict[str, Any]:
    """A field's `rule` in the summary."""
    return plain(vars(bound))


def wave_digest(wave: WaveMatcher, previous: str) -> str:
    """Identifies a wave's fits and bounds, and those of every wave before it."""
    digest = hashlib.sha256(f"{previous} {wave.tolerate}".encode())
    for name, field in wave.fields.items():
        assert isinstance(field.emulators, Processes)
        digest.update(f"{name} {field.bound.value!r} {field.bound.kind == 'field'}".encode())
        if not isinstance(field.bound, ImplausibilityBound):
            digest.update(json.dumps(stored_bound(field.bound), sort_keys=True).encode())
        digest.update(field.emulators.fingerprint)
    for name, limit in wave.limits.items():
        numbers = [float(value) for value in vars(limit).values() if isinstance(value, int | float)]
        digest.update(f"{name} {numbers}".encode())
    if wave.together:
        digest.update(json.dumps(plain(vars(wave.together)), sort_keys=True).encode())
    gaps, constraints = wave.coverage.as_dict(), wave.coverage.space.constraints
    if gaps or constraints:
        digest.update(json.dumps(plain([gaps, constraints]), sort_keys=True).encode())
    return digest.hexdigest()[:16]


def read_campaign(folders: list[WaveFolder]) -> Campaign:
    """Waves 1 to k of one scenario. Refuses files that do not belong together."""
    waves, previous = [], ""
    for folder in folders:
        summary, fields = read_json(folder.summary), {}
        current = True
        limits: dict[str, Limit] = {}
        for name, about in summary["fields"].items():
            projection = read_reduced(folder.file(name, "basis.nc")).projection()
            emulators = read_fit(folder.file(name, "emulator.nc"))[0].emulators
            current &= abs(projection.error - about["reconstruction_error"]) <= 1e-6 * (1 + projection.error)
            rule = about.get("rule") or {"kind": summary["bound"], "value": about["bound"]}
            bound = _BOUNDS.get(rule["kind"], ImplausibilityBound)(**rule)
            fields[name] = FieldMatcher(
                emulators, projection.target, projection.noise, projection.error, bound
            )
            if (record := about.get("rmse")) and record["at_most"] is not None:
                maps = read_maps(folder.file(name, "basis.nc"))
                limits.update(rmse_limit(name, expected_rmse(fields[name], maps, record), record))
        together = Together(**summary["together"]["rule"]) if summary.get("together") else None
        coverage = Coverage.of_summary(summary)
        waves.append(WaveMatcher(fields, summary["tolerate"], limits, together=together, coverage=coverage))
        if not current or (previous := wave_digest(waves[-1], previous)) != summary["digest"]:
            raise NroyError(
                f"{folder.path} is out of date: something it rests on was redone. Run snakemake again."
            )
    return Campaign(tuple(waves))


def finished_waves(results: str, scenario: str) -> list[dict[str, Any]]:
    """The summaries of waves 1, 2, ..., as far as each was built on the one before."""
    summaries: list[dict[str, Any]] = []
    while Path(path := WaveFolder(results, scenario, len(summaries) + 1).summary).exists():
        summary = read_json(path)
        if summaries and summary["previous_digest"] != summaries[-1]["digest"]:
            break
        summaries.append(summary)
    if not summaries:
        others = sorted(each.parts[-3] for each in Path(results).glob("*/wave1/summary.json"))
        hint = (
            f"Its scenarios are {listing(others)}."
            if others
            else "Run snakemake first, or give the results folder."
        )
        raise NroyError(f"{results} has no finished wave for the scenario '{scenario}'. {hint}")
    return summaries
