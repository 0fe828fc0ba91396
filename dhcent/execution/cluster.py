"""The runner for a ``distributed.Client``: it checks the workers, and outlives their loss."""

from __future__ import annotations

import asyncio
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import dask
import distributed
from dask.delayed import Delayed
from dask.sizeof import sizeof
from dask.utils import parse_timedelta

from dhcent.errors import DhcentError, ResourceError
from dhcent.execution.resources import (
    MB,
    PROCESS_BYTES,
    Resources,
    format_size,
    machine_memory,
    refuse_budget,
)
from dhcent.execution.runner import Runner
from dhcent.location import Location, redact
from dhcent.version import __version__

_POLL_SECONDS = 0.5
_REFRESH_SECONDS = 2.0
_ATTEMPTS = 6
_SMALL_BYTES = MB // 4  # travels in the graph, which saves the round trip of a scatter
_WORKER_BYTES = 300 * MB  # an idle worker with its libraries loaded
_WORKER_SHARE = 0.7  # of its limit: Dask starts to spill above this, and pauses it at 0.8
_LEAST_LANE_BYTES = 40 * MB


class _DataLost(Exception):
    """A worker left with data that Dask cannot compute again."""


class ClusterRunner(Runner):
    def __init__(self, resources: Resources, client: distributed.Client) -> None:
        super().__init__(resources)
        self._client = client
        self._address = redact(client.scheduler.address if client.scheduler else "(closed)")
        self._checked: set[str] = set()
        self._kept: list[distributed.Future] = []
        with self._watching_scheduler():
            self._require_version("The scheduler", client.run_on_scheduler(_version_probe()))
            self._wait_for_workers(_setting("worker-timeout", "15s"))
        self.lane_bytes = _LEAST_LANE_BYTES

    def refresh(self) -> None:
        if time.monotonic() > self._listed_at + _REFRESH_SECONDS:
            with self._watching_scheduler():
                self._wait_for_workers(_setting("replacement-timeout", "10min"))

    def reserve(self, purpose: str, *, driver: int = 0, worker: int = 0, lane: int = 0) -> None:
        if (budget := self.resources.budget) < PROCESS_BYTES + driver:
            raise refuse_budget(budget, PROCESS_BYTES + driver, f"the driver's part of {purpose}")
        shares = []
        for address, facts in self._workers.items():
            limit, threads = facts["memory_limit"] or machine_memory(), facts["nthreads"]
            fixed = _WORKER_BYTES + worker + threads * lane
            needed = (fixed + threads * _LEAST_LANE_BYTES) / _WORKER_SHARE
            if limit < needed:
                raise ResourceError(
                    f"Worker {address} has {format_size(limit)} of memory, but {purpose} needs "
                    f"{format_size(needed)} on it. Give the workers more memory (--memory, with "
                    "--scheduler processes) or fewer threads."
                )
            shares.append(int(_WORKER_SHARE * limit - fixed) // threads)
        self.lane_bytes = min(shares, default=self.lane_bytes)

    def run(self, tasks: Sequence[Delayed], label: str | None = None) -> list[Any]:
        return self._retrying(lambda: self._gather(tasks, label))

    def keep(self, tasks: Sequence[Delayed], label: str | None = None) -> list[Any]:
        # One task to a lane: left to itself, the scheduler may stack them on one worker.
        homes = [address for address, w in self._workers.items() for _ in range(w["nthreads"])]

        def attempt() -> list[Any]:
            self._release_kept()
            for i, kept in enumerate(tasks):
                place = {"workers": [homes[i % len(homes)]]} if homes else {}
                future = self._client.compute(kept, allow_other_workers=bool(place), **place)
                self._kept.append(future)
            self._wait(self._kept, label)
            return self._kept

        return self._retrying(attempt)

    def run_with(self, value: Any, build: Callable[[Any], Sequence[Delayed]]) -> list[Any]:
        if sizeof(value) < _SMALL_BYTES:
            return self.run(build(value))

        def attempt() -> list[Any]:
            try:
                [shared] = self._client.scatter([value], hash=False, broadcast=True, timeout=5)
            except (OSError, KeyError) as error:  # a worker left in the middle
                raise _DataLost from error
            try:
                return self._gather(build(shared), None)
            finally:
                shared.release()

        return self._retrying(attempt)

    def require_readable(self, file: Location, role: str) -> None:
        self._require_visible(file, file, role)

    def require_shared(self, folder: Location, role: str, shown: Location | None = None) -> None:
        probe = folder / f".probe-{uuid.uuid4().hex}"
        probe.write_bytes(b"")
        try:
            self._require_visible(probe, shown or folder.parent, role)
        finally:
            probe.remove()

    def close(self) -> None:
        # A traceback kept by a notebook would otherwise hold the blocks on the workers.
        self._release_kept()
        super().close()

    def _release_kept(self) -> None:
        for future in self._kept:
            future.release()
        self._kept = []

    def _require_visible(self, file: Location, shown: Location, role: str) -> None:
        with self._watching_scheduler():
            answers = self._client.run(_why_unseen, file, on_error="ignore")
        for address, reason in answers.items():
            if reason:
                raise ResourceError(
                    f"Worker {address} cannot see {shown}, {role} ({reason}). Use a shared file "
                    "system or an object store URL that every worker can reach."
                )

    def _gather(self, tasks: Sequence[Delayed], label: str | None) -> list[Any]:
        futures = self._client.compute(list(tasks), optimize_graph=False)
        try:
            self._wait(futures, label)
            return self._client.gather(futures)
        finally:
            for future in futures:
                future.release()

    def _wait(self, futures: Sequence[distributed.Future], label: str | None) -> None:
        while True:
            with suppress(TimeoutError):
                distributed.wait(futures, timeout=_POLL_SECONDS)
            for future in futures:
                if future.status in ("error", "cancelled"):
                    future.result()
            finished = sum(future.status == "finished" for future in futures)
            if finished == len(futures):
                return
            if label:
                self.progress.show(label, finished / len(futures))
            self._wait_for_workers(_setting("replacement-timeout", "10min"))

    def _retrying(self, attempt: Callable[[], list[Any]]) -> list[Any]:
        with self._watching_scheduler():
            for _ in range(_ATTEMPTS):
                try:
                    return attempt()
                except (_DataLost, CancelledError, distributed.KilledWorker) as error:
                    cause = error
                except ImportError:
                    self._wait_for_workers(0)  # names a new worker that lacks dhcent
                    raise
                time.sleep(_POLL_SECONDS)
                self._wait_for_workers(_setting("replacement-timeout", "10min"))
        raise ResourceError(
            f"The same step lost its worker or its data {_ATTEMPTS} times "
            f"({type(cause).__name__}). Look in the workers' logs: they may be short of memory."
        )

    def _wait_for_workers(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not (workers := self._list_workers()):
            if time.monotonic() > deadline:
                raise ResourceError(
                    f"The cluster at {self._address} has had no workers for {seconds:g} s. Start "
                    f"some with 'dask worker {self._address}', or wait longer with --wait."
                )
            self.progress.show("waiting for workers", 0)
            time.sleep(_POLL_SECONDS)
        self._workers, self._listed_at = workers, time.monotonic()
        self.lanes = sum(worker["nthreads"] for worker in workers.values())
        if joined := sorted(workers.keys() - self._checked):
            versions = self._client.run(_version_probe(), workers=joined, on_error="ignore")
            for address, version in versions.items():
                self._require_version(f"Worker {address}", version)
                self._checked.add(address)

    def _list_workers(self) -> dict[str, dict[str, Any]]:
        if self._client.status != "running" or self._client.scheduler is None:
            raise distributed.comm.CommClosedError
        # Unlike scheduler_info(), this fails when the scheduler does not answer.
        identity = self._client.sync(
            self._client.scheduler.identity,
            n_workers=-1,
            callback_timeout=_setting("scheduler-timeout", "60s"),
        )
        return identity["workers"]

    def _require_version(self, who: str, version: str | None) -> None:
        if version != __version__:
            found = f"has dhcent {version}" if version else "does not have dhcent"
            raise ResourceError(
                f"{who} {found}, but this program has {__version__}. Install the same version "
                "on the scheduler and on every worker."
            )

    @contextmanager
    def _watching_scheduler(self) -> Iterator[None]:
        try:
            yield
        except DhcentError:
            raise
        except (Exception, CancelledError) as error:
            silent = isinstance(error, distributed.comm.CommClosedError | TimeoutError)
            if not silent and self._client.status == "running":
                raise
            raise ResourceError(
                f"The connection to the scheduler at {self._address} is lost. Start it again and "
                "repeat the command: with --checkpoint, the job resumes where it stopped."
            ) from None


def _setting(name: str, default: str) -> float:
    return parse_timedelta(dask.config.get(f"dhcent.{name}", default))


def _version_probe() -> Callable[[], str | None]:
    # A nested function is pickled by value, so it runs where dhcent is missing.
    def installed_version() -> str | None:
        try:
            import dhcent
        except ImportError:
            return None
        return getattr(dhcent, "__version__", None)

    return installed_version


async def _why_unseen(file: Location) -> str | None:
    try:
        # Off the worker's event loop, which a slow store would otherwise stall.
        found = await asyncio.wait_for(asyncio.to_thread(file.exists), 20)
    except TimeoutError:
        return "no answer in 20 s"
    except DhcentError as error:
        return str(error)
    return None if found else "it is not there"
