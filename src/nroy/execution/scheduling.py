"""Running a sum over chunks: on local threads, on a running scheduler, or on workers from a batch queue."""

import contextlib
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from nroy.errors import NroyError
from nroy.execution.parallel import Progress
from nroy.execution.sums import ChunkedSum, PartialSums
from nroy.stamps import source_digest

if TYPE_CHECKING:
    from nroy.execution.jobqueue import WorkerJobs

_CONNECT_SECONDS = 15  # a judgement, as is the next
_POLL_SECONDS = 0.1
_OTHER_CODE = "compute: some workers have no nroy, or another version. Start them in this environment."


def compute_locally(task: Any, what: str, **scheduler: Any) -> Any:
    """With progress. Dask is imported where it is used, since jobs that only read results come here too."""
    from dask.callbacks import Callback

    progress = Progress(what)

    def finished(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        progress(len(state["finished"]) / len(graph))

    with Callback(posttask=finished):
        return task.compute(**scheduler)


def compute(task: ChunkedSum, threads: int, where: dict[str, Any], what: str) -> Any:
    """Run on local threads, or where the `compute` section says."""
    if not where.get("scheduler") and not where.get("jobqueue"):
        from dask import threaded  # given by name, it would make Dask import `distributed`

        return compute_locally(task, what, scheduler=threaded.get, num_workers=threads)
    with contextlib.ExitStack() as stack:
        client, jobs = _connect(where, stack)
        watch = _Watch(client, jobs, where["wait_seconds"])
        while not watch.has_workers(0):
            time.sleep(_POLL_SECONDS)
        _require_same_code(client)
        return _collect(task, client, watch, Progress(what))


def _connect(where: dict[str, Any], stack: contextlib.ExitStack) -> tuple[Any, "WorkerJobs | None"]:
    """A client, and the batch jobs if nroy starts the workers. The `cluster` extra is needed only here."""
    try:
        from distributed import Client

        if where["jobqueue"]:
            from nroy.execution.jobqueue import worker_jobs
    except ImportError:
        raise NroyError(
            "compute: Dask's cluster packages are missing. Install nroy with its `cluster` extra."
        ) from None
    jobs = stack.enter_context(worker_jobs(**where["jobqueue"])) if where["jobqueue"] else None
    address = jobs.cluster if jobs else where["scheduler"]
    try:
        return stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)), jobs
    except (OSError, TypeError, ValueError) as error:
        keys = ""
        if "tls://" in str(address):
            keys = " Its keys go in Dask's configuration, under distributed.comm.tls."
        raise NroyError(
            f"compute.scheduler: no Dask scheduler answers at {address} ({error}). "
            f"Start one, correct the address, or remove the key to evaluate locally.{keys}"
        ) from None


class _Watch:
    """Replaces jobs that have ended, and gives up on a cluster that has had no worker for too long."""

    def __init__(self, client: Any, jobs: "WorkerJobs | None", seconds: float) -> None:
        self.client, self.jobs, self.seconds, self.seen = client, jobs, seconds, time.monotonic()

    def has_workers(self, finished: int) -> bool:
        """`finished` counts the chunks done so far."""
        if self.jobs:
            self.jobs.replace_ended(finished)
        try:
            workers = self.client.nthreads()
        except (OSError, AttributeError, RuntimeError):
            raise NroyError(
                "compute: the connection to the scheduler was lost. Start it, and run again."
            ) from None
        if workers:
            self.seen = time.monotonic()
        elif time.monotonic() - self.seen > self.seconds:
            fix = "See the logs of its jobs if they have run" if self.jobs else "Start some"
            raise NroyError(
                f"compute: the cluster had no worker for {self.seconds:g} s. {fix}, or raise wait_seconds."
            )
        return bool(workers)


def _collect(task: ChunkedSum, client: Any, watch: _Watch, progress: Progress) -> Any:
    """Each term is fetched as it is finished: sums left on the workers would be lost with them."""
    from distributed import as_completed

    count, sums = len(task.chunks), PartialSums()
    shared = [client.compute(task.shared_node())] * count
    futures = client.map(_term, shared, task.chunks, term=task.term, digest=source_digest(), pure=False)
    pending = {future: index for index, future in enumerate(futures)}
    arrivals = as_completed(futures, loop=client.loop, with_results=True, raise_errors=False)
    while pending:
        watch.has_workers(count - len(pending))
        time.sleep(_POLL_SECONDS)
        arrived = arrivals.next_batch(block=False)
        for future in pending:
            if future.status in ("error", "cancelled"):
                raise _failure(future)
        for future, value in arrived:
            sums.add(pending.pop(future), value)
            future.release()
        progress(1 - len(pending) / count)
    return sums.total()


def _failure(future: Any) -> NroyError:
    error = None if future.cancelled() else future.exception()
    if isinstance(error, NroyError):
        return error
    reason = repr(error) if error else "it was cancelled"
    return NroyError(
        f"compute: the cluster did not finish the evaluation: {reason}. See its logs, and run again."
    )


def _term(shared: Any, chunk: tuple[int, ...], term: Callable[..., Any], digest: str) -> Any:
    if source_digest() != digest:  # a worker that joined after an upgrade
        raise NroyError(_OTHER_CODE)
    return term(shared, *chunk)


def _require_same_code(client: Any) -> None:
    """A worker with other code would give other verdicts without a word."""

    def theirs() -> str:  # sent by value, so that it also runs where nroy is missing
        from nroy import stamps

        return stamps.source_digest()

    answers = client.run(theirs, on_error="return").values()
    if any(answer != source_digest() for answer in answers if not isinstance(answer, OSError)):
        raise NroyError(_OTHER_CODE)
