"""Progress of long steps, on the terminal."""

import sys
import time
from collections.abc import Callable

_SECONDS = 5


class Progress:
    """Says how far a long step has got, every few seconds."""

    def __init__(self, what: str) -> None:
        self.what, self.last = what, time.monotonic()

    def __call__(self, share: float | Callable[[], float]) -> None:
        if time.monotonic() - self.last > _SECONDS:
            self.last = time.monotonic()
            print(f"{self.what}: {max(0, share() if callable(share) else share):.0%}", file=sys.stderr)
