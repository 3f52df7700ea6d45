"""What every rule's script does around its stage: threads, the log, errors and provenance."""

import contextlib
import gc
import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from nroy.errors import ERROR_MARK, NroyError
from nroy.execution import warm_start
from nroy.execution.threads import usable, use_one_thread_for_libraries


class Sealed:
    """A rule's settings, which a script opens only once it is ready for the imports that they bring."""

    def __init__(self, settings: object) -> None:
        self._packed = pickle.dumps(settings)

    def open(self) -> Any:
        return pickle.loads(self._packed)


@dataclass(frozen=True)
class Running:
    settings: Any  # the rule's record from stages/jobs.py
    threads: int


def subject(scenario: str = "default", wave: int | str = "", field: str = "") -> str:
    """How messages name a job."""
    parts = [f"scenario {scenario}" * (scenario != "default"), f"wave {wave}" * bool(wave), field]
    return ", ".join(filter(None, parts))


@contextlib.contextmanager
def running(snakemake: Any, warm: bool = True) -> Iterator[Running]:
    """Import the stage inside this block, once threads are limited. Leaving it ends the process.

    Bad input ends in one message, on the terminal and in the log. Any other error leaves its traceback in
    the log. Only a job that succeeds vouches for its output.
    """
    if warm and (status := warm_start.hand_over()) is not None:
        if status < 0:
            _fail(snakemake, "the job was killed, most likely for lack of memory. Use fewer cores.")
        warm_start.end(status)
    use_one_thread_for_libraries()
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    start, threads, output = time.monotonic(), usable(snakemake.threads), snakemake.output[0]
    try:
        from nroy.storage import provenance

        provenance.record_of(output).unlink(missing_ok=True)
        settings = snakemake.params.settings.open()
        description = provenance.describe(settings, [*snakemake.input, *getattr(settings, "files", ())])
        yield Running(settings, threads)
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
    _log(snakemake, f"finished in {time.monotonic() - start:.2f} s on {threads} threads")
    warm_start.end(0)


def _fail(snakemake: Any, problem: str, details: str = "") -> None:
    names = {
        key: unquote(value)
        for key, value in snakemake.wildcards.items()
        if key in ("scenario", "wave", "field")
    }
    message = f"{ERROR_MARK}{subject(**names) or snakemake.rule}: {problem}"
    print(message, file=sys.stderr)
    _log(snakemake, details + message)
    warm_start.end(1)


def _log(snakemake: Any, text: str) -> None:
    with contextlib.suppress(OSError):  # the disk may be full
        Path(snakemake.log[0]).write_text(text + "\n", encoding="utf-8")
