"""Fields judged together, in edition 3, beside edition 2's one by one: the tables of docs/bounds.md.

python benchmarks/together.py twins [COUNT [FIRST]]
python benchmarks/together.py tables [COUNT [FIRST]]
python benchmarks/together.py e3sm [COUNT [FIRST]]

The method was chosen on seeds under 100. Each fits through the workflow's stages, in one process.
"""

import sys
import tempfile
from contextlib import chdir, contextmanager
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import yaml
from e3sm import FIELDS, real_rmse
from threadpoolctl import threadpool_limits

from nroy import Study
from nroy.diagnostics.judging import observed_anew
from nroy.diagnostics.ranges import FittedMetric
from nroy.diagnostics.together import evidence_of
from nroy.diagnostics.wave import judge_wave
from nroy.maths.matching.ranges import Candidate, RangeBound, calibrated_ranges
from nroy.maths.matching.together import Observed, find_repeats, rules_for
from nroy.planning.plan import Plan
from nroy.reading.configuration import make_config
from nroy.stages.evaluate_wave import evaluate_wave, read_field
from nroy.stages.find_basis import reduce_field

import made_up
from common import ROOT, SHARED, print_table
from helpers import run_field
from twin_cases import three_field_twins

FIRST = 100
EDITIONS = (2, 3)
TWINS = 8  # of one design
TRUTHS = 100  # of a table, for each correlation of the noise
MAPPED = 12  # of those, whose space is measured


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield


def fitted_wave(config):
    """The plan and the job that would evaluate the wave, once its fields are fitted."""
    plan = Plan(make_config(config))
    folder = plan.folder("default", 1)
    for name in plan.fields(folder):
        run_field(plan, folder, name)
    return plan, plan.evaluate_wave(folder)


def in_unit_cube(x, ensemble, fields, edition):
    """A configuration for these points, whose design it writes."""
    design = pd.DataFrame(x).add_prefix("p").rename_axis("run")
    design.to_csv("design.csv")
    return {
        "edition": edition,
        "results": f"edition{edition}",
        "parameters": {name: {"min": 0, "max": 1} for name in design},
        "waves": [{"design": "design.csv", "ensemble": ensemble}],
        "fields": fields,
    }


def judged_wave(config):
    job = fitted_wave(config)[1]
    fitted = {name: read_field(job, name) for name in job.fields}
    return fitted, judge(job, fitted)


def judge(job, fitted):
    return judge_wave(fitted, job.matching, job.space, job.seed, job.space.sample(job.seed, 4000))


def reobserved(field, observed, learnt=None):
    """As a scenario with `reuse_emulators` has it: W is learnt again, unless `learnt` has done so already."""
    data, old, config = field.data(), field.reduced, field.config
    data = replace(
        data, observations=observed.squeeze().transpose(*data.layout.grid.dims).values[data.layout.mask]
    )
    reduced, maps = reduce_field(
        data, old.rows, config.error, config.extraction, old.settings, None, basis=old.basis, earlier=learnt
    )
    return replace(field, reduced=reduced, maps=lambda: maps, data=lambda: data)


def twin_waves(number):
    """Each twin's edition, truth and wave, for one design."""
    fields = {name: {"observations": "obs.nc", "error": {"discrepancy": "learn"}} for name in FIELDS}
    (x, runs, cases), learnt = three_field_twins(number, TWINS), {}
    with scratch():
        runs.to_netcdf("ensemble.nc")
        cases[0][1].to_netcdf("obs.nc")
        for edition in EDITIONS:
            job = fitted_wave(in_unit_cube(x, "ensemble.nc", fields, edition))[1]
            fitted = {name: read_field(job, name) for name in fields}
            for k, (truth, observed) in enumerate(cases):
                for name in fields if k else ():
                    fitted[name] = reobserved(fitted[name], observed[name], learnt.get((k, name)))
                    learnt[k, name] = fitted[name].maps()
                yield edition, truth, judge(job, fitted).wave


def share_left(wave, points):
    """Where no point is kept, half of one is counted, which understates the smaller space's advantage."""
    return max(np.sum(wave.score(points, 1.0) < 1), 0.5) / len(points)


def geometric(shares):
    return float(np.exp(np.mean(np.log(shares))))


def percent(share):
    return f"{100 * share:.2g}%"


