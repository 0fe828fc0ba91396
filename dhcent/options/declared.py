"""Every option, declared once.

The command line's parser, the docstrings, the messages, the manifest and the rules of an append
are all made from these declarations. Only the public signatures name the options again.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from dhcent.options.filters import Filter

FORMATS = ("log", "baskets", "wide", "one-hot", "simplices", "hif", "hmetis")
MODELS = ("linear", "log-exp", "max", "damped", "geometric")
FOLDS = ("space", "unicode", "case", "zeros", "type")
RESAMPLES, MOST_RESAMPLES = 64, 10_000
TIME_UNITS = ("s", "ms", "us", "ns", "day", "serial", "year")
OFF = "none"  # the value that turns an option's guesses off
# The doubts about an input that no other option can confirm. See ingest/doubts.py.
ACCEPTABLE = (
    *("basket-ids-restart", "duplicate-file", "possible-copy", "files-differ-in-columns"),
    *("lines-above-header", "rounded-id", "stray-iceberg-files"),
)

Names = str | tuple[str, ...]  # one name, several with commas between them, or several apart
Takes = Literal["text", "names", "texts", "filters", "count", "number", "switch"]
Purpose = Literal[
    "cells of items",
    "delimited text",
    "raw input",
    "raw input and files of values",
    "records in JSON",
    "text and sheets",
    "text files",
    "times and filters on dates",
    "weights and filters",
    "xlsx",
]


@dataclass(frozen=True)
class Option:
    """One option of the commands, and the Python keyword of the same meaning."""

    flag: str
    section: str  # its heading in --help; a command takes whole sections
    help: str
    doc: str = ""  # its entry in a docstring: the type, and on the next line the description
    metavar: str | None = None
    kind: Takes = "text"
    choices: tuple[str, ...] = ()
    default: Any = None
    keyword: str = ""  # if it is not the flag's own name
    switches_to: bool = True  # the keyword's value that a switch stands for
    needs: str | None = None  # the flag without which it means nothing
    purpose: Purpose | None = None  # with any other input, it draws a warning
    shapes_baskets: bool = False  # and so cannot apply to a store
    # An append takes the store's value. It may give one in its place, or beside it, or neither.
    on_append: Literal["replaces", "extends", "fixed"] = "replaces"

    def __post_init__(self) -> None:
        object.__setattr__(self, "keyword", self.keyword or self.key)

    @property
    def key(self) -> str:
        """Its name in records and in a manifest. It is as stable as the flag."""
        return self.flag[2:].replace("-", "_")


def _reading(flag: str, section: str, help: str, doc: str, **details: Any) -> Any:
    """Declare an option as a field of `ReadOptions`."""
    default = {"texts": (), "filters": (), "switch": False}.get(details.get("kind", ""))
    option = Option(flag, section, help, doc, default=default, **details)
    return field(default=default, metadata={"option": option})


@dataclass(frozen=True, kw_only=True)
class Learned:
    """What a store's earlier input showed, and one small file might not."""

    is_append: bool = False
    has_lists: bool = False  # written as text, in its column of items
    not_items: frozenset[str] = frozenset()  # the other columns of a one-hot table
    basket_delimiter: str | None = None


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The user's choices about reading. What is None is detected."""

    format: str | None = _reading(
        "--format",
        "input",
        f"{', '.join(FORMATS)} (detected)",
        """{"log", "baskets", "wide", "one-hot", "simplices", "hif", "hmetis"}, optional
        A row for each basket and item; a line for each basket; numbered columns of items; a column
        for each item; Benson's pair of files; the Hypergraph Interchange Format; or hMETIS. Only
        "wide" and "one-hot" are never detected. A data frame is a log, wide or one-hot.""",
        metavar="NAME",
        choices=FORMATS,
        purpose="raw input",
    )
    edge_column: Names | None = _reading(
        "--edge-column",
        "input",
        "of basket ids, or several as in A,B (detected)",
        """str or sequence of str, optional
        The column of basket ids, or several that name a basket together, as in
        ``["store", "receipt"]`` or ``"store,receipt"``. Partition keys count as columns. Detected
        if left out.""",
        metavar="NAMES",
        kind="names",
        keyword="edge",
        purpose="raw input",
    )
    node_column: Names | None = _reading(
        "--node-column",
        "input",
        "of item ids, or a range as in A:B (detected)",
        """str or sequence of str, optional
        The column of item ids. For the wide and one-hot formats, the columns of items, which may
        be a range such as ``"apples:yogurt"``. Detected if left out.""",
        metavar="NAMES",
        kind="names",
        keyword="node",
        purpose="raw input and files of values",
    )
    weight_column: str | None = _reading(
        "--weight-column",
        "input",
        "summed over a basket's rows, as its weight",
        """str, optional
        A column that is summed over a basket's rows to give its weight. Without it, a hyperedge
        weighs the number of baskets that it stands for.""",
        metavar="NAME",
        keyword="weight",
        shapes_baskets=True,
    )
    weight_per: str | None = _reading(
        "--weight-per",
        "input",
        "basket: that column holds its total",
        """{"row", "basket"}, optional
        Whether ``weight`` holds each row's share, or the basket's total on one or all of its
        rows.""",
        choices=("row", "basket"),
        needs="--weight-column",
        on_append="fixed",
    )
    time_column: str | None = _reading(
        "--time-column",
        "input",
        "a basket's time is its earliest row's",
        """str, optional
        A column of timestamps, dates or text. A basket's time is its earliest row's, on the clock
        that the input shows.""",
        metavar="NAME",
        shapes_baskets=True,
    )
    keep_columns: Names | None = _reading(
        "--keep-columns",
        "input",
        "to keep for each basket, as in store,channel",
        """str or sequence of str, optional
        Columns to keep for each basket, such as its shop. Each must have one value in a basket.""",
        metavar="NAMES",
        kind="names",
        shapes_baskets=True,
        on_append="fixed",
    )
    where: tuple[Filter, ...] = _reading(
        "--where",
        "input",
        "keep rows, or a store's baskets: 'Price > 0'",
        """str or sequence of str, optional
        Keep the rows that pass all of these, as in ``"Quantity > 0"`` or ``"Country in UK,Peru"``.
        The operators are ``=``, ``!=``, ``<``, ``<=``, ``>``, ``>=``, ``in`` and ``not in``.""",
        metavar="FILTER",
        kind="filters",
        on_append="fixed",
    )
    all_rows: bool = _reading(
        "--all-rows",
        "input",
        "keep rows whose quantity is zero, negative or missing",
        """bool, default False
        Keep the rows of a log whose quantity is zero, negative or missing. Otherwise they are left
        out, unless ``where`` has a filter on that column.""",
        kind="switch",
        shapes_baskets=True,
        on_append="fixed",
    )
    accept: tuple[str, ...] = _reading(
        "--accept",
        "input",
        "go on despite this doubt, where its message offers that",
        """str or sequence of str, optional
        The codes of doubts that should not stop the reading, such as "basket-ids-restart". A
        doubt's message names its code if no other option can settle it.""",
        metavar="CODE",
        kind="texts",
        on_append="extends",
    )
    missing: tuple[str, ...] = _reading(
        "--missing",
        "input",
        "a spelling of a missing value, such as NA",
        """str or sequence of str, optional
        More spellings of a missing value, such as ``"NA"``. The empty string says that there are
        no others, which ends the warnings about ids that look like one.""",
        metavar="TEXT",
        kind="texts",
        shapes_baskets=True,
        on_append="extends",
    )
    item_separator: str | None = _reading(
        "--item-separator",
        "input",
        "between several items in a cell, or none",
        """str, optional
        What stands between several items in one cell. "none" says that every cell is one item,
        even if it looks like a list.""",
        metavar="TEXT",
        purpose="cells of items",
        shapes_baskets=True,
    )
    fold_ids: tuple[str, ...] = _reading(
        "--fold-ids",
        "input",
        "merge ids that differ in space, unicode, case or zeros",
        """str or sequence of str, optional
        Merge ids that differ only in "space", "unicode", "case" or "zeros", as 007 and 7.0 do.
        "type" confirms that 7 and "7" are one id, and "none" that similar ids are different.""",
        metavar="KINDS",
        kind="texts",
        shapes_baskets=True,
        on_append="fixed",
    )
    decimal: str | None = _reading(
        "--decimal",
        "input",
        "the decimal mark in weights and filters (detected)",
        """{".", ","}, optional
        The decimal mark in weights and filtered columns. Detected if left out.""",
        metavar="CHAR",
        purpose="weights and filters",
    )
    date_order: str | None = _reading(
        "--date-order",
        "input",
        "in times and filters (detected)",
        """{"dmy", "mdy", "ymd"}, optional
        How to read a date such as 03/04/2024 in times and filters. Detected if left out.""",
        choices=("dmy", "mdy", "ymd"),
        purpose="times and filters on dates",
    )
    time_unit: str | None = _reading(
        "--time-unit",
        "input",
        f"of times given as numbers: {', '.join(TIME_UNITS)} (detected)",
        """{"s", "ms", "us", "ns", "day", "serial", "year"}, optional
        What the numbers in the time column count: a unit since 1970, a spreadsheet's serial days,
        or years. Without a time column, it applies to filters on dates. Detected from the numbers'
        size if left out.""",
        metavar="UNIT",
        choices=TIME_UNITS,
        purpose="times and filters on dates",
    )
    delimiter: str | None = _reading(
        "--delimiter",
        "files",
        "of a text file (detected)",
        """str, optional
        One character between the cells of a text file, or "tab" or "space". Detected if left
        out.""",
        metavar="CHAR",
        purpose="delimited text",
    )
    quote: str | None = _reading(
        "--quote",
        "files",
        "none: quote marks are plain text",
        """{"double", "none"}, optional
        Whether double quotes enclose cells, as they do by default, or are plain text.""",
        metavar="double|none",
        purpose="delimited text",
    )
    escape: str | None = _reading(
        "--escape",
        "files",
        "escapes a quote, as a backslash may",
        """str, optional
        The character that escapes a quote, such as a backslash, or "none".""",
        metavar="CHAR",
        purpose="delimited text",
    )
    comment: tuple[str, ...] = _reading(
        "--comment",
        "files",
        "of lines that are not data, or none (detected)",
        """str or sequence of str, optional
        Lines that start with this are not data. "none" reads even those that look like comments,
        headers or totals.""",
        metavar="START",
        kind="texts",
        purpose="text and sheets",
    )
    encoding: str | None = _reading(
        "--encoding",
        "files",
        "of a text file (detected)",
        """str, optional
        The encoding of a text file, such as "cp1252". Detected if left out.""",
        metavar="NAME",
        purpose="text files",
    )
    sheet: Names | None = _reading(
        "--sheet",
        "files",
        "of an xlsx workbook, or several as in A,B",
        """str or sequence of str, optional
        The sheet to read from a workbook, or several that form one input.""",
        metavar="NAMES",
        kind="names",
        purpose="xlsx",
    )
    records: str | None = _reading(
        "--records",
        "files",
        "of the array of records in a JSON object (detected)",
        """str, optional
        The key of the array of records in a JSON object, as in ``"result.rows"``. Detected if left
        out.""",
        metavar="KEY",
        purpose="records in JSON",
    )
    label_column: Names | None = _reading(
        "--label-column",
        "weights, labels and groups",
        "of the labels in a wider file, or several as in A,B",
        """str or sequence of str, optional
        The column of ``node_labels`` that holds the labels, or several whose values are joined
        with spaces, as in ``["name", "size"]`` or ``"name,size"``.""",
        metavar="NAMES",
        kind="names",
        needs="--node-labels",
    )
    attribute_columns: Names | None = _reading(
        "--attribute-columns",
        "weights, labels and groups",
        "of that file, to keep beside each node",
        """str or sequence of str, optional
        More columns of ``node_labels``, such as the department, to keep as text beside each node.
        A name that one of dhcent's own columns has gets the suffix ``_attribute``.""",
        metavar="NAMES",
        kind="names",
        needs="--node-labels",
    )
    group_column: str | None = _reading(
        "--group-column",
        "weights, labels and groups",
        "of the groups, in a wider file",
        """str, optional
        The column of ``node_groups`` that holds the groups.""",
        metavar="NAME",
        needs="--node-groups",
    )
    learned: Learned = field(default_factory=Learned)

    @property
    def separator(self) -> str | None:
        """What to split a cell of items at."""
        return None if self.item_separator == OFF else self.item_separator


