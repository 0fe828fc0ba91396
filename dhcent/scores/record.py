"""What the layers above know of a result."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import pyarrow as pa

from dhcent.execution import open_runner
from dhcent.execution.resources import Resources
from dhcent.execution.runner import Runner
from dhcent.scores.parts import ScoreSource


@dataclass(frozen=True, eq=False)
class ResultRecord:
    facts: dict[str, Any]  # as in run.json, without the top lists
    scores: ScoreSource
    resources: Resources
    origin: str = "given in Python"
    known_top: dict[int, pa.Table] = field(default_factory=dict)  # hyperedges, by their number
    known_counts: list[pa.Array] = field(default_factory=list)  # of baskets, if the table has none

    @property
    def model_title(self) -> str:
        """The model with its parameters, as in "max (alpha = 10)"."""
        settings = self.facts["settings"]
        if "powers" in settings:
            return "powers " + ",".join(map(_as_typed, settings["powers"]))
        given = [f" ({name} = {settings[name]:g})" for name in ("p", "alpha") if name in settings]
        return self.facts["model"] + "".join(given)

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        """One that can reach the hyperedges, and has room for them."""
        with open_runner(self.resources) as runner:
            self.scores.prepare(runner)
            yield runner


def _as_typed(exponent: float) -> str:
    fraction = Fraction(exponent).limit_denominator(99)
    return str(fraction) if abs(fraction) < 1 and float(fraction) == exponent else f"{exponent:g}"
