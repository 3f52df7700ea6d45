"""A sum over chunks of work, whose value does not depend on where or in what order they are done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any
from uuid import uuid4


@dataclass(frozen=True)
class ChunkedSum:
    """`term(shared, *chunk)` added up over the chunks. Addition must be associative; it need not commute."""

    term: Callable[..., Any]
    shared: Any
    chunks: Sequence[tuple[int, ...]]

    def shared_node(self) -> Any:
        """One node of a Dask graph, so that each worker gets it once."""
        from dask import delayed

        return delayed(self.shared, name=f"shared-{uuid4().hex}", traverse=False)

    def compute(self, **scheduler: Any) -> Any:
        from dask import delayed

        shared = self.shared_node()
        tasks = [delayed(self.term)(shared, *chunk) for chunk in self.chunks]
        while len(tasks) > 1:
            tasks = [delayed(_total)(*tasks[k : k + 4]) for k in range(0, len(tasks), 4)]
        return tasks[0].compute(**scheduler)


def _total(*terms: Any) -> Any:
    return reduce(add, terms)


class PartialSums:
    """Takes terms in any order and adds up neighbours, so that it holds one value for each gap."""

    def __init__(self) -> None:
        self._from: dict[int, tuple[int, Any]] = {}  # start: stop, and the sum of the terms between
        self._start_of: dict[int, int] = {}  # by stop

    def add(self, index: int, value: Any) -> None:
        start, stop = self._start_of.pop(index, index), index + 1
        if start < index:
            value = self._from[start][1] + value
        if stop in self._from:
            stop, later = self._from.pop(stop)
            value = value + later
        self._from[start], self._start_of[stop] = (stop, value), start

    def total(self) -> Any:
        ((_, value),) = self._from.values()
        return value