READING: tuple[Option, ...] = tuple(f.metadata["option"] for f in fields(ReadOptions) if f.metadata)

# A query is part of the source, and may hold a password, so no store records it.
_QUERY = Option(
    "--query",
    "database",
    "read its rows; with no source, DuckDB runs it on the files that it names",
    """str, optional
        One SELECT statement, whose rows are the input. The source is then a ``postgresql://`` URL,
        or a file of SQLite or DuckDB. With no source, DuckDB runs it on the files that it names.
        It needs the ``sql`` extra.""",
    metavar="SQL",
)

# These are the fields of an ingest's Request.
INGESTING = (
    Option(
        "--edge-weights",
        "weights, labels and groups",
        "a basket id and its weight on each row",
        """path, mapping or Series, optional
        Each basket's weight, by its id. Where ids are positions, a sequence will do.""",
        metavar="FILE",
        shapes_baskets=True,
    ),
    Option(
        "--node-weights",
        "weights, labels and groups",
        "an item id and its weight on each row",
        """path, mapping or Series, optional
        Each node's weight, by its id. The default is 1.""",
        metavar="FILE",
    ),
    Option(
        "--node-labels",
        "weights, labels and groups",
        "an item id and its label on each row",
        """path, mapping or Series, optional
        Each node's label, by its id, to show beside its score.""",
        metavar="FILE",
    ),
    Option(
        "--node-groups",
        "weights, labels and groups",
        "an item id and its group; ranks the groups",
        """path, mapping or Series, optional
        Each item's group, such as its aisle. The groups are then the nodes.""",
        metavar="FILE",
        shapes_baskets=True,
    ),
    Option(
        "--keep-duplicates",
        "baskets",
        "do not merge identical baskets",
        """bool, default False
        Keep identical baskets apart, where they would merge into one hyperedge.""",
        kind="switch",
        default=False,
        shapes_baskets=True,
        on_append="fixed",
    ),
    Option(
        "--min-size",
        "baskets",
        "drop baskets of fewer items",
        """int, optional
        Drop the baskets that have fewer distinct items.""",
        kind="count",
        shapes_baskets=True,
        on_append="fixed",
    ),
    Option(
        "--max-size",
        "baskets",
        "drop baskets of more items",
        """int, optional
        Drop the baskets that have more distinct items.""",
        kind="count",
        shapes_baskets=True,
        on_append="fixed",
    ),
    Option(
        "--blocks",
        "baskets",
        "hyperedge blocks (default: by size)",
        """int, optional
        How many blocks to cut the hyperedges into. By default that follows from their size.""",
        kind="count",
        shapes_baskets=True,
    ),
)

