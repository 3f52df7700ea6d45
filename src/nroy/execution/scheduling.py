"""Running a Dask task: on local threads, on a running scheduler, or on workers from a batch queue."""

import contextlib
import sys
import time
from typing import Any

from nroy.errors import NroyError
from nroy.execution.progress import Progress

_CONNECT_SECONDS = 15
_CLUSTERS = {
    "slurm": "SLURM",
    "pbs": "PBS",
    "sge": "SGE",
    "lsf": "LSF",
    "oar": "OAR",
    "moab": "Moab",
    "htcondor": "HTCondor",
}


def compute_locally(task: Any, what: str, **scheduler: Any) -> Any:
    from dask.callbacks import Callback

    progress = Progress(what)

    def finished(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        progress(len(state["finished"]) / len(graph))

    with Callback(posttask=finished):
        return task.compute(**scheduler)


def compute(task: Any, threads: int, where: dict[str, Any], what: str) -> Any:
    """Run a Dask task on local threads, or where the `compute` section says."""
    if not where.get("scheduler") and not where.get("jobqueue"):
        return compute_locally(task, what, scheduler="threads", num_workers=threads)
    with contextlib.ExitStack() as stack:
        client = _connect(where, stack)
        _await_workers(client, where["wait_seconds"])
        _require_same_code(client)
        future, progress, tasks = client.compute(task), Progress(what), len(task.dask)

        def unfinished(dask_scheduler: Any) -> int:
            return sum(
                task.state in ("waiting", "queued", "processing") for task in dask_scheduler.tasks.values()
            )

        while not future.done():
            _await_workers(client, where["wait_seconds"])
            progress(lambda: 1 - client.run_on_scheduler(unfinished) / tasks)
            time.sleep(0.1)
        if future.status != "finished":
            reason = "it was cancelled" if future.cancelled() else repr(future.exception())
            raise NroyError(
                f"compute: the cluster did not finish the evaluation: {reason}. See its logs, and run again."
            )
        return future.result()


def _connect(where: dict[str, Any], stack: contextlib.ExitStack) -> Any:
    try:
        from distributed import Client

        if where["jobqueue"]:
            import dask_jobqueue
    except ImportError:
        raise NroyError(
            "compute: Dask's cluster packages are missing. Install nroy with its `cluster` extra."
        ) from None
    address = where["scheduler"]
    if queue := where["jobqueue"]:
        options = {"cores": 1, "processes": 1, "memory": "2GB", "python": sys.executable} | queue["options"]
        local = "127.0.0.1:0"  # no dashboard is offered to the network
        options["scheduler_options"] = {"dashboard": False, "dashboard_address": local} | options.get(
            "scheduler_options", {}
        )
        options["worker_extra_args"] = [
            "--no-dashboard",
            "--dashboard-address",
            local,
            *options.get("worker_extra_args", []),
        ]
        try:
            address = stack.enter_context(
                getattr(dask_jobqueue, f"{_CLUSTERS[queue['kind']]}Cluster")(**options)
            )
            address.scale(jobs=queue["jobs"])
            address.sync(address._correct_state)  # submit now, so that a refusal is seen here
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            raise NroyError(
                f"compute.jobqueue: no worker could be started ({error}). Check `kind` and `options`."
            ) from None
    try:
        return stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise NroyError(
            f"compute.scheduler: no Dask scheduler answers at {address} ({error}). "
            "Start one, correct the address, or remove the key to evaluate locally."
        ) from None


def _await_workers(client: Any, seconds: float) -> None:
    try:
        client.wait_for_workers(1, timeout=seconds)
    except TimeoutError:
        raise NroyError(
            f"compute: the cluster had no worker for {seconds:g} s. Start some, or raise wait_seconds."
        ) from None
    except (OSError, AttributeError, RuntimeError):
        raise NroyError(
            "compute: the connection to the scheduler was lost. Start it, and run again."
        ) from None


def _require_same_code(client: Any) -> None:
    from nroy.stamps import source_digest

    def theirs() -> str:  # sent by value, so that it also runs where nroy is missing
        from nroy import stamps

        return stamps.source_digest()

    answers = client.run(theirs, on_error="return").values()
    if any(answer != source_digest() for answer in answers if not isinstance(answer, OSError)):
        raise NroyError(
            "compute: some workers have no nroy, or another version. Start them in this environment."
        )
