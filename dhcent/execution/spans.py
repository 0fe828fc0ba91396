"""Sharing the driver's arithmetic on node vectors among its own threads."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import dask.system

T = TypeVar("T")

# A megabyte of float64, which stays in the cache from one operation to the next.
SPAN_NODES = 2**17
_MOST_THREADS = 8  # beyond which memory bandwidth is the limit


class Spans:
    """Cuts a vector in the same places whatever the threads, so sums over spans round the same.

    A step lasts about a millisecond, too short to pay for a Dask graph.
    """

    def __init__(self, length: int, threads: int | None) -> None:
        starts = range(0, length, SPAN_NODES)
        self._spans = [slice(start, min(start + SPAN_NODES, length)) for start in starts]
        cores = dask.system.CPU_COUNT
        self._helpers = min(threads or cores, cores, _MOST_THREADS, len(self._spans)) - 1
        self._pool = ThreadPoolExecutor(max(self._helpers, 1), "dhcent-spans")

    def map(self, work: Callable[[slice], T]) -> list[T]:
        """``work`` on each span, with the results in order. It must not call ``map`` itself."""
        waiting, results = list(enumerate(self._spans))[::-1], {}

        def take_turns() -> None:
            while True:
                try:
                    number, span = waiting.pop()
                except IndexError:
                    return
                results[number] = work(span)

        helping = [self._pool.submit(take_turns) for _ in range(self._helpers)]
        take_turns()
        for helper in helping:
            if not helper.cancel():
                helper.result()
        return [results[number] for number in range(len(self._spans))]

    def close(self) -> None:
        self._pool.shutdown()