_SLICING = (
    Option(
        "--since",
        "slice",
        "baskets from this time: 2024-03-31, or 28d before the latest",
        """str, date, datetime or timedelta, optional
        Only the baskets from this time on, as in "2024-03" or "2024-03-31 18:30". A span such as
        "12h", "28d" or "4w" is counted back from the latest basket of the whole hypergraph. It
        needs ``time_column``, and takes no time zone.""",
        metavar="TIME",
    ),
    Option(
        "--until",
        "slice",
        "baskets before this time",
        """str, date, datetime or timedelta, optional
        Only the baskets before this time, which is written as for ``since``.""",
        metavar="TIME",
    ),
    Option(
        "--containing",
        "slice",
        "baskets that hold this id or label",
        """int, str or list of them, optional
        Only the baskets that hold this node, or all of these. Give its id or, failing that, its
        label.""",
        metavar="ITEM",
        kind="texts",
    ),
    Option(
        "--half-life",
        "slice",
        "halve a basket's weight for each such span of its age, as in 30d",
        """str or timedelta, optional
        A span such as "12h", "30d" or "4w". A basket's weight halves for each such span by which
        it precedes the latest selected basket. It needs ``time_column``.""",
        metavar="SPAN",
    ),
    Option(
        "--by",
        "series",
        "a result for each day, week, month, quarter, year or value",
        metavar="PERIOD|COLUMN",
    ),
)

