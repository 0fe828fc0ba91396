"""What every reader gives to ingest, whatever the file format."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

# Runs picklable functions of no arguments as Dask tasks and returns their results in order.
RunTasks = Callable[[Sequence[Callable[[], Any]]], list[Any]]
Place = Callable[[int], str]  # from a row of a batch to its place, as in "log.csv, line 14"
Doubts = Mapping[str, str]  # a sentence for each kind of doubt; only the first of a kind is shown


class Question(NamedTuple):
    """How one column of one file writes its numbers or its dates. See tables/decisions.py."""

    option: str  # that answers it
    file: str
    column: str
    delimiter: str | None = None


class Sign(NamedTuple):
    """A value that ``shows`` the answer to a question, or for which an answer was assumed."""

    question: Question
    answer: str
    shows: bool


class Example(NamedTuple):
    place: str
    text: str


Decisions = Mapping[Question, str]


@dataclass
class Notes:
    """What reading found beside the rows."""

    skipped: int = 0  # rows left out because they lack a basket or an item
    first_skipped: str | None = None  # where the first of them is
    filtered: int = 0  # rows that a filter left out
    warnings: dict[str, str] = field(default_factory=dict)  # as Doubts
    signs: dict[Sign, Example] = field(default_factory=dict)
    key_types: tuple[pa.DataType, ...] = ()  # of the columns that name a basket together
    day_spellings: dict[tuple[str, str], Example] = field(default_factory=dict)  # by key and shape
    # By a filter and one of its values: what to say if no row has it, or None once one does.
    unmatched: dict[tuple[str, str], str | None] = field(default_factory=dict)
    ways: set[tuple[str, str, str]] = field(default_factory=set)  # see tables/kept.py

    def add(self, later: Notes) -> None:
        self.skipped += later.skipped
        self.first_skipped = self.first_skipped or later.first_skipped
        self.filtered += later.filtered
        self.warn(later.warnings)
        self.ways |= later.ways
        for sign, example in later.signs.items():
            self.signs.setdefault(sign, example)
        for spelling, example in later.day_spellings.items():
            self.day_spellings.setdefault(spelling, example)
        for value, sentence in later.unmatched.items():
            self.unmatched[value] = sentence and self.unmatched.get(value, sentence)
        pairs = zip(
            self.key_types or later.key_types, later.key_types or self.key_types, strict=False
        )
        self.key_types = tuple(one if one == other else pa.string() for one, other in pairs)

    def warn(self, doubts: Doubts) -> None:
        for kind, sentence in doubts.items():
            self.warnings.setdefault(kind, sentence)


@dataclass(frozen=True)
class Rows:
    """A batch of memberships, of at most about 250,000 rows and 16 MB.

    ``edge`` and ``node`` have no nulls and are each int64 or string. The type may differ from
    batch to batch: the integer 7 and the text "7" are one id, and "007" is another. ``weight`` is
    float64, NaN where missing. In a batch of per-basket weights, ``node`` is None.
    """

    edge: pa.Array
    node: pa.Array | None
    weight: pa.Array | None = None
    notes: Notes = field(default_factory=Notes)
    place: Place = "row {}".format
    origin: int = 0  # the number of its file or sheet, in InputPlan.origins
    traits: Mapping[str, pa.Array] = field(default_factory=dict)  # see arrays/traits.py


class FilterTrial(NamedTuple):
    """What one filter did on the first rows of a piece."""

    filter: str
    column: str
    keeps_any: bool
    values: list[str]


class Piece(Protocol):
    """A picklable part of the input. It streams, and yields the same batches every time."""

    @property
    def estimated_rows(self) -> int: ...

    def batches(self, decisions: Decisions | None = None) -> Iterator[Rows]: ...

    def try_filters(self) -> list[FilterTrial]: ...


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The columns that a plan reads, and why."""

    edge: tuple[str, ...] = ()  # none, where each row is a basket
    items: tuple[str, ...] = ()
    weight: str | None = None
    time: str | None = None
    kept: tuple[str, ...] = ()
    form: str = "log"
    filters: tuple[str, ...] = ()
    guessed: frozenset[str] = frozenset()  # of "edge" and "node"
    unused: tuple[str, ...] = ()
    reasons: Mapping[str, str] = field(default_factory=dict)  # for "edge", "node" and "weight"
    rival_key: tuple[str, str] | None = None  # a store's column, and a basket id in two stores


@dataclass(frozen=True, kw_only=True)
class InputPlan:
    """An input, inspected and cut into pieces that can be read independently."""

    pieces: Sequence[Piece]
    name: str  # for messages, without credentials
    weighted: bool = False  # whether every batch carries ``weight``
    # What was detected, for the user and the manifest: format, columns, delimiter, encoding.
    detected: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    # Nodes that the input declares, isolated or not: ``node``, and maybe ``label`` and ``weight``
    # (null where not given).
    nodes: pa.Table | None = None
    choices: Choices | None = None  # None for hyperedges given in Python, which are not doubted
    origins: Sequence[Mapping[str, str | None]] = ()  # each file's partition keys, and its name
    passed_over: Sequence[Piece] = ()  # a few that no filter can match, to show their values
    narrowed_by: frozenset[str] = frozenset()  # each != whose matches were passed over unread
    files_left: int = 0  # that a plan of the input's start does not cover
    files: Sequence[tuple[Any, str]] = ()  # each InputFile, and its name within baskets' ids
    is_whole: bool = False  # whether its ids mean nothing beside those of other input
