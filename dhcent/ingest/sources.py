"""Ingesting files, lists of hyperedges and data frames."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from dhcent.execution.resources import Resources
from dhcent.execution.runner import Runner
from dhcent.execution.tasks import task
from dhcent.graph.record import GraphRecord
from dhcent.ingest.build import LazyPiece
from dhcent.ingest.job import ingest
from dhcent.ingest.request import Request
from dhcent.readers.contract import InputPlan, Rows
from dhcent.readers.files.patterns import split_pattern
from dhcent.readers.formats.in_memory import frame_batches, plan_edges, plan_frame
from dhcent.readers.options import ReadOptions
from dhcent.readers.planning import plan_input
from dhcent.readers.tables.columns import choose_columns
from dhcent.readers.values.matching import by_position
from dhcent.storage.location import Location

_FRAME_PARTITION_ROWS = 2**20  # a guess, which ingest corrects once it has counted


def ingest_files(
    sources: Sequence[Location], reading: ReadOptions, request: Request, resources: Resources
) -> GraphRecord:
    def plan(runner: Runner, scratch: Location) -> InputPlan:
        # One from each folder: a shell may have expanded a glob into thousands.
        for location in {location.parent.url: location for location in sources}.values():
            is_shared = runner.in_process or location.protocol == "http"
            if not is_shared and (known := split_pattern(location)[0]).exists():
                runner.require_readable(known, "the input")
        given = (request.edge_weights, request.node_weights, request.node_labels)
        return plan_input(
            sources,
            reading,
            lambda calls: runner.run([task(call) for call in calls], "inspecting input"),
            [resources.locate(path) for path in given if isinstance(path, str | os.PathLike)],
            scratch,
        )

    return ingest(plan, reading, request, resources, [location.absolute for location in sources])


def ingest_edges(
    edges: Any,
    request: Request,
    resources: Resources,
    *,
    nodes: pa.Table | None = None,
    notes: Sequence[str] = (),
) -> GraphRecord:
    """``nodes`` are those that another library lists, and ``notes`` are further warnings."""
    edges = list(edges) if isinstance(edges, Iterator) else edges
    plan = plan_edges(edges)
    plan = replace(plan, nodes=nodes, warnings=(*plan.warnings, *notes))
    if request.edge_weights is not None:
        ids = edges.keys() if isinstance(edges, Mapping) else range(len(edges))
        weights = by_position(request.edge_weights, ids, "edge_weights")
        request = replace(request, edge_weights=weights)
    return ingest(lambda *_: plan, ReadOptions(), request, resources, ["edges"], in_memory=True)


def ingest_frame(
    frame: Any, reading: ReadOptions, request: Request, resources: Resources
) -> GraphRecord:
    names = {
        "edge": reading.edge_column,
        "node": reading.node_column,
        "weight": reading.weight_column,
    }
    lazy_frames = sys.modules.get("dask.dataframe")
    is_lazy = lazy_frames is not None and isinstance(frame, lazy_frames.DataFrame)
    if is_lazy:
        columns = choose_columns(list(frame.columns), **names, place="the Dask DataFrame")
        partitions = frame[[name for name in frame.columns if str(name) in columns]].to_delayed()
        pieces: list[Any] = [
            LazyPiece(task(_FramePiece, part, number, *columns), _FRAME_PARTITION_ROWS)
            for number, part in enumerate(partitions)
        ]
        plan = InputPlan(pieces=pieces, name="the Dask DataFrame", weighted=columns[2] is not None)
    else:
        plan = plan_frame(frame, **names)
    return ingest(lambda *_: plan, reading, request, resources, ["frame"], in_memory=not is_lazy)


@dataclass(frozen=True)
class _FramePiece:
    frame: Any
    number: int
    edge: str
    node: str
    weight: str | None

    def batches(self) -> Iterator[Rows]:
        place = f"partition {self.number} of the Dask DataFrame"
        return frame_batches(
            self.frame, edge=self.edge, node=self.node, weight=self.weight, place=place
        )
