"""From files, frames and stores to a Hypergraph."""

from __future__ import annotations

import dataclasses
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from dhcent.errors import InputError, warn
from dhcent.execution import open_runner
from dhcent.execution.resources import Resources
from dhcent.execution.runner import Runner
from dhcent.execution.tasks import task
from dhcent.hypergraph import Hypergraph, NodeTable, by_position
from dhcent.ids import unify
from dhcent.ingest.build import IngestOptions, LazyPiece, build_store
from dhcent.readers.contract import InputPlan, ReadOptions, Rows
from dhcent.storage.kinds import STORE
from dhcent.storage.location import Location, PathLike
from dhcent.storage.publish import publishing, whole_copy
from dhcent.store.files import StoredFile
from dhcent.store.layout import StoredBlock, read_manifest
from dhcent.weights import NodeValues, ValuesById, locate_values

_FRAME_PARTITION_ROWS = 2**20  # a guess, which ingest corrects once it has counted


def read(
    source: PathLike | Sequence[PathLike],
    *,
    edge: str | None = None,
    node: str | None = None,
    weight: str | None = None,
    format: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    edge_weights: ValuesById | None = None,
    node_weights: ValuesById | None = None,
    node_labels: ValuesById | None = None,
    keep_duplicates: bool = False,
    min_size: int = 1,
    max_size: int | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    blocks: int | None = None,
    memory: int | str | None = None,
    workers: int | None = None,
    scratch: PathLike | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Hypergraph:
    """Read files, folders, globs or URLs, on the active ``distributed.Client`` or on threads.

    ``edge``, ``node`` and ``weight`` name columns; the first two, and the format, are detected if
    left out. Without ``store``, the blocks go to a temporary folder that lasts as long as the
    hypergraph. A store given as ``source`` is opened. ``memory`` and the options after it become
    the defaults for later work on the hypergraph.
    """
    resources = Resources(
        memory=memory,
        workers=workers,
        scratch=scratch,
        storage_options=storage_options,
        progress=progress,
    )
    reading = ReadOptions(
        format=format,
        edge_column=edge,
        node_column=node,
        weight_column=weight,
        delimiter=delimiter,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
    )
    request = _Request(
        edge_weights=edge_weights,
        node_weights=node_weights,
        node_labels=node_labels,
        keep_duplicates=keep_duplicates,
        min_size=min_size,
        max_size=max_size,
        store=store,
        overwrite=overwrite,
        blocks=blocks,
    )
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(paths, Sequence) or not all(isinstance(p, str | os.PathLike) for p in paths):
        raise InputError(
            "read() takes paths or URLs. For data in memory, see Hypergraph.from_edges and "
            "from_dataframe."
        )
    sources = [resources.locate(path) for path in paths]
    reading = _checked(reading)
    if stores := [location for location in sources if _is_store(location)]:
        _refuse_reshaping(stores[0], len(sources), reading, request)
        return _open(stores[0], resources)._with_nodes(node_weights, node_labels, reading)

    def plan(runner: Runner, scratch: Location) -> InputPlan:
        from dhcent.readers import plan_input
        from dhcent.readers.patterns import split_pattern

        # One from each folder: a shell may have expanded a glob into thousands.
        for location in {location.parent.url: location for location in sources}.values():
            is_shared = runner.in_process or location.protocol == "http"
            if not is_shared and (known := split_pattern(location)[0]).exists():
                runner.require_readable(known, "the input")
        given = (edge_weights, node_weights, node_labels)
        return plan_input(
            sources,
            reading,
            lambda calls: runner.run([task(call) for call in calls], "inspecting input"),
            [resources.locate(path) for path in given if isinstance(path, str | os.PathLike)],
            scratch,
        )

    return _ingest(plan, reading, request, resources, [location.absolute for location in sources])


def open_store(
    path: PathLike,
    *,
    node_weights: ValuesById | None = None,
    node_labels: ValuesById | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Hypergraph:
    """Open a store that ``dhcent ingest`` or ``read(..., store=...)`` wrote."""
    resources = Resources(storage_options=storage_options)
    graph = _open(resources.locate(path), resources)
    return graph.with_nodes(weights=node_weights, labels=node_labels)


def read_edges(edges: Any, **options: Any) -> Hypergraph:
    from dhcent.readers import plan_edges

    edges = list(edges) if isinstance(edges, Iterator) else edges
    plan = plan_edges(edges)
    if (weights := options.get("edge_weights")) is not None:
        ids = edges.keys() if isinstance(edges, Mapping) else range(len(edges))
        options["edge_weights"] = by_position(weights, ids, "edge_weights")
    return _ingest(lambda *_: plan, ReadOptions(), *_split(options), ["edges"], in_memory=True)


def read_frame(frame: Any, reading: ReadOptions, **options: Any) -> Hypergraph:
    from dhcent.readers import choose_columns, plan_frame

    reading = _checked(reading)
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
    return _ingest(lambda *_: plan, reading, *_split(options), ["frame"], in_memory=not is_lazy)


@dataclass(frozen=True)
class _FramePiece:
    frame: Any
    number: int
    edge: str
    node: str
    weight: str | None

    def batches(self) -> Iterator[Rows]:
        from dhcent.readers import frame_batches

        place = f"partition {self.number} of the Dask DataFrame"
        return frame_batches(
            self.frame, edge=self.edge, node=self.node, weight=self.weight, place=place
        )


@dataclass(frozen=True, kw_only=True)
class _Request:
    edge_weights: ValuesById | None = None
    node_weights: ValuesById | None = None
    node_labels: ValuesById | None = None
    keep_duplicates: bool = False
    min_size: int = 1
    max_size: int | None = None
    store: PathLike | None = None
    overwrite: bool = False
    blocks: int | None = None


def _split(options: dict[str, Any]) -> tuple[_Request, Resources]:
    limits = {
        f.name: options.pop(f.name) for f in dataclasses.fields(Resources) if f.name in options
    }
    if unknown := options.keys() - {f.name for f in dataclasses.fields(_Request)}:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return _Request(**options), Resources(**limits)


def _ingest(
    make_plan: Callable[[Runner, Location], InputPlan],
    reading: ReadOptions,
    request: _Request,
    resources: Resources,
    inputs: list[str],
    *,
    in_memory: bool = False,
) -> Hypergraph:
    store = None if request.store is None else resources.locate(request.store)
    IngestOptions(min_size=request.min_size, max_size=request.max_size, blocks=request.blocks)
    with ExitStack() as cleanup, open_runner(resources, here=in_memory) as runner:
        runner.reserve("reading the input")
        temporary, placing = None, resources
        if store is None:
            temporary = resources.new_scratch()
            root = temporary.location
            cleanup.push(lambda failure, *_: temporary.remove() if failure or in_memory else None)
            runner.require_shared(root, "where --scratch puts a store for this run")
        else:
            root = cleanup.enter_context(publishing(store, STORE, overwrite=request.overwrite))
            runner.require_shared(root, "where the store is written", shown=store)
            if resources.scratch and resources.locate(resources.scratch).is_within(store):
                placing = resources.but(scratch=root.parent)
        # Beside the store there is room, and every worker can reach it.
        beside = root.parent if root.is_local or not runner.in_process else None
        with placing.new_scratch(beside) as scratch:
            runner.require_shared(scratch, "the --scratch folder")
            options, source = _ingest_options(reading, request, placing, scratch)
            plan = make_plan(runner, scratch)
            build_store(plan, options, runner, root, scratch, {"inputs": inputs} | source)
        # Opened before it is published, so that no failure can follow a success.
        graph = _open(root, resources, hold=in_memory and not store, owner=temporary, home=store)
    for sentence in graph.warnings:
        warn(sentence)
    return graph


def _ingest_options(
    reading: ReadOptions, request: _Request, resources: Resources, scratch: Location
) -> tuple[IngestOptions, dict[str, Any]]:
    """The options as ingest takes them, and as the manifest records them."""
    source = {name: value for name, value in dataclasses.asdict(reading).items() if value}
    chosen = {name: getattr(request, name) for name in ("keep_duplicates", "min_size", "max_size")}
    source |= chosen
    if request.edge_weights is not None:
        from dhcent.readers import plan_edge_weights

        if reading.weight_column is not None:
            raise InputError("Give --weight-column or --edge-weights, not both.")
        located, chosen["edge_weights_name"] = locate_values(
            request.edge_weights, resources, "edge_weights"
        )
        chosen["edge_weights"] = plan_edge_weights(located, reading, scratch)
        source["edge_weights"] = getattr(located, "absolute", "given in Python")
    for kind in ("weight", "label"):
        if (given := getattr(request, name := f"node_{kind}s")) is not None:
            chosen[name] = NodeValues(given, kind, resources, reading)
            source[name] = chosen[name].origin
    return IngestOptions(blocks=request.blocks, **chosen), source


def _open(
    folder: Location,
    resources: Resources,
    *,
    hold: bool = False,
    owner: object = None,
    home: Location | None = None,
) -> Hypergraph:
    """``home`` is where the store is about to be published."""
    root, manifest = read_manifest(folder)
    count = manifest["nodes"]
    table = StoredFile.of(root, manifest["node_file"]).table()
    present = table.column_names
    nodes = NodeTable(
        unify([table["node"]]),
        table["component"].to_numpy(),
        unify([table["label"]], text=True) if "label" in present else None,
        table["weight"].to_numpy() if "weight" in present else None,
    )
    if owner is None:
        manifest["source"]["store"] = (home or folder).absolute
    root = home or root
    return Hypergraph(
        _nodes=nodes,
        _sources=[
            StoredBlock.of(root, b, count, hold=hold, owner=owner) for b in manifest["blocks"]
        ],
        _facts=manifest,
        _resources=resources,
        _store=None if hold else root,
    )


def _checked(reading: ReadOptions) -> ReadOptions:
    """With columns named by text, and refused if an option makes no sense."""
    if reading == ReadOptions():
        return reading
    from dhcent.readers.formats import checked

    checked(reading)
    roles = ("edge_column", "node_column", "weight_column")
    names = {role: str(name) for role in roles if (name := getattr(reading, role)) is not None}
    return dataclasses.replace(reading, **names)


def _is_store(location: Location) -> bool:
    if location.protocol == "http" or not location.is_folder():
        return False
    root = whole_copy(location, STORE)
    # One that has lost its manifest must not be taken for a folder of logs.
    return STORE.is_at(root) or {"members", "hyperedges"} <= set(root.entries())


def _refuse_reshaping(store: Location, count: int, reading: ReadOptions, request: _Request) -> None:
    if count > 1:
        raise InputError(
            f"{store} is a store, and cannot be combined with other input. Ingest the raw "
            "inputs together."
        )
    if request.store is not None:
        raise InputError(f"{store} is a store already. Rank it as it is, or ingest its raw input.")
    fixed = {
        "--weight-column": reading.weight_column,
        "--edge-weights": request.edge_weights,
        "--keep-duplicates": request.keep_duplicates or None,
        "--min-size": None if request.min_size == 1 else request.min_size,
        "--max-size": request.max_size,
        "--blocks": request.blocks,
    }
    if given := [option for option, value in fixed.items() if value is not None]:
        raise InputError(
            f"{store} is a store, whose hyperedges are fixed, so {given[0]} cannot apply. Ingest "
            "the raw input again with that option."
        )
