"""Scores under the user's own ids: top lists, lazy tables, saving and loading."""

from __future__ import annotations

import copy
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from dhcent.errors import InputError, StorageError
from dhcent.execution import open_runner
from dhcent.execution.resources import Resources
from dhcent.execution.runner import Runner
from dhcent.execution.tasks import task, tree_reduce
from dhcent.ids import positions_in, unify
from dhcent.result.explain import explain
from dhcent.result.saved import FORMAT_VERSION, SavedScores, write_scores
from dhcent.result.scores import EdgePart, ScoreSource, basket_schema, best_of, edge_schema
from dhcent.storage.kinds import RESULT
from dhcent.storage.location import PathLike
from dhcent.storage.publish import publishing
from dhcent.store.layout import read_json, read_seal
from dhcent.text import printable

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd


class Result:
    """Made by ``dhcent.centrality`` or ``dhcent.load_result``.

    Node scores are in memory. Hyperedge scores are computed on Dask when they are asked for.
    """

    def __init__(
        self,
        *,
        _facts: dict[str, Any],
        _scores: ScoreSource,
        _resources: Resources,
        _origin: str = "given in Python",
    ) -> None:
        self._facts, self._scores, self._resources = _facts, _scores, _resources
        self._origin = _origin
        self._known_top: dict[int, pa.Table] = {}

    @property
    def model(self) -> str:
        return self._facts["model"]

    @property
    def converged(self) -> bool:
        return self._facts["converged"]

    @property
    def passes(self) -> int:
        """Sweeps over the incidences that the solve made."""
        return self._facts["passes"]

    @property
    def residual(self) -> float:
        """``|g(B W f(y)) / lambda - x| / |x|``. The equation for y holds by construction."""
        return self._facts["residual"]

    @property
    def lambda_(self) -> float | None:
        """None if it is too large for a float: ``summary()`` has its logarithm, and mu's."""
        return self._facts["lambda"]

    @property
    def mu(self) -> float | None:
        return self._facts["mu"]

    @property
    def rho(self) -> float | None:
        return self._facts["rho"]

    @property
    def guarantee(self) -> str:
        """Why the answer is unique: "contractive" (rho < 1), "connected" (rho = 1) or "none"."""
        return self._facts["guarantee"]

    @property
    def error_bound(self) -> float | None:
        """For rho < 1, a bound on the relative error of every node's score."""
        return self._facts["error_bound"]

    @property
    def certain_ranks(self) -> int | None:
        """For rho < 1, how many of the top ranks the error bound proves."""
        return self._facts["certain_ranks"]

    @property
    def history(self) -> list[float]:
        """The change at each step of the iteration."""
        return list(self._facts["history"])

    @property
    def warnings(self) -> list[str]:
        return list(self._facts["warnings"])

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """``node``, ``label`` where there are labels, ``score`` and ``rank``, best first."""
        return self._scores.node_table().to_pandas()

    @property
    def edges(self) -> dd.DataFrame:
        """Lazy: ``edge`` (its least basket id), ``nodes``, ``weight``, ``score``, ``baskets``."""
        return self._lazy_frame("tables", edge_schema(*self._scores.id_types))

    @property
    def baskets(self) -> dd.DataFrame:
        """Lazy: every ``basket`` id of the input, with its hyperedge's ``edge`` and ``score``."""
        return self._lazy_frame("baskets", basket_schema(self._scores.id_types[0]))

    def top_nodes(self, k: int = 10) -> pd.DataFrame:
        return self._scores.node_table()[: _count(k)].to_pandas()

    def top_edges(self, k: int = 10) -> pd.DataFrame:
        """The best rows of ``edges``, with the nodes' ``labels`` if there are any."""
        return _with_lists(self._labelled(self._top_edges(k)))

    def explain(self, node: Any, k: int = 10) -> pd.DataFrame:
        """The ``k`` hyperedges that give a node, named by id or label, most of its score.

        ``share`` is a hyperedge's part of the sum of ``w f(y)`` to which g is applied.
        """
        with self._runner() as runner:
            return _with_lists(self._labelled(explain(self._scores, runner, node, _count(k))))

    def summary(self, top: int = 10) -> dict[str, Any]:
        """What ``run.json`` holds."""
        nodes = self._scores.node_table()[: _count(top)].to_pylist()
        return {
            "format": RESULT.format,
            "format_version": FORMAT_VERSION,
            **copy.deepcopy(self._facts),
            "top_nodes": [{"node": row["node"], "label": None} | row for row in nodes],
            "top_edges": self._labelled(self._top_edges(top)).to_pylist(),
        }

    def save(
        self,
        path: PathLike,
        *,
        format: str = "parquet",
        overwrite: bool = False,
        top: int = 10,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the folder that ``dhcent rank -o`` writes. It appears whole or not at all."""
        if format not in ("parquet", "csv"):
            raise InputError(f"--output-format cannot be {format!r}. Choose parquet or csv.")
        folder = self._resources.but(storage_options=storage_options).locate(path)
        with publishing(folder, RESULT, overwrite=overwrite) as root, self._runner() as runner:
            runner.require_shared(root, "where the result is written", shown=folder)
            self._known_top[top] = write_scores(
                self._scores, runner, root, csv=format == "csv", top=_count(top)
            )
            text = json.dumps(self.summary(top), indent=1)
            (root / RESULT.seal).write_bytes(text.encode(), durable=True)

    def to_hif(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Stream the hypergraph to a HIF file, with each ``score`` in ``attrs``."""
        from dhcent.interop.hif import write_hif

        file = self._resources.but(storage_options=storage_options).locate(path)
        write_hif(self, file, overwrite=overwrite)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        nodes = self._facts["nodes"]
        return f"<Result: {printable(self.model)}, {nodes:,} nodes, {state} at pass {self.passes}>"

    def _repr_html_(self) -> str:
        from dhcent.notebook import result_html

        return result_html(self)

    @contextmanager
    def _runner(self) -> Iterator[Runner]:
        with open_runner(self._resources) as runner:
            self._scores.prepare(runner)
            yield runner

    def _top_edges(self, count: int) -> pa.Table:
        if not _count(count):
            return edge_schema(*self._scores.id_types).empty_table()
        if count not in self._known_top:
            with self._runner() as runner:
                tasks = [task(_top, part, count) for part in self._scores.parts()]
                merged = tree_reduce(partial(best_of, count), tasks)
                [self._known_top[count]] = runner.run(merged, "finding the top hyperedges")
        return self._known_top[count]

    def _labelled(self, edges: pa.Table) -> pa.Table:
        nodes = self._scores.node_table()
        if "label" not in nodes.column_names:
            return edges
        lists = edges["nodes"].combine_chunks()
        labels = nodes["label"].take(positions_in(unify([nodes["node"]]), lists.values))
        return edges.add_column(
            2, "labels", pa.ListArray.from_arrays(lists.offsets, labels.combine_chunks())
        )

    def _lazy_frame(self, method: str, schema: pa.Schema) -> dd.DataFrame:
        import dask.dataframe as dd

        from dhcent.result.frames import to_partition

        partitions = [task(_partition, part, method) for part in self._scores.parts()]
        return dd.from_delayed(
            partitions, meta=to_partition(schema.empty_table()), verify_meta=False
        )


def load_result(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Result:
    """Open a folder that ``Result.save`` or ``dhcent rank -o`` wrote."""
    resources = Resources(storage_options=storage_options)
    folder = resources.locate(path)
    root, facts = read_seal(folder, RESULT, FORMAT_VERSION)
    scores = SavedScores(root, facts)
    # Checksums tie the tables to their index, but nothing ties that to the seal.
    if json.dumps(read_json(root / RESULT.seal, RESULT)) != json.dumps(facts):
        raise StorageError(f"{folder} was replaced while it was being opened. Open it again.")
    for name in ("format", "format_version", "top_nodes", "top_edges"):
        facts.pop(name, None)
    return Result(_facts=facts, _scores=scores, _resources=resources, _origin=folder.absolute)


def _count(k: int) -> int:
    if not isinstance(k, Integral) or k < 0:
        raise InputError(f"The number of rows must be a whole number of 0 or more, not {k!r}.")
    return k


def _top(part: EdgePart, count: int) -> pa.Table:
    return part.top(count)


def _partition(part: EdgePart, method: str) -> pd.DataFrame:
    from dhcent.result.frames import to_partition

    return to_partition(pa.concat_tables(getattr(part, method)()))


def _with_lists(table: pa.Table) -> pd.DataFrame:
    frame = table.to_pandas()
    for name in {"nodes", "labels"} & set(table.column_names):
        frame[name] = table[name].to_pylist()
    return frame
