"""Several results side by side."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from dhcent.analysis.names import Results, named_results, top_edge_names, top_node_names
from dhcent.analysis.similarity import (
    Floats,
    intersection_similarity,
    places_of,
    rank_correlations,
)
from dhcent.errors import InputError
from dhcent.ids import factorize, unify
from dhcent.result import Result
from dhcent.storage.location import PathLike
from dhcent.text import printable

if TYPE_CHECKING:
    import pandas as pd

# The columns of ``Comparison.similarity``, and their titles.
MEASURES = {
    "intersection": "Intersection similarity",
    "kendall": "Kendall's tau",
    "spearman": "Spearman's rho",
}


def compare(results: Results) -> Comparison:
    """Compare two or more results, given as a list or as a dict from names of your choice.

    Nodes are matched by id, so the results may come from different data. A node that one result
    lacks has score 0 there.
    """
    named = named_results(results)
    if len(named) < 2:
        raise InputError("A comparison needs two or more results, as in compare([first, second]).")
    return Comparison(_results=named)


class Comparison(Mapping[str, Result]):
    """Made by ``dhcent.compare``. It is also a read-only mapping from name to result."""

    def __init__(self, *, _results: dict[str, Result]) -> None:
        self._results = _results
        self._known_similarity: dict[int, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def top_nodes(self, k: int = 10) -> pd.DataFrame:
        """A row for each rank and a column for each result, holding nodes' labels or ids."""
        return self._side_by_side(top_node_names, k)

    def top_edges(self, k: int = 10) -> pd.DataFrame:
        """The same for hyperedges, each named by its six best nodes."""
        return self._side_by_side(top_edge_names, k)

    def similarity(self, k: int = 100) -> pd.DataFrame:
        """How alike the node rankings are: a row for each pair of results and length up to ``k``.

        The columns are ``first``, ``second``, ``k``, ``intersection`` (similarity), ``kendall``
        (tau-b) and ``spearman``. The correlations are over the top ``k`` nodes of ``first``, with
        any that tie with the last of them, and are NaN where either result ties them all.
        """
        import pandas as pd

        if k < 1:
            raise InputError(f"k must be 1 or more, not {k}.")
        if k not in self._known_similarity:
            pairs = [pd.DataFrame(self._measure(*pair, k)) for pair in combinations(self, 2)]
            self._known_similarity[k] = pd.concat(pairs, ignore_index=True)
        return self._known_similarity[k].copy()

    def save_report(
        self,
        path: PathLike,
        *,
        top: int = 10,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the self-contained HTML page of ``dhcent compare``. Needs the ``plot`` extra."""
        from dhcent.analysis.report import write_report

        resources = next(iter(self.values()))._resources.but(storage_options=storage_options)
        write_report(self, resources.locate(path), top=top, overwrite=overwrite)

    def __repr__(self) -> str:
        return f"<Comparison: {printable(', '.join(self))}>"

    def _repr_html_(self) -> str:
        from dhcent.notebook import comparison_html

        return comparison_html(self)

    def _measure(self, first: str, second: str, k: int) -> dict[str, Any]:
        a, b = map(places_of, matched_scores(self[first], self[second]))
        k = min(k, len(a))
        values = (intersection_similarity(a, b, k), *rank_correlations(a, b, k))
        keys = {"first": first, "second": second, "k": np.arange(1, k + 1)}
        return keys | dict(zip(MEASURES, values, strict=True))

    def _side_by_side(
        self, best: Callable[[Result, int], list[tuple[str, float]]], k: int
    ) -> pd.DataFrame:
        import pandas as pd

        columns = {
            name: pd.Series([text for text, _ in best(result, k)]) for name, result in self.items()
        }
        table = pd.DataFrame(columns)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="rank"))


def matched_scores(first: Result, second: Result) -> tuple[Floats, Floats]:
    """Both results' scores for every node of either, with 0 where a result lacks the node."""
    a, b = first._scores.node_table(), second._scores.node_table()
    codes, distinct = factorize(unify([a["node"], b["node"]]))
    if len(distinct) == len(codes):
        raise InputError(
            f"These results have no node in common: one has ids such as {a['node'][0].as_py()!r}, "
            f"the other {b['node'][0].as_py()!r}. Compare results that use the same ids."
        )
    x, y = np.zeros((2, len(distinct)))
    x[codes[: len(a)]], y[codes[len(a) :]] = a["score"].to_numpy(), b["score"].to_numpy()
    return x, y
