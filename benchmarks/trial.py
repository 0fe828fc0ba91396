"""The entry point of one trial's process. It imports little, since whole processes are timed."""

from __future__ import annotations

import importlib
import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[dict[str, Any], Any]:
    """The median time of up to ``repeats`` runs, stopping after 5 s, and the last answer."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < 5:
        answer = None  # so that two answers are never in memory
        began = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - began)
    return {"seconds": statistics.median(times), "runs": len(times)}, answer


if __name__ == "__main__":
    module, function = sys.argv[1].split(".")
    trial = getattr(importlib.import_module(f"benchmarks.{module}"), function)
    print(json.dumps(trial(*json.loads(sys.argv[2]))))
