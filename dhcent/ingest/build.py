"""Running the three rounds within the memory budget, and checking that no row was lost."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
import pyarrow as pa

from dhcent.arrays.ids import id_bytes, unify
from dhcent.errors import InputError, ResourceError, StorageError
from dhcent.execution.footprint import reserve_for_nodes
from dhcent.execution.resources import MB, format_size
from dhcent.execution.runner import Runner
from dhcent.execution.tasks import task, tree_reduce
from dhcent.graph.components import Forest, component_counts, label_components, merge_forests
from dhcent.graph.fingerprint import fingerprint
from dhcent.ingest.group import Grouping, SetReport, group_rows
from dhcent.ingest.locating import locate, nothing_passed, runnable
from dhcent.ingest.merge import Merging, merge_block
from dhcent.ingest.numbering import (
    KeyCollision,
    Tally,
    TooManyNodes,
    load_numbers,
    number_groups,
    number_nodes,
)
from dhcent.ingest.partition import (
    ROW_BYTES,
    ROW_ID_COPIES,
    Partitioning,
    RowReport,
    merge_counts,
    partition_rows,
)
from dhcent.ingest.request import Request
from dhcent.ingest.review import ALL_SINGLE, FirstRound, review, skipped_rows, with_weight_note
from dhcent.ingest.spread import SampledBaskets
from dhcent.readers.contract import Decisions, InputPlan, Notes, Piece
from dhcent.readers.options import ReadOptions
from dhcent.readers.tables.decisions import read_settled
from dhcent.readers.values.matching import check_weights, spread
from dhcent.readers.values.nodes import NodeValues
from dhcent.storage.location import Location
from dhcent.store.files import JsonObject
from dhcent.store.layout import BLOCK_FOLDERS, write_manifest, write_nodes
from dhcent.text.plain import plural, quoted

_READER_BYTES = 100 * MB
_LEAST_TASK_ROWS = 2**20
_MOST_BLOCK_ROWS = 2**22  # so that any budget can load a block
_MOST_FORCED_BLOCK_ROWS = 2**30  # offsets within a block are int32


@dataclass(frozen=True)
class IngestOptions:
    """A request, with its weights and labels made ready."""

    request: Request
    reading: ReadOptions
    edge_weights: Sequence[Piece] | None
    edge_weights_name: str | None
    node_weights: NodeValues | None
    node_labels: NodeValues | None
    node_groups: NodeValues | None


def build_store(
    plan: InputPlan,
    options: IngestOptions,
    runner: Runner,
    store: Location,
    scratch: Location,
    source: JsonObject,
) -> None:
    """Fill the empty folder ``store``. ``source`` describes the input, for the manifest."""
    ingest = _Ingest(plan, options, runner, store, scratch)
    first = ingest.partition()
    rows, ids = first.rows, ingest.choose_nodes(first)
    nodes = ingest.node_columns(ids)
    reports, forest, blocks = ingest.group(rows, first.weights)
    warnings = review(plan, options.reading, first, reports, ingest.locator(first))
    detected = with_weight_note(plan.detected, first, options.reading)
    records = ingest.merge(reports, blocks)
    for values in (options.node_weights, options.node_labels, options.node_groups):
        warnings += values.warnings if values else []
    if all(block["largest_size"] == 1 for block in records) and rows.rows > 1:
        warnings.append(ALL_SINGLE)
    ungrouped = sum(report.rows_without_group for report in reports)
    keys = zip(
        plan.choices.edge if plan.choices else (), map(str, rows.notes.key_types), strict=False
    )

    components = label_components(forest)
    content = sum(record.pop("content") for record in records) % 2**64
    hyperedges = sum(record["hyperedges"] for record in records)
    shares = (report.fingerprint_share for report in reports)
    write_manifest(
        store,
        {
            "nodes": len(ids),
            "hyperedges": hyperedges,
            "incidences": sum(record["incidences"] for record in records),
            **component_counts(components),
            "rows": rows.rows - ungrouped,
            "rows_skipped": rows.notes.skipped + ungrouped,
            "baskets": sum(report.baskets_kept for report in reports),
            "baskets_filtered": sum(report.baskets - report.baskets_kept for report in reports),
            "text_edges": rows.text_edges,
            **({"key_columns": dict(keys)} if rows.notes.key_types else {}),
            "content": f"{content:016x}",
            "fingerprint": fingerprint(shares, ids, hyperedges),
            "source": source | {"detected": detected},
            "warnings": list(dict.fromkeys(warnings)),
            "node_file": write_nodes(store, nodes | {"component": components}),
            "blocks": records,
        },
    )


class _Ingest:
    def __init__(
        self,
        plan: InputPlan,
        options: IngestOptions,
        runner: Runner,
        store: Location,
        scratch: Location,
    ) -> None:
        self.plan, self.options, self.request, self.runner = plan, options, options.request, runner
        self.store, self.scratch = store, scratch
        self.weight_source = options.edge_weights_name or plan.name
        runner.reserve("reading the input")
        estimate = sum(piece.estimated_rows for piece in plan.pieces)
        free = max(runner.lane_bytes - _READER_BYTES, runner.lane_bytes // 2)
        self.task_bytes = free * 2 // 3
        self.tally_bytes = max(free // 3, runner.resources.budget // 12)
        # Small tasks work in the caches, but the pieces of scratch files number tasks squared.
        wanted = max(_LEAST_TASK_ROWS, int(250 * math.sqrt(estimate)))
        self.task_rows = min(wanted, self.task_bytes // (ROW_BYTES + 16 * ROW_ID_COPIES))
        self.buckets = max(1, math.ceil(estimate / self.task_rows))

    def partition(self) -> FirstRound:
        first, notes = read_settled(self._partition_with)
        if first.rows.rows:
            return replace(first, notes=notes)
        if (
            not notes.skipped
            and self.options.reading.where
            and (notes.filtered or self.plan.passed_over)
        ):
            raise nothing_passed(self.plan, self.runner)
        skipped = f" ({skipped_rows(first.rows.notes, self.plan.choices)})" * bool(notes.skipped)
        raise InputError(
            f"{self.plan.name}: no rows to rank{skipped}. Check that it is the right input."
        )

    def _partition_with(self, decisions: Decisions) -> tuple[FirstRound, Notes]:
        for salt in itertools.count():
            try:
                first = self._partition(salt, decisions)
                return first, first.notes
            except KeyCollision:
                continue
            except TooManyNodes as stopped:
                count, size = stopped.args
                reserve_for_nodes(self.runner, count, size, at_least=True)
                raise ResourceError(
                    f"{self.plan.name} has {count:,} nodes or more, too many to count in this "
                    f"much memory. Give --memory {format_size(24 * (size + 8 * count))} "
                    "or more."
                ) from None
        raise AssertionError

    def _partition(self, salt: int, decisions: Decisions) -> FirstRound:
        (folder := self.scratch / "rows").make_folder()
        settings = Partitioning(
            folder=folder,
            buckets=self.buckets,
            task_rows=self.task_rows,
            task_bytes=self.task_bytes,
            tally_bytes=self.tally_bytes,
            salt=salt,
            decisions=dict(decisions),
            samples=len(self.plan.origins) > 1
            and bool(self.plan.choices and self.plan.choices.edge),
        )
        row_tasks, weight_tasks = (
            [
                task(partition_rows, settings, f"{name}-{salt}-{len(decisions)}-{number}", *bundle)
                for number, bundle in enumerate(_bundles(pieces, self.task_rows))
            ]
            for name, pieces in (("rows", self.plan.pieces), ("weights", self.options.edge_weights))
        )
        declared = unify([] if self.plan.nodes is None else [self.plan.nodes["node"]])
        merge = partial(merge_counts, self.tally_bytes)
        counts = tree_reduce(merge, [task(getitem, done, 1) for done in row_tasks], fan_in=2)
        total = task(merge, *counts, (Tally(declared, np.zeros(len(declared))), SampledBaskets()))
        items, sample, *reports = self.runner.run(
            [
                task(number_nodes, task(getitem, total, 0), salt, self.scratch / "keys"),
                task(getitem, total, 1),
                *(task(getitem, done, 0) for done in row_tasks + weight_tasks),
            ],
            "reading rows",
        )
        rows, weights = RowReport(), RowReport()
        for number, report in enumerate(reports):
            (rows if number < len(row_tasks) else weights).add(report)
        notes = Notes()
        for report in (rows, weights):
            notes.add(report.notes)
        return FirstRound(rows, weights, items, sample, dict(decisions), notes)

    def locator(self, first: FirstRound) -> Callable[[str, Any], str]:
        return partial(locate, self.plan, self.runner, first.decisions)

    def choose_nodes(self, first: FirstRound) -> pa.Array:
        """The ids in node order: of the items, or of their groups."""
        items = first.items
        reserve_for_nodes(self.runner, len(items.ids), id_bytes(items.ids))
        if self.options.node_groups is None:
            return items.ids
        groups = self.options.node_groups.groups_for(items.ids)
        lost = groups.is_null().to_numpy(zero_copy_only=False) & (items.rows > 0)
        if lost.any():
            item = items.ids[int(lost.argmax())].as_py()
            first.notes.warnings["no group"] = (
                f"{self.locator(first)('node', item)}: {quoted(item)} has no group in "
                f"--node-groups. Left out for that: {plural(int(lost.sum()), 'item')}, in "
                f"{int(items.rows[lost].sum()):,} of the {first.rows.rows:,} rows."
            )
        return number_groups(items, groups, self.scratch / "groups").ids

    def node_columns(self, ids: pa.Array) -> dict[str, Any]:
        columns: dict[str, Any] = {"node": ids}
        declared = self.plan.nodes if self.options.node_groups is None else None
        for name in ("label", "weight"):
            if declared is not None and name in declared.column_names:
                values = spread(ids, declared["node"], declared[name])
                if values.null_count < len(ids):
                    columns[name] = values
        if self.options.node_labels is not None:
            columns["label"] = self.options.node_labels.labels_for(ids)
        if self.options.node_weights is not None:
            columns["weight"] = self.options.node_weights.weights_for(ids)
        elif "weight" in columns:
            columns["weight"] = columns["weight"].fill_null(1.0).to_numpy()
            check_weights(columns["weight"], ids, "node", self.plan.name)
        return columns

    def group(self, rows: RowReport, weights: RowReport) -> tuple[list[SetReport], Forest, int]:
        reading = self.options.reading
        one_weight = reading.weight_per == "basket"
        fitting_rows = rows.rows * self.runner.lane_bytes // rows.working_bytes
        task_rows = max(1, min(fitting_rows, 2 * self.task_rows))
        blocks = self._count_blocks(rows.rows, fitting_rows)
        (folder := self.scratch / "sets").make_folder()
        splits = math.ceil(rows.rows / self.buckets / task_rows)
        settings = task(
            partial(
                Grouping,
                folder=folder,
                rows=rows.spills,
                weights=None if self.options.edge_weights is None else weights.spills,
                weight_source=self.weight_source,
                one_weight=one_weight,
                studies_weights=one_weight or rows.first_unweighted is not None,
                splits=splits,
                task_rows=task_rows,
                text_edges=rows.text_edges,
                blocks=blocks,
                min_size=self.request.min_size,
                max_size=self.request.max_size,
                keep_duplicates=self.request.keep_duplicates,
            )
        )
        groups = None if self.options.node_groups is None else self.scratch / "groups"
        numbers = task(load_numbers, self.scratch / "keys", groups)
        tasks = [
            task(group_rows, settings, numbers, bucket, split)
            for bucket in range(self.buckets)
            for split in range(splits)
        ]
        [forest] = tree_reduce(merge_forests, [task(getitem, done, 1) for done in tasks], fan_in=2)
        *reports, parents = self.runner.run(
            [*(task(getitem, done, 0) for done in tasks), forest], "grouping baskets"
        )
        _require_equal("rows", rows.rows, sum(report.rows for report in reports))
        if not any(report.baskets_kept for report in reports):
            raise InputError(
                f"{self.plan.name}: no basket has a size within --min-size and --max-size. "
                "Widen the range."
            )
        with suppress(StorageError):  # only to make room: they go with the scratch folder
            (self.scratch / "rows").remove()
        return reports, parents, blocks

    def merge(self, reports: Sequence[SetReport], blocks: int) -> list[JsonObject]:
        for name in BLOCK_FOLDERS:
            (self.store / name).make_folder()
        settings = task(
            partial(
                Merging,
                store=self.store,
                spills=[report.spills for report in reports if report.spills],
                keep_duplicates=self.request.keep_duplicates,
                weight_source=self.weight_source,
            )
        )
        tasks = [task(merge_block, settings, number) for number in range(blocks)]
        records = [record for record in self.runner.run(tasks, "writing blocks") if record]
        kept = sum(report.baskets_kept for report in reports)
        _require_equal("baskets", kept, sum(record["basket_count"] for record in records))
        return records

    def _count_blocks(self, rows: int, fitting_rows: int) -> int:
        if self.request.blocks is None:
            wanted = min(max(_LEAST_TASK_ROWS, 250 * math.sqrt(rows)), _MOST_BLOCK_ROWS)
            blocks = math.ceil(rows / max(1, min(wanted, fitting_rows)))
            return blocks + blocks % 2 if blocks > 1 else 1
        least = math.ceil(rows / max(1, min(fitting_rows, _MOST_FORCED_BLOCK_ROWS)))
        if self.request.blocks < least:
            raise ResourceError(
                f"{rows:,} rows in {self.request.blocks} blocks do not fit the memory budget. "
                f"Give --blocks {least} or more, or leave it out."
            )
        return self.request.blocks


def _bundles(pieces: Sequence[Any] | None, task_rows: int) -> Iterator[list[Any]]:
    bundle: list[Any] = []
    rows = 0
    for piece in pieces or ():
        # Opening a file costs about as much as a thousand rows.
        cost = piece.estimated_rows + 1000
        if bundle and rows + cost > task_rows:
            yield bundle
            bundle, rows = [], 0
        bundle.append(runnable(piece))
        rows += cost
    if bundle:
        yield bundle


def _require_equal(what: str, went_in: int, came_out: int) -> None:
    if went_in != came_out:
        raise StorageError(
            f"{went_in:,} {what} went into the scratch files, but {came_out:,} came out. Check "
            "the scratch folder's disk and that the input is not changing, then run again."
        )