def twins(count=13, first=FIRST):
    """Three biased fields of E3SM under `learn`."""
    points, found = np.random.default_rng(1).random((2000, 5)), {edition: [] for edition in EDITIONS}
    for number in range(first, first + count):
        for edition, truth, wave in twin_waves(number):
            found[edition].append((wave.score(truth[None])[0] < 1, share_left(wave, points)))
        print(number, *(np.round(rows[-TWINS:], 3).tolist() for rows in found.values()), file=sys.stderr)
    columns = {edition: np.transpose(rows) for edition, rows in found.items()}
    print_table(
        ["edition", "twins", "truths kept", "space left"],
        [
            [key, len(kept), int(kept.sum()), percent(geometric(left))]
            for key, (kept, left) in columns.items()
        ],
    )


class Remembered:
    """A metric's emulator, which predicts the pool only once."""

    joint = False

    def __init__(self, field, pool):
        self.field, self.x, self.pool, self.known = field, field.emulators.x, pool, field.predict(pool)

    def predict(self, points):
        return self.known if np.array_equal(points, self.pool) else self.field.predict(points)


class Table:
    """A wave of metrics that is fitted once, and then judges many observations as a rerun would."""

    def __init__(self, fitted, judged):
        self.judged, self.criterion, self.thresholds = judged, judged.criterion, {}
        self.maps = {name: each.maps() for name, each in fitted.items()}
        self.fields = {
            name: replace(field, emulators=Remembered(field, judged.criterion.pool))
            for name, field in judged.wave.fields.items()
        }
        self.warped = {
            name: FittedMetric(each.reduced, each.fit, self.maps[name]).calibrated()
            for name, each in fitted.items()
            if judged.fields[name].range
        }

    def against(self, observed):
        criterion, fields, ranges = self.criterion, {}, {}
        for name, field in self.fields.items():
            maps = self.maps[name]
            if name in self.warped:
                metric, runs = self.warped[name]
                bound = RangeBound.around(metric, observed[name], float(maps.error_sd[0]))
                ranges[name] = Candidate(bound, field, runs, runs.rows.tolist())
            else:
                target = (observed[name] - maps.mean) / maps.vectors[0]
                fields[name] = observed_anew(field, target, 0.0, criterion.pool)
        if ranges:
            risk = len(ranges) * criterion.own_share * (1 - criterion.level)
            bounds = calibrated_ranges(list(ranges.values()), risk, criterion.pool, criterion.seed)
            fields |= {name: self.fields[name].under(b) for name, b in zip(ranges, bounds, strict=True)}
        fields = {name: fields[name] for name in self.fields}
        return replace(self.judged.wave, fields=fields, together=self.judged.added and self.rule(fields))

    def rule(self, fields):
        """The threshold depends on the observations only through which fields are taken for repeats."""
        criterion, states = self.criterion, self.judged.fields
        evidence = {
            name: evidence_of(replace(f, matcher=fields[name]), criterion) for name, f in states.items()
        }
        repeats = find_repeats(evidence)
        distinct = {name: each for name, each in evidence.items() if name not in repeats}
        if (names := tuple(distinct)) not in self.thresholds:
            level = criterion.joint_level(len(fields))
            (rule,) = rules_for(distinct, [names], level, criterion.pool, criterion.seed)
            self.thresholds[names] = rule.threshold
        return Observed({name: fields[name] for name in names}, criterion.pool).rule(
            names, self.thresholds[names]
        )


@cache
def jules_runs():
    folder = SHARED / "jules_metrics"
    metrics = pd.read_csv(folder / "metrics.csv", index_col="run").dropna()
    design = pd.read_csv(folder / "design.csv", index_col="run").loc[metrics.index]
    ranges = pd.read_csv(folder / "ranges.csv", index_col=0).loc[design.columns]
    return ((design - ranges["min"]) / (ranges["max"] - ranges["min"])).to_numpy(), metrics


def table_case(source, seed):
    """Training points and their metrics, the same for other runs, and each metric's sigma."""
    rng = np.random.default_rng([14, seed])
    if source == "JULES":
        (x, metrics), runs = jules_runs(), (200, 300)[seed % 2]
    else:
        parameters, count = ((5, 8), (8, 12), (6, 20), (10, 10))[seed % 4]
        runs = 10 * parameters
        x, metrics = made_up.metric_table(runs + TRUTHS, parameters, count, rng)
    training, held = np.split(rng.permutation(len(x))[: runs + TRUTHS], [runs])
    spread = (metrics.quantile(0.84) - metrics.quantile(0.16)) / 2
    sigma = spread * (
        rng.choice([0.1, 0.3], len(spread)) if source == "JULES" else rng.uniform(0.2, 0.5, len(spread))
    )
    return x[training], metrics.iloc[training].reset_index(drop=True), x[held], metrics.iloc[held], sigma