_SOLVING = (
    Option(
        "--model",
        "model",
        f"{', '.join(MODELS)} (linear)",
        """{"linear", "log-exp", "max", "damped", "geometric"} or Model, default "linear"
        Whether a hyperedge scores as the sum of its nodes' scores, their product, or about the
        largest of them. The last two take the sum and the geometric mean, and give every node a
        score. See `Model`.""",
        metavar="NAME",
        choices=MODELS,
    ),
    Option(
        "--p",
        "model",
        "log-exp uses g = x^(1/(p+1)) (1)",
        """float or str, default 1
        For log-exp, in which ``g(t) = t ** (1 / (p + 1))``.""",
    ),
    Option(
        "--alpha",
        "model",
        "max uses phi = x^alpha and psi = x^(1/alpha) (10)",
        """float or str, default 10
        For max, in which ``phi(t) = t ** alpha`` and ``psi(t) = t ** (1 / alpha)``.""",
    ),
    Option(
        "--powers",
        "model",
        "four exponents, as in 1,1/5,15,1/15",
        """sequence or str, optional
        In place of ``model``: the exponents of f, g, phi and psi, as in ``"1,1/5,15,1/15"``.""",
        metavar="F,G,PHI,PSI",
    ),
    Option(
        "--norm",
        "solver",
        "in which scores have size 1 (1)",
        """{1, 2, "inf"}, default 1
        The norm in which x and y have size 1.""",
        choices=("1", "2", "inf"),
        default="1",
    ),
    Option(
        "--components",
        "solver",
        "to rank (all)",
        """{"all", "largest"}, default "all"
        "largest" ranks only the largest connected component, and gives other nodes 0.""",
        choices=("all", "largest"),
        default="all",
    ),
    Option(
        "--method",
        "solver",
        "default: auto",
        """{"auto", "alternating", "paper"}, default "auto"
        "alternating" repeats the map T that takes x through both equations, and "auto"
        accelerates that. "paper" is Tudisco and Higham's Algorithm 1, which takes more passes.""",
        choices=("auto", "alternating", "paper"),
        default="auto",
    ),
    Option(
        "--tol",
        "solver",
        "the relative change at which to stop (1e-8)",
        """float, default 1e-8
        The iteration stops when ``|T(x) - x| < tol |x|``. Algorithm 1 stops when the changes in
        x and y add up to less than ``tol``.""",
        kind="number",
        default=1e-8,
    ),
    Option(
        "--max-passes",
        "solver",
        "default: 5000",
        """int, default 5000
        The most sweeps to make over the incidences.""",
        kind="count",
        default=5000,
    ),
    Option(
        "--no-certify",
        "solver",
        "skip the passes that prove the error bound",
        """bool, default True
        Make the few more passes that prove ``error_bound`` and ``certain_ranks``, and solve
        further while the top scores are in doubt. Where a model has no proof, they look for a near
        tie.""",
        kind="switch",
        keyword="certify",
        switches_to=False,
        default=True,
    ),
    Option(
        "--stream",
        "solver",
        "hold no block in memory between passes",
        """bool, optional
        False holds no block in memory between passes, and True holds them all, whatever the
        budget. By default, as many are held as ``memory`` allows.""",
        kind="switch",
        keyword="resident",
        switches_to=False,
    ),
    Option(
        "--resamples",
        "chance",
        f"of the baskets, for ranges of ranks; 0 skips it ({RESAMPLES})",
        """int or None, default 0
        How many times to resample the baskets, which gives each node a ``score_error`` and the top
        1,000 a 95% range of ranks. None does as the commands do: 64, unless the nodes do not fit in
        one process.""",
        kind="count",
    ),
    Option(
        "--resample-by",
        "chance",
        "resample whole groups, such as households",
        """str, optional
        One of the hypergraph's ``keep_columns``, such as a household. The baskets that share a
        value are resampled together.""",
        metavar="COLUMN",
    ),
    Option(
        "--seed",
        "chance",
        "of the random numbers (0)",
        """int, default 0
        The same seed gives the same resamples, on any blocks, threads or cluster.""",
        kind="count",
        default=0,
    ),
    Option(
        "--start",
        "resuming",
        "begin from an earlier result",
        """Result, path or URL, optional
        An earlier result, or its folder, to begin from. Nodes are matched by id.""",
        metavar="DIR",
    ),
    Option(
        "--checkpoint",
        "resuming",
        "save progress here, and resume from it",
        """path or URL, optional
        A folder in which progress is saved. The same call resumes from it.""",
        metavar="DIR",
    ),
)

