"""The iterations. Each is a start, a step and a stopping test, and sees only the operator."""

from __future__ import annotations

from typing import Any, Protocol

from dhcent.solve.operator.mapping import Evaluation

State = dict[str, Any]  # numbers, arrays, vectors and lists of vectors, as a checkpoint names them


class Method(Protocol):
    closing_sweeps: int  # that ``answer`` makes

    def sweep(self) -> Any:
        """The long part of a step. It changes no state, so it may be interrupted."""

    def advance(self, swept: Any) -> tuple[float, bool]:
        """Take the step. Returns its change, and whether the iteration has converged."""

    def answer(self) -> Evaluation: ...

    def state(self) -> State: ...

    def restore(self, state: State) -> None:
        """Where ``state`` had a vector, it now has what ``Sharding.load`` takes."""

    def saved(self) -> None:
        """Called when the last ``state`` is safely in the checkpoint."""
