"""A worker's shelf lasts while the driver holds a future there, so a killed driver leaves none."""

from __future__ import annotations

import asyncio
from typing import Any

import distributed

from dhcent.storage.shelf import close_shelf, open_shelf

_SECONDS = 1.0


def open_leased_shelf(token: str, room: int, key: Any, _: object) -> None:
    """As a task that depends on the future of this ``key``."""
    worker = distributed.get_worker()
    open_shelf(token, worker.address, worker.local_directory, room)
    worker.loop.add_callback(_close_when_released, token, key, worker)


async def close_own_shelf(token: str, dask_worker: distributed.Worker) -> None:
    await asyncio.to_thread(close_shelf, token, dask_worker.address)


async def _close_when_released(token: str, key: Any, worker: distributed.Worker) -> None:
    while key in worker.data:
        await asyncio.sleep(_SECONDS)
    await close_own_shelf(token, worker)
