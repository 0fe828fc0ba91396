"""Running each trial in a process of its own, and watching its whole process tree."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

Figures = dict[str, Any]

_SLOW_SECONDS = 20  # a trial this slow is not repeated


def run_command(*command: object) -> Figures:
    """``seconds``, ``peak_bytes`` and ``output`` of a whole process and its children."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=errors)
        root, peak = psutil.Process(process.pid), 0
        tree, listed = [root], began
        while (ended := os.wait4(process.pid, os.WNOHANG))[0] == 0:
            with suppress(psutil.Error):
                if time.perf_counter() > listed + 1:
                    tree, listed = [root, *root.children(recursive=True)], time.perf_counter()
                peak = max(peak, sum(member.memory_info().rss for member in tree))
            time.sleep(0.02)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(ended[1])
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise RuntimeError(f"{command} failed:\n{errors.read()}")
        # The kernel's high-water mark catches a peak between two samples.
        peak = max(peak, ended[2].ru_maxrss * (1 if sys.platform == "darwin" else 1024))
        return {"seconds": seconds, "peak_bytes": peak, "output": output.read()}


def run_dhcent(*arguments: object) -> Figures:
    return run_command(sys.executable, "-m", "dhcent", *arguments, "--quiet")


def run_trial(trial: str, *arguments: object) -> Figures:
    """Call ``module.function`` of this package. Its own figures outrank the process's."""
    given = json.dumps([str(a) if isinstance(a, Path) else a for a in arguments])
    whole = run_command(sys.executable, "-m", "benchmarks.trial", trial, given)
    return whole | json.loads(whole.pop("output").splitlines()[-1])


def median_of(run: Callable[[], Figures], repeats: int) -> Figures:
    runs = [run()]
    while len(runs) < repeats and runs[0]["seconds"] < _SLOW_SECONDS:
        runs.append(run())
    return runs[-1] | {
        "seconds": statistics.median(each["seconds"] for each in runs),
        "peak_bytes": max(each["peak_bytes"] for each in runs),
        "runs": len(runs),
    }
