"""Where Dask runs the tasks: on the active ``distributed.Client``, else on local threads."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING

from dhcent.execution.resources import Resources
from dhcent.execution.runner import Runner, ThreadRunner

if TYPE_CHECKING:
    from distributed import Client


def active_client() -> Client | None:
    # Importing distributed is slow, and without it there can be no client.
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].Client.current()
    return None


@contextmanager
def open_runner(resources: Resources, *, here: bool = False) -> Iterator[Runner]:
    """A runner for one job. ``here`` keeps the work in this process even if a client is active."""
    client = None if here else active_client()
    if client is None:
        with closing(ThreadRunner(resources)) as threads:
            yield threads
        return
    from dhcent.execution.cluster import ClusterRunner, leaving_thread_free

    with leaving_thread_free(), closing(ClusterRunner(resources, client)) as cluster:
        yield cluster
