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
        spans = spans_of(length)
        cores = dask.system.CPU_COUNT
        count = min(threads or cores, cores, _MOST_THREADS, len(spans))
        # Fixed runs of neighbours: taking turns moves data between caches, and shares page faults.
        self._shares = [
            spans[i * len(spans) // count : (i + 1) * len(spans) // count] for i in range(count)
        ]
        self._pool = ThreadPoolExecutor(count, "dhcent-spans")

    def __len__(self) -> int:
        return sum(map(len, self._shares))

    def map(self, work: Callable[[slice], T]) -> list[T]:
        """``work`` on each span, with the results in order. It must not call ``map`` itself."""
        others = [self._pool.submit(list, map(work, share)) for share in self._shares[1:]]
        results = list(map(work, self._shares[0]))
        for other in others:
            results += other.result()
        return results

    def close(self) -> None:
        self._pool.shutdown()


def spans_of(length: int) -> list[slice]:
    return [slice(i, min(i + SPAN_NODES, length)) for i in range(0, length, SPAN_NODES)]