def fitted_table(x, metrics, sigma, edition):
    """The benchmark's shortcut is checked against the workflow's own way, for one set of observations."""
    observed = metrics.iloc[0] + sigma
    fields = {
        name: {"observations": float(observed[name]), "error": {"observation": {"sigma": float(sigma[name])}}}
        for name in metrics
    }
    with scratch():
        metrics.rename_axis("run").to_csv("metrics.csv")
        table = Table(*judged_wave(in_unit_cube(x, "metrics.csv", fields, edition)))
    if added := table.judged.added:
        table.thresholds[tuple(added.rule.powers)] = added.rule.threshold
    np.testing.assert_allclose(table.against(observed).score(x), table.judged.wave.score(x), rtol=1e-3)
    return table


def table_verdicts(table, truths, observations, points=None):
    """Which truths are kept, and the space left for the first few."""
    kept, left = [], []
    for truth, (_, observed) in zip(truths, observations.iterrows(), strict=True):
        wave = table.against(observed)
        kept.append(wave.score(truth[None])[0] < 1)
        if points is not None and len(left) < MAPPED:
            left.append(share_left(wave, points))
    return kept, left


def tables(count=2, first=FIRST):
    """Held-out runs plus noise, which is independent or is correlated 0.5 without nroy being told."""
    rows = []
    for source, size, cases in (("JULES", 1000, count), ("made up", 10_000, 4 * count)):
        found = {edition: ([], [], []) for edition in EDITIONS}
        for seed in range(first, first + cases):
            x, metrics, truths, held, sigma = table_case(source, seed)
            rng = np.random.default_rng([15, seed])
            own, shared = rng.standard_normal(held.shape), rng.standard_normal((len(held), 1))
            points = rng.random((size, x.shape[1]))
            for edition, (kept, left, despite) in found.items():
                table = fitted_table(x, metrics, sigma, edition)
                verdicts, shares = table_verdicts(table, truths, held + own * sigma.values, points)
                correlated = held + np.sqrt(0.5) * (own + shared) * sigma.values
                kept += verdicts
                left += shares
                despite += table_verdicts(table, truths, correlated)[0]
                counts = f"{sum(verdicts)}, {sum(despite[-TRUTHS:])}, {geometric(shares):.3g}"
                print(source, seed, edition, counts, file=sys.stderr)
        for edition, (kept, left, despite) in found.items():
            shares = f"{np.mean(kept):.1%}", percent(geometric(left)), f"{np.mean(despite):.1%}"
            rows.append([source, edition, len(kept), *shares])
    print_table(["table", "edition", "truths", "kept", "space left", "kept under correlated noise"], rows)


def e3sm(count=3, first=FIRST):
    """Against the reanalysis. A best setting is scored by emulators of all 250 runs."""
    text = (ROOT / "config/e3sm.yaml").read_text().replace("data/", f"{SHARED}/")
    config = yaml.safe_load(text) | {"matching": {"samples": 20_000}, "scenarios": {}}
    design = pd.read_csv(config["waves"][0]["design"], index_col="run")
    better = (real_rmse("ensemble")[FIELDS] < real_rmse("control")).all(axis=1).to_numpy()

    def study(edition, excluded):
        wave = config["waves"][0] | {"validation": 0, "exclude": excluded}
        results = tempfile.mkdtemp(dir=".")
        plan, job = fitted_wave(config | {"edition": edition, "waves": [wave], "results": results})
        evaluate_wave(job, plan.config.compute)
        return Study(results)

    def against_default(setting):
        default = {name: each["default"] for name, each in config["parameters"].items()}
        rmse = referee.evaluate(pd.DataFrame([setting, default]))
        return np.mean([rmse[f"{name}_rmse"][0] / rmse[f"{name}_rmse"][1] for name in FIELDS])

    rows = []
    with scratch():
        referee = study(2, [])
        for seed in range(first, first + count):
            excluded = np.random.default_rng(seed).permutation(design.index)[125:].tolist()
            for edition in EDITIONS:
                found = study(edition, excluded)
                kept, summary = found.evaluate(design).nroy.values[better].sum(), found.summary
                best = against_default(summary["best"]["parameters"])
                left = f"{summary['nroy_fraction']:.0%}"
                rows.append([seed - first + 1, edition, left, f"{kept} of {better.sum()}", f"{best:.3f}"])
    print_table(
        ["split", "edition", "space left", "runs kept that beat the control", "best setting's RMSE"], rows
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        {"twins": twins, "tables": tables, "e3sm": e3sm}[sys.argv[1]](*map(int, sys.argv[2:]))