_WRITING = (
    Option(
        "--overwrite",
        "output",
        "replace what dhcent wrote there",
        """bool, default False
        Replace what dhcent wrote there before. Other files are never replaced.""",
        kind="switch",
        default=False,
    ),
    Option(
        "--append",
        "updating",
        "add to the store, with its own options",
        """bool, default False
        Add the rows to ``store``, reading them with its own options, or make it if there is none.
        Files that it has read already are passed over.""",
        kind="switch",
        default=False,
    ),
    Option(
        "--sync",
        "updating",
        "make the store equal to one ingest of the input",
        """bool, default False
        Make ``store`` equal to one ingest of the input as it now stands, less any baskets that
        were removed. New files are appended, and any other difference builds the store again.
        Options that are left out are the store's own.""",
        kind="switch",
        default=False,
    ),
    Option(
        "--allow-overlap",
        "updating",
        "new rows of stored baskets are truly theirs",
        """bool, default False
        Add new rows to the stored baskets that have their ids, even if they look like a repeated
        export, a correction, or ids that start again.""",
        kind="switch",
        default=False,
    ),
    Option(
        "--readmit",
        "updating",
        "with --sync: take back what this generation removed",
        """int or sequence of int, optional
        With ``sync``: the generation of a removal whose baskets are no longer to be left out.""",
        metavar="N",
        kind="texts",
    ),
    Option(
        "--purge",
        "output",
        "also erase them from every file, with the history",
        """bool, default False
        Also erase the baskets from every file of the store. That drops all its earlier states, so
        it cannot be undone.""",
        kind="switch",
        default=False,
    ),
    Option(
        "--generation",
        "output",
        "as 'dhcent info' lists them (the one before)",
        """int, optional
        The generation to go back to, from the ``history`` in `Hypergraph.info`. The default is the
        one before the last change.""",
        kind="count",
    ),
    Option(
        "--quiet",
        "output",
        "no progress; warnings still show",
        """bool, optional
        Whether long work shows its progress. By default it does in a terminal or a notebook.""",
        kind="switch",
        keyword="progress",
        switches_to=False,
        default=True,
    ),
    Option(
        "--strict",
        "output",
        "stop at any warning, before writing",
        """bool, default False
        Raise `StrictError` at any warning, before anything is written. The routine note of a few
        small components is no warning.""",
        kind="switch",
        default=False,
    ),
    Option("--top", "output", "rows to show (10)", metavar="K", kind="count", default=10),
    Option(
        "--within",
        "output",
        "rank the nodes within each value of an attribute",
        """str, optional
        One of the ``attribute_columns``. The rows are then in order of its values, ``top`` counts
        for each of those, and the column ``rank_within`` is added.""",
        metavar="ATTRIBUTE",
    ),
    Option(
        "--output-format",
        "output",
        "of the tables (parquet)",
        choices=("parquet", "csv"),
        default="parquet",
        keyword="format",
    ),
    Option(
        "--words",
        "output",
        "what to call them, as in product,basket (detected)",
        """str or pair of str, optional
        What to call a node and a hyperedge in text and reports, as in ``"product,basket"``. An odd
        plural follows a slash: ``"person/people,meeting"``. By default they come from the names of
        the input's columns.""",
        metavar="NODE,EDGE",
    ),
    Option("--verify", "output", "check every checksum in a store", kind="switch", default=False),
)

