"""Where Dask runs the tasks: on the active ``distributed.Client``, else on local threads."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import TYPE_CHECKING

import dask.config

from dhcent.execution.resources import Resources
from dhcent.execution.runner import Runner, ThreadRunner
from dhcent.kernels.compiler import when_compiling

if TYPE_CHECKING:
    from distributed import Client

ON_THREADS = "dhcent.on-threads"  # in Dask's configuration: leave any active client alone


def active_client() -> Client | None:
    # Importing distributed is slow, and without it there can be no client.
    if "distributed" in sys.modules and not dask.config.get(ON_THREADS, False):
        with suppress(ValueError):
            return sys.modules["distributed"].Client.current()
    return None


@contextmanager
def open_runner(resources: Resources, *, here: bool = False) -> Iterator[Runner]:
    """A runner for one job. ``here`` keeps the work in this process even if a client is active."""
    client = None if here else active_client()
    with ExitStack() as stack:
        runner: Runner
        if client is None:
            runner = ThreadRunner(resources)
        else:  # as above, distributed loads only if it is in use
            from dhcent.execution.cluster_runner import ClusterRunner, leaving_thread_free

            stack.enter_context(leaving_thread_free())
            runner = ClusterRunner(resources, client)
        stack.enter_context(closing(runner))
        stack.enter_context(when_compiling(runner.progress.note_compiling))
        yield runner
