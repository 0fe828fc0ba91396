"""Round one: deal the rows into buckets, so that each basket lies in one, and tally the nodes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dhcent.arrays.block import counts_of
from dhcent.arrays.ids import factorize, is_text, keys_of, take_values, unify
from dhcent.arrays.traits import Columns, is_trait, joined_columns
from dhcent.execution.tasks import stop_if_cancelled
from dhcent.ingest.numbering import Tally, Tallying, merge_tallies
from dhcent.ingest.row_runs import RowRuns, plain_rows
from dhcent.ingest.shuffle import Fan
from dhcent.ingest.spread import NO_CEILING, SampledBaskets, drawn, merge_samples
from dhcent.kernels.types import Ints
from dhcent.readers.contract import Decisions, Notes, Piece, Rows
from dhcent.readers.tables.table import first_true
from dhcent.shards.spill import Spill, buckets_of, order_by, read_pieces
from dhcent.storage.location import Location
from dhcent.storage.overlap import ahead, overlapping_writes

# A task's peak memory is about this much for each row, plus several copies of the row's ids.
ROW_BYTES = 80
ROW_ID_COPIES = 4


@dataclass(frozen=True, kw_only=True)
class Partitioning:
    folder: Location
    fan: Fan
    task_rows: int
    task_bytes: int
    tallying: Tallying
    decisions: Decisions
    samples: bool  # whether to draw a sample of the baskets


@dataclass
class RowReport:
    """What a task read and wrote."""

    spills: list[Spill] = field(default_factory=list)
    rows: int = 0
    working_bytes: int = 0  # that grouping all these rows at once would take
    text_edges: bool = False
    runs: int = 0  # of neighbouring rows that have the same basket
    first_unweighted: str | None = None  # where the first row without a weight is
    notes: Notes = field(default_factory=Notes)
    origins: set[int] = field(default_factory=set)  # the files and sheets that gave rows

    def add(self, other: RowReport) -> None:
        self.spills += other.spills
        self.rows += other.rows
        self.working_bytes += other.working_bytes
        self.text_edges |= other.text_edges
        self.runs += other.runs
        self.first_unweighted = self.first_unweighted or other.first_unweighted
        self.notes.add(other.notes)
        self.origins |= other.origins


@overlapping_writes()
def partition_rows(
    plan: Partitioning, name: str, *pieces: Piece
) -> tuple[RowReport, tuple[Tally, SampledBaskets]]:
    report, sample = RowReport(), SampledBaskets()
    tally = Tally(pa.array([], pa.int64()), np.empty(0))
    for chunk in _chunks(_batches(pieces, plan), plan, report):
        columns = {"edge": unify([rows.edge for rows in chunk])}
        if chunk[0].weight is not None:
            columns["weight"] = pa.concat_arrays([rows.weight for rows in chunk])
        if chunk[0].node is not None:
            columns["node"] = unify([rows.node for rows in chunk])
        columns |= joined_columns([rows.traits for rows in chunk], list(chunk[0].traits))
        origins = [(len(rows.edge), rows.origin) for rows in chunk]
        chunk.clear()
        if "node" in columns:
            columns["node"], seen = _key_nodes(columns["node"], plan.tallying.salt)
            tally = merge_tallies(plan.tallying, tally, seen) if report.spills else seen
        report.text_edges |= is_text(columns["edge"])
        report.working_bytes += working_bytes(columns)
        runs = RowRuns.of(columns.pop("edge"))
        report.runs += runs.count
        buckets = buckets_of(keys_of(runs.ids), plan.fan.stop)
        order, starts = order_by(plan.fan.pieces_of(buckets), plan.fan.pieces)
        if plan.samples and "node" in columns:
            first = order[: starts[1]]
            sample = _sampled(sample, runs, columns["node"], first[buckets[first] == 0], origins)
        batch = runs.batch(order, columns)
        del runs, buckets, order
        location = plan.folder / f"{name}-{len(report.spills)}"
        report.spills.append(Spill.write(location, batch, starts.tolist()))
        del batch
    return report, (tally, sample)


def deal_rows(rows: Columns, buckets: int, fan: Fan, file: Location) -> Spill:
    """As round one does."""
    runs = RowRuns.of(unify([(rows := dict(rows)).pop("edge")]))
    order, starts = order_by(fan.pieces_of(buckets_of(keys_of(runs.ids), buckets)), fan.pieces)
    return Spill.write(file, runs.batch(order, rows), starts.tolist())


def relay_rows(
    buckets: int, pieces: Sequence[tuple[Spill, int]], fan: Fan, file: Location
) -> Spill:
    names = pieces[0][0].schema.names
    return deal_rows(
        joined_columns(list(map(plain_rows, read_pieces(pieces))), names), buckets, fan, file
    )


def working_bytes(rows: Columns) -> int:
    copied = (values.nbytes for name, values in rows.items() if name == "edge" or is_trait(name))
    return ROW_BYTES * len(rows["edge"]) + ROW_ID_COPIES * sum(copied)


def merge_counts(
    plan: Tallying, *counts: tuple[Tally, SampledBaskets]
) -> tuple[Tally, SampledBaskets]:
    tallies, samples = zip(*counts, strict=True)
    return merge_tallies(plan, *tallies), merge_samples(*samples)


def _sampled(
    sample: SampledBaskets,
    runs: RowRuns,
    nodes: pa.Array,
    chosen: Ints,
    origins: list[tuple[int, int]],
) -> SampledBaskets:
    """With some rows of the ``chosen`` runs, which are all those of one bucket."""
    offsets, rows = runs.rows_in(chosen)
    chosen = chosen if offsets is None else np.repeat(chosen, np.diff(offsets))
    edges = take_values(runs.ids, chosen)
    lots = buckets_of(keys_of(edges), NO_CEILING - 1, salt=4)
    kept, ceiling = drawn(lots, sample.ceiling)
    rows, (lengths, numbers) = rows[kept], np.array(origins).T
    table = pa.table(
        {
            "lot": lots[kept],
            "edge": unify([edges.take(kept)], text=True),
            "node": nodes.take(rows),
            "origin": numbers[np.searchsorted(np.cumsum(lengths), rows, "right")],
        }
    )
    return merge_samples(sample, SampledBaskets(table, ceiling))


def _key_nodes(nodes: pa.Array, salt: int) -> tuple[pa.Array, Tally]:
    codes, ids = factorize(nodes, keys=(keys := keys_of(nodes, salt)))
    return pa.array(keys), Tally(ids, counts_of(codes, len(ids)).astype(np.float64))


def _batches(pieces: Sequence[Piece], plan: Partitioning) -> Iterator[Rows]:
    """Objects are begun ahead, so that nobody waits for thousands of small files in turn."""
    streams: Iterator[Iterator[Rows]] = (piece.batches(plan.decisions) for piece in pieces)
    sizes, room = [getattr(piece, "opening_bytes", None) for piece in pieces], plan.task_bytes // 3
    if any(sizes):
        calls = (
            (partial(_begun, stream), size) if size and size <= room else (partial(iter, stream), 0)
            for stream, size in zip(streams, sizes, strict=True)
        )
        streams = ahead(calls, room)
    return chain.from_iterable(streams)


def _begun(stream: Iterator[Rows]) -> Iterator[Rows]:
    return chain(iter(list(islice(stream, 1))), stream)


def _chunks(batches: Iterable[Rows], plan: Partitioning, report: RowReport) -> Iterator[list[Rows]]:
    chunk: list[Rows] = []
    count = size = 0
    for rows in batches:
        stop_if_cancelled()
        report.add(RowReport(rows=len(rows.edge), notes=rows.notes))
        if rows.weight is not None and (row := first_true(pc.is_nan(rows.weight))) is not None:
            report.first_unweighted = report.first_unweighted or rows.place(row)
        if not len(rows.edge):
            continue
        report.origins.add(rows.origin)
        id_bytes = rows.edge.nbytes + (0 if rows.node is None else rows.node.nbytes)
        id_bytes += sum(values.nbytes for values in rows.traits.values())
        needed = ROW_BYTES * len(rows.edge) + ROW_ID_COPIES * id_bytes
        if chunk and (count >= plan.task_rows or size + needed > plan.task_bytes):
            yield chunk
            chunk, count, size = [], 0, 0
        # Without its place, which holds on to the cells.
        chunk.append(
            Rows(rows.edge, rows.node, rows.weight, origin=rows.origin, traits=rows.traits)
        )
        count, size = count + len(rows.edge), size + needed
    if chunk:
        yield chunk