_GENERATING = (
    Option("--rows", "log", "as in 50000 or 50M", kind="count"),
    Option("--items", "log", "popularity is 1/rank", kind="count"),
    Option("--basket-size", "log", "default: 8", metavar="MEAN", kind="number", default=8),
    Option("--text-ids", "log", "ids such as item-000000007", kind="switch", default=False),
)

_RUNNING = (
    Option("--scheduler", "where", "default: threads", metavar="threads|processes|ADDRESS"),
    Option("--scheduler-file", "where", "as written by 'dask scheduler'", metavar="FILE"),
    Option(
        "--workers",
        "where",
        "threads or processes; on a cluster, to wait for",
        """int, optional
        How many threads to use if no ``distributed.Client`` is active. The default is one a
        core.""",
        kind="count",
    ),
    Option(
        "--memory",
        "where",
        "the whole local job's ceiling, as in 2GB",
        """int or str, optional
        The most memory to use on this machine, in bytes or as in ``"2GB"``. The default is three
        quarters of what the machine, its container or its batch job allows.""",
        metavar="SIZE",
    ),
    Option(
        "--scratch",
        "where",
        "for temporary files; every worker must see it",
        """path or URL, optional
        A folder for temporary files. On a cluster, every worker must see it.""",
        metavar="DIR",
    ),
    Option(
        "--wait",
        "where",
        "for a cluster's scheduler and workers (15)",
        metavar="SECONDS",
        kind="number",
    ),
    Option("--tls-ca-file", "where", "for a tls:// scheduler", metavar="FILE"),
    Option("--tls-cert", "where", "this client's certificate", metavar="FILE"),
    Option("--tls-key", "where", "this client's private key", metavar="FILE"),
    Option(
        "--storage-option",
        "storage",
        "for fsspec",
        """dict, optional
        Passed to fsspec, as in ``{"anon": True}`` or, for one protocol,
        ``{"s3": {"anon": True}}``. A credential goes to one server only. Where the job has
        several, put it under its own, as in ``{"https://example.com": {"headers": ...}}``.""",
        metavar="KEY=VALUE",
        kind="texts",
        keyword="storage_options",
    ),
)

OPTIONS = {
    option.flag: option
    for option in (
        _QUERY,
        *INGESTING,
        *READING,
        *_SLICING,
        *_SOLVING,
        *_WRITING,
        *_GENERATING,
        *_RUNNING,
    )
}


def pieces_of(names: Names) -> list[str]:
    """Split names at their commas, for a table in which no name has a comma of its own."""
    given = [names] if isinstance(names, str) else names
    return [piece.strip() for name in given for piece in name.split(",")]


def options_in(*names: str) -> list[Option]:
    """Return the options that these flags and headings stand for."""
    return [o for name in names for o in OPTIONS.values() if name in (o.flag, o.section)]
