"""Dask workers from a batch queue: started, replaced when their jobs end, and cancelled."""

import contextlib
import itertools
import shlex
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import dask
import dask_jobqueue
from dask.utils import parse_timedelta
from distributed import SchedulerPlugin, Status

from nroy.errors import NroyError
from nroy.execution.keys import secured
from nroy.execution.shell import unwinding_when_cancelled

_CLUSTERS = {
    "slurm": "SLURM",
    "pbs": "PBS",
    "sge": "SGE",
    "lsf": "LSF",
    "oar": "OAR",
    "moab": "Moab",
    "htcondor": "HTCondor",
}
_LIVES = 3  # how often each worker may end with no chunk finished anywhere; a judgement
_REFUSALS = (OSError, RuntimeError, TypeError, ValueError)


class WorkerJobs(SchedulerPlugin):
    """Keeps a number of batch jobs going. One whose workers never connect is never submitted again.

    `cluster.adapt` counts the jobs that were asked for, so it does not replace one that reaches its walltime.
    """

    def __init__(self, cluster: Any) -> None:
        self.cluster = cluster
        self._numbers = itertools.count()
        self._lock = threading.Lock()  # the scheduler calls from its own thread
        self._job_of: dict[str, str] = {}  # by the address of each live worker
        self._lost_at: dict[str, float] = {}  # by job, when it last lost a worker
        self._losses = self._most_workers = self._finished = 0
        cluster.scheduler.add_plugin(self, name="nroy-jobs")

    def add_worker(self, scheduler: Any, worker: str) -> None:
        name = str(scheduler.workers[worker].name)
        with self._lock:  # a job of several processes numbers them after its own name
            self._job_of[worker] = name if name in self.cluster.worker_spec else name.rpartition("-")[0]
            self._most_workers = max(self._most_workers, len(self._job_of))

    def remove_worker(self, scheduler: Any, worker: str, **details: Any) -> None:
        with self._lock:
            self._lost_at[self._job_of.pop(worker, "")] = time.monotonic()
            self._losses += 1

    def submit(self, count: int) -> None:
        """Each job has a new name, since Dask would cancel one that had a lost worker's."""
        names = [f"nroy-{next(self._numbers)}" for _ in range(count)]
        self.cluster.worker_spec.update(dict.fromkeys(names, self.cluster.new_spec))
        try:
            self.cluster.sync(self._match_spec)
        except _REFUSALS:
            with self._lock:  # a full queue may have room later
                refused = [n for n in names if not getattr(self.cluster.workers.get(n), "job_id", None)]
                self._lost_at.update(dict.fromkeys(refused, time.monotonic()))
            raise

    async def _match_spec(self) -> None:
        """Awaiting a cluster makes its jobs match its `worker_spec`. `scale` would hide a refusal."""
        await self.cluster

    def replace_ended(self, finished: int) -> None:
        """`finished` counts the chunks done so far: jobs are replaced only while that grows."""
        # Dask restarts a crashed worker within its job, and that must have time to happen.
        before = time.monotonic() - parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        with self._lock:
            if finished > self._finished:
                self._finished, self._losses = finished, 0
            losses, live = self._losses, set(self._job_of.values())
            ended = [job for job in self.cluster.worker_spec if self._lost_at.get(job, before) < before]
            ended = [job for job in ended if job not in live]
        if losses >= _LIVES * max(len(self.cluster.worker_spec), self._most_workers):
            raise NroyError(
                f"compute.jobqueue: workers ended {losses} times without finishing a chunk. See their logs;"
                " raise `walltime` or `memory` in `options`, or lower compute.chunk_size."
            )
        if ended:
            print(f"Replacing {len(ended)} of the workers' jobs, which ended.", file=sys.stderr)
            for job in ended:
                del self.cluster.worker_spec[job]
            try:
                self.submit(len(ended))
            except _REFUSALS as error:
                print(f"The queue refused, and will be asked again: {_in_one_line(error)}", file=sys.stderr)


@contextlib.contextmanager
def worker_jobs(kind: str, jobs: int, options: dict[str, Any]) -> Iterator[WorkerJobs]:
    """A scheduler in this process, with its jobs submitted."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(unwinding_when_cancelled())
        try:
            options = stack.enter_context(secured(_with_defaults(options), kind))
            cluster = stack.enter_context(_cluster(kind, options))
            workers = WorkerJobs(cluster)
            workers.submit(jobs)
        except _REFUSALS as error:
            refusal = _in_one_line(error)
        else:
            if cluster.scheduler_address.startswith("tcp://"):
                print(
                    f"The scheduler at {cluster.scheduler_address} has no keys, as compute.jobqueue.options"
                    " asks: anyone who can reach it can run code as you.",
                    file=sys.stderr,
                )
            yield workers
            return
    raise NroyError(f"compute.jobqueue: no worker could be started ({refusal}). Check `kind` and `options`.")


def _cluster(kind: str, options: dict[str, Any]) -> Any:
    """dask-jobqueue's, for this kind of queue, with no job submitted yet."""
    cluster = getattr(dask_jobqueue, f"{_CLUSTERS[kind]}Cluster")

    class Job(cluster.job_cls):  # type: ignore[name-defined]
        async def close(self) -> None:
            """A cluster that closes asserts that its jobs have, which dask-jobqueue's own never say."""
            await super().close()
            self.status = Status.closed

    return cluster(job_cls=Job, **options)


def _with_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """The options are the user's, for dask-jobqueue, and so have no fixed keys."""
    options = {"cores": 1, "processes": 1, "memory": "2GB", "python": shlex.quote(sys.executable)} | given
    options.pop("n_workers", None)  # `jobs` decides
    local = "127.0.0.1:0"  # no dashboard is offered to the network
    # Dask gives up on a task that was on four workers as they ended, as happens when walltimes fall together.
    scheduler = {"dashboard": False, "dashboard_address": local, "allowed_failures": sys.maxsize}
    return options | {
        "scheduler_options": scheduler | (given.get("scheduler_options") or {}),
        "worker_extra_args": [
            *("--no-dashboard", "--dashboard-address", local),
            *(given.get("worker_extra_args") or []),
        ],
    }


def _in_one_line(error: Exception) -> str:
    return " ".join(str(error).split())
