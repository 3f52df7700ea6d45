"""What every rule's script does around its stage: threads, the log, errors and provenance."""

import contextlib
import sys
import time
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import unquote

from nroy.errors import ERROR_MARK, NroyError
from nroy.execution.parallel import usable, use_one_thread_for_libraries
from nroy.storage import provenance

STARTED = "started\n"  # all that the log of a killed job holds


def subject(scenario: str = "default", wave: int | str = "", field: str = "") -> str:
    """How messages name a job."""
    parts = [] if scenario == "default" else [f"scenario {scenario}"]
    if wave:
        parts.append(f"wave {wave}")
    if field:
        parts.append(field)
    return ", ".join(parts)


@contextlib.contextmanager
def running(snakemake: Any, limit_threads: bool = True) -> Iterator[int]:
    """Gives the threads that the stage may use. A job that starts the user's model does not limit them.

    Bad input ends in one message, on the terminal and in the log. Any other error leaves its traceback in
    the log. Only a job that succeeds vouches for its output.
    """
    if limit_threads:
        use_one_thread_for_libraries()
    start, threads = time.monotonic(), usable(snakemake.threads)
    settings, output = snakemake.params.settings, snakemake.output[0]
    _log(snakemake, STARTED)
    try:
        provenance.record_of(output).unlink(missing_ok=True)
        description = provenance.describe(settings, [*snakemake.input, *getattr(settings, "files", ())])
        yield threads
        provenance.vouch_for(output, description)
    except (NroyError, OSError) as error:
        _fail(snakemake, str(error))
    except MemoryError:
        _fail(snakemake, "out of memory. Give the job more, or use `select` or `average`.")
    except KeyboardInterrupt:
        _fail(snakemake, "interrupted.")
    except Exception as error:
        problem = f"unexpected {type(error).__name__}, a fault of nroy's. Please report it, with"
        _fail(snakemake, f"{problem} {snakemake.log[0]}.", traceback.format_exc())
    _log(snakemake, f"finished in {time.monotonic() - start:.2f} s on {threads} threads\n")


def _fail(snakemake: Any, problem: str, details: str = "") -> NoReturn:
    names = {
        key: unquote(value)
        for key, value in snakemake.wildcards.items()
        if key in ("scenario", "wave", "field")
    }
    message = f"{ERROR_MARK}{subject(**names) or snakemake.rule}: {problem}"
    print(message, file=sys.stderr)
    _log(snakemake, f"{details}{message}\n")
    sys.exit(1)


def _log(snakemake: Any, text: str) -> None:
    with contextlib.suppress(OSError):  # the disk may be full
        Path(snakemake.log[0]).write_text(text, encoding="utf-8")
