"""The errors and the warning that dhcent raises. Every message names a remedy."""

from __future__ import annotations

import sys
import warnings
from typing import TYPE_CHECKING, Any

from dhcent.text import printable

if TYPE_CHECKING:
    from dhcent.result import Result


class DhcentError(Exception):
    """Base class of every error that dhcent raises on purpose."""


class InputError(DhcentError, ValueError):
    """An input or an option cannot be used as given."""


class ModelError(DhcentError, ValueError):
    """A model is ill-defined, or one of its functions returned an impossible value."""


class StorageError(DhcentError):
    """A store, result or checkpoint cannot be read or written."""


class ResourceError(DhcentError):
    """The memory budget or the cluster cannot run the job."""


class NotConvergedError(DhcentError):
    """The iteration ran out of passes. ``result`` holds the last iterate."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.result)


class DhcentWarning(UserWarning):
    """Something about the input or the answer that the caller should know."""


class CleanupWarning(DhcentWarning):
    """Temporary files could not be removed. No result records this, since it comes last."""


def warn(sentence: str, category: type[DhcentWarning] = DhcentWarning) -> None:
    """Issue a DhcentWarning at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "dhcent":
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(sentence), category, stacklevel=level)
