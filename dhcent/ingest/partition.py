"""Round one: deal the rows into buckets, so that each basket lies in one, and tally the nodes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from dhcent.arrays.ids import factorize, is_text, keys_of, unify
from dhcent.execution.tasks import stop_if_cancelled
from dhcent.ingest.numbering import Tally, merge_tallies
from dhcent.ingest.spill import Spill, buckets_of, narrow, order_by
from dhcent.readers.contract import Piece, Rows
from dhcent.storage.location import Location

# A task's peak memory is about this much for each row, plus several copies of the row's ids.
ROW_BYTES = 80
ROW_ID_COPIES = 4


@dataclass(frozen=True, kw_only=True)
class Partitioning:
    folder: Location
    buckets: int
    task_rows: int
    task_bytes: int
    tally_bytes: int
    salt: int


@dataclass
class RowReport:
    """What a task read and wrote."""

    spills: list[Spill] = field(default_factory=list)
    rows: int = 0
    working_bytes: int = 0  # that grouping all these rows at once would take
    text_edges: bool = False
    skipped: int = 0
    first_skipped: str | None = None
    warnings: dict[str, None] = field(default_factory=dict)

    def add(self, other: RowReport) -> None:
        self.spills += other.spills
        self.rows += other.rows
        self.working_bytes += other.working_bytes
        self.text_edges |= other.text_edges
        self.skipped += other.skipped
        self.first_skipped = self.first_skipped or other.first_skipped
        self.warnings |= other.warnings


def partition_rows(plan: Partitioning, name: str, *pieces: Piece) -> tuple[RowReport, Tally]:
    report = RowReport()
    tally = Tally(pa.array([], pa.int64()), np.empty(0))
    for chunk in _chunks((rows for piece in pieces for rows in piece.batches()), plan, report):
        columns = {"edge": unify([rows.edge for rows in chunk])}
        if chunk[0].weight is not None:
            columns["weight"] = pa.concat_arrays([rows.weight for rows in chunk])
        if chunk[0].node is not None:
            columns["node"] = unify([rows.node for rows in chunk])
        chunk.clear()
        if "node" in columns:
            columns["node"], seen = _key_nodes(columns["node"], plan.salt)
            tally = merge_tallies(plan.tally_bytes, tally, seen) if len(tally.ids) else seen
        order, starts = order_by(buckets_of(keys_of(columns["edge"]), plan.buckets), plan.buckets)
        report.text_edges |= is_text(columns["edge"])
        report.working_bytes += ROW_BYTES * len(order) + ROW_ID_COPIES * columns["edge"].nbytes
        batch = pa.record_batch({key: narrow(columns.pop(key)) for key in list(columns)})
        location = plan.folder / f"{name}-{len(report.spills)}"
        report.spills.append(Spill.write(location, batch.take(order), starts.tolist()))
    return report, tally


def _key_nodes(nodes: pa.Array, salt: int) -> tuple[pa.Array, Tally]:
    codes, ids = factorize(nodes)
    keys = pa.array(keys_of(ids, salt)[codes]) if is_text(nodes) else nodes
    return keys, Tally(ids, np.bincount(codes, minlength=len(ids)).astype(np.float64))


def _chunks(batches: Iterable[Rows], plan: Partitioning, report: RowReport) -> Iterator[list[Rows]]:
    chunk: list[Rows] = []
    count = size = 0
    for rows in batches:
        stop_if_cancelled()
        report.add(
            RowReport(
                rows=len(rows.edge),
                skipped=rows.skipped,
                first_skipped=rows.first_skipped,
                warnings=dict.fromkeys(rows.warnings),
            )
        )
        if not len(rows.edge):
            continue
        id_bytes = rows.edge.nbytes + (0 if rows.node is None else rows.node.nbytes)
        needed = ROW_BYTES * len(rows.edge) + ROW_ID_COPIES * id_bytes
        if chunk and (count >= plan.task_rows or size + needed > plan.task_bytes):
            yield chunk
            chunk, count, size = [], 0, 0
        chunk.append(rows)
        count, size = count + len(rows.edge), size + needed
    if chunk:
        yield chunk
