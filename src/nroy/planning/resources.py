"""Threads, memory and minutes for each job, from the size of the problem. Doubled on a retry."""

import math
from dataclasses import dataclass
from pathlib import Path

from nroy.config.error_terms import Error
from nroy.maths.covariance.solver import fits_in_memory
from nroy.planning.plan import Plan
from nroy.stages.jobs import PILOT_TRIES
from nroy.storage.folders import WaveFolder
from nroy.storage.netcdf import read_details

# The factors below count copies of a stage's arrays and steps of its arithmetic. They are judgements, and err
# upwards: docs/performance.md has the times and memory that were measured.
_BASE_MB = 1000  # Python and its libraries take about 300
_BASE_MINUTES = 5  # for starting Snakemake and Python on a slow file system
_FLOPS = 2e9  # a slow core


@dataclass(frozen=True)
class Request:
    """What a job asks of Snakemake."""

    threads: int
    mem_mb: int
    minutes: int


@dataclass(frozen=True)
class Needs:
    """An estimate of what a job takes."""

    threads: int = 1
    mem_mb: float = _BASE_MB
    seconds: float = 0

    def request(self, attempt: int) -> Request:
        """A retry most often follows a lack of memory or time, so it doubles both."""
        factor, minutes = 2 ** (attempt - 1), _BASE_MINUTES + self.seconds / 60
        return Request(self.threads, math.ceil(factor * self.mem_mb), math.ceil(factor * minutes))


@dataclass(frozen=True)
class Size:
    runs: int
    cells: int
    rectilinear: bool = True

    @property
    def megabytes(self) -> float:
        return 8e-6 * self.runs * self.cells


def field_size(plan: Plan, folder: WaveFolder, name: str) -> Size:
    """Known once ingest has run. Snakemake asks again when a job is ready to start."""
    path = plan.data(folder, name)
    if not Path(path).exists():
        return Size(plan.sources[folder.wave].size, 10_000)
    details = read_details(path)
    return Size(details["runs"], details["cells"], details["rectilinear"])


def small(plan: Plan, *where: object) -> Needs:
    """For the rules that run beside Snakemake itself."""
    return Needs()


def simulate(plan: Plan, *where: object) -> Needs:
    """What the `simulator` section states, for one job's runs."""
    simulator = plan.config.simulator
    assert simulator is not None
    return Needs(simulator.threads, simulator.mem_mb, simulator.seconds_per_run * simulator.runs_per_job)


def pilot(plan: Plan, wave: int) -> Needs:
    """The runs that it may have to try, and reading one of them."""
    simulator = plan.config.simulator
    assert simulator is not None
    memory = max(simulator.mem_mb, 2 * _BASE_MB)
    return Needs(simulator.threads, memory, simulator.seconds_per_run * PILOT_TRIES)


def ingest(plan: Plan, folder: WaveFolder, name: str) -> Needs:
    """By the files' sizes, which is all that is known before they are read."""
    source = plan.sources[folder.wave]
    paths = [Path(path) for path in source.files] or list(
        Path(plan.results, "runs", f"wave{folder.wave}").glob("*/output.nc")
    )
    megabytes = 1e-6 * sum(each.stat().st_size for path in paths for each in [path, *path.rglob("*")])
    return Needs(1, _BASE_MB + min(30 * megabytes, 16_000), megabytes / 5)


def basis(plan: Plan, folder: WaveFolder, name: str) -> Needs:
    """For this scenario's errors, which decide the cost."""
    return basis_needs(
        field_size(plan, folder, name), plan.study.settings[folder.scenario, folder.wave].fields[name].error
    )


def basis_needs(size: Size, error: Error) -> Needs:
    """By the route that W is likely to take: dense, sparse, or a product along the grid's axes."""
    terms = error.terms
    correlated = error.estimated or any(term.length for term in terms)
    if any(term.matrix for term in terms) or (correlated and not size.rectilinear):
        dense = Needs(1, _BASE_MB + 7 * size.megabytes + 40e-6 * size.cells**2, size.cells**3 / _FLOPS)
        limit = error.dense_limit
        fits = fits_in_memory(8 * size.cells**2) and (limit is None or size.cells <= limit)
        if fits or any(term.matrix for term in terms):
            return dense
        memory = _BASE_MB + 7 * size.megabytes + 4e-3 * size.cells
        if limit is not None:  # with several seasons or levels, the mesh alone may be within it
            memory += 20e-6 * min(limit, size.cells) ** 2
        return Needs(4, memory, 3e5 * size.cells * (len(terms) + error.estimated) / _FLOPS)
    spherical = 300e-6 * size.cells**1.5 if any("km" in (term.length or {}) for term in terms) else 0
    threads = 4 if correlated and size.cells > 20_000 else 1
    work = 1e4 * size.runs * size.cells**1.5 if correlated else 0
    return Needs(threads, _BASE_MB + 12 * size.megabytes + spherical, work / _FLOPS / threads)


def emulate(plan: Plan, folder: WaveFolder, name: str) -> Needs:
    """A fit takes time as the cube of the runs, and each fold is one more fit."""
    if plan.default_fit(folder, name):  # it is only copied
        return Needs()
    size, threads = field_size(plan, folder, name), 9  # the whole ensemble and each fold
    if len(plan.fields(folder)) > 4:  # whole fields share cores out better
        threads = 1
    work = size.runs**2 * (size.runs + 10 * len(plan.study.space))
    return Needs(
        threads,
        _BASE_MB + 3 * size.megabytes + threads * (100 + 2e-5 * size.runs**2 * (10 + len(plan.study.space))),
        3e4 * work / _FLOPS,
    )


def evaluate(plan: Plan, folder: WaveFolder) -> Needs:
    """Every point passes every wave so far, at a cost that grows as the square of the runs."""
    samples, sizes = plan.study.settings[folder.scenario, folder.wave].matching.samples, _sizes(plan, folder)
    threads = 8 if samples <= 10**7 else 32
    work = 20 * folder.wave * sum(size.runs * (size.runs + 10 * len(plan.study.space)) for size in sizes)
    waiting = (
        plan.config.compute.wait_seconds
        if plan.config.compute.jobqueue or plan.config.compute.scheduler
        else 0
    )
    memory = (
        _BASE_MB + 50 * threads + sum(size.megabytes + 8e-3 * size.runs**2 * folder.wave for size in sizes)
    )
    return Needs(threads, memory, waiting + (samples + 10**7) * work / _FLOPS / threads)


def report(plan: Plan, folder: WaveFolder) -> Needs:
    """Half a minute a field, for its figures."""
    sizes = _sizes(plan, folder)
    return Needs(4, 2 * _BASE_MB + 4 * max(size.megabytes for size in sizes), 30 * len(sizes))


def cells(plan: Plan, folder: WaveFolder, *field: str) -> Needs:
    """For the comparisons, whose cost grows with the number of cells."""
    sizes = _sizes(plan, folder)
    memory = 3 * _BASE_MB + max(basis(plan, folder, name).mem_mb for name in plan.fields(folder))
    return Needs(16, memory, sum(size.cells * size.runs**3 for size in sizes) * 1e3 / _FLOPS / 4)


def _sizes(plan: Plan, folder: WaveFolder) -> list[Size]:
    return [field_size(plan, folder, name) for name in plan.fields(folder)]
