"""What every rule's script does around its stage: threads, the log, errors and provenance."""

import contextlib
import gc
import os
import sys
import time
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from nroy.errors import ERROR_MARK, NroyError
from nroy.execution.threads import usable, use_one_thread_for_libraries
from nroy.storage import provenance


def subject(scenario: str = "default", wave: int | str = "", field: str = "") -> str:
    """How messages name a job."""
    parts = [f"scenario {scenario}" * (scenario != "default"), f"wave {wave}" * bool(wave), field]
    return ", ".join(filter(None, parts))


@contextlib.contextmanager
def running(snakemake: Any) -> Iterator[int]:
    """Gives the threads to use, and ends the process. Import the stage inside, once threads are limited.

    Bad input ends in one message, on the terminal and in the log. Any other error leaves its traceback in
    the log. Only a job that succeeds vouches for its output.
    """
    use_one_thread_for_libraries()
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    start, threads, log, output = (
        time.monotonic(),
        usable(snakemake.threads),
        snakemake.log[0],
        snakemake.output[0],
    )
    names = {
        key: unquote(value)
        for key, value in snakemake.wildcards.items()
        if key in ("scenario", "wave", "field")
    }
    problem = details = ""
    try:
        provenance.record_of(output).unlink(missing_ok=True)
        settings = snakemake.params.settings
        description = provenance.describe(settings, [*snakemake.input, *getattr(settings, "files", ())])
        yield threads
        provenance.vouch_for(output, description)
    except (NroyError, OSError) as error:
        problem = str(error)
    except MemoryError:
        problem = "out of memory. Give the job more, or use `select` or `average`."
    except Exception as error:
        problem = (
            f"unexpected {type(error).__name__}, which is a fault of nroy's. Please report it, with {log}."
        )
        details = traceback.format_exc()
    outcome = f"finished in {time.monotonic() - start:.2f} s on {threads} threads"
    if problem:
        outcome = f"{ERROR_MARK}{subject(**names) or snakemake.rule}: {problem}"
        print(outcome, file=sys.stderr)
    with contextlib.suppress(OSError):  # the disk may be full
        Path(log).write_text(f"{details}{outcome}\n", encoding="utf-8")
    sys.stdout.flush()
    sys.stderr.flush()
    if problem:
        sys.exit(1)
    os._exit(0)  # every file is closed; taking the libraries apart would add half a second
