"""CSV and its kin: tables with a fixed set of columns, and files of one basket a line."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dhcent.errors import InputError
from dhcent.readers.tables.splitting import TextPart
from dhcent.readers.tables.table import Cells, Selection
from dhcent.readers.text.tokenizer import Records, read_records

_SHORT_ROWS = (
    "Some rows have fewer cells than the header, and their last cells were taken as empty. "
    "Check that no file was cut short."
)


@dataclass(frozen=True, kw_only=True)
class DelimitedPart(TextPart):
    delimiter: str
    from_line: int
    width: int
    header: Sequence[str] = ()  # repeats of it are left out, as when exports were joined

    def cells(self, columns: Selection) -> Iterator[Cells]:
        positions = [position for position, _ in columns]
        for records in read_records(self.span, self.delimiter, from_line=self.from_line):
            self._refuse_extra_cells(records)
            values = [records.column(position) for position in positions]
            kept = self._data_rows(records, positions, values)
            if not kept.all():
                records, values = records.select(kept), [text.filter(kept) for text in values]
            warnings = records.warnings
            short = (records.sizes < self.width) & (records.sizes > max(positions[:2]))
            if self.header and short.any():
                warnings += (_SHORT_ROWS,)
            yield Cells(values, f"{self.span.file}, line", records.lines, True, warnings)

    def _refuse_extra_cells(self, records: Records) -> None:
        wide = records.select(records.sizes > self.width)
        if len(wide) and (filled := wide.filled(self.width)).any():
            row = filled.argmax()
            raise InputError(
                f"{self.span.file}, line {wide.lines[row]}: there are {wide.sizes[row]} cells "
                f"where {self.width} are expected. Put quotes around values that contain "
                f"{self.delimiter!r}, or check --delimiter and --format."
            )

    def _data_rows(
        self, records: Records, columns: Sequence[int], values: Sequence[pa.Array]
    ) -> np.ndarray:
        kept = np.ones(len(records), bool)
        if len(blank := np.flatnonzero(pc.binary_length(values[0]).to_numpy() == 0)):
            kept[blank] = records.select(blank).filled()
        title = self.header[columns[0] : columns[0] + 1]
        if title and (same := pc.equal(values[0], title[0])).true_count:
            for position, name in enumerate(self.header):
                same = pc.and_(same, pc.equal(records.column(position), name))
            kept &= ~same.to_numpy(zero_copy_only=False)
        return kept


@dataclass(frozen=True, kw_only=True)
class BasketsPart(TextPart):
    """Its one column lists the items of each line."""

    delimiter: str
    from_line: int = 1

    def cells(self, columns: Selection) -> Iterator[Cells]:
        for records in read_records(self.span, self.delimiter, from_line=self.from_line):
            items, owners = records.cells()
            filled = pc.binary_length(items).to_numpy() > 0
            if not filled.all():
                items, owners = items.filter(filled), owners[filled]
            starts = np.flatnonzero(np.diff(owners, prepend=-1))
            lists = pa.ListArray.from_arrays(np.append(starts, len(items)).astype(np.int32), items)
            lines = records.lines[owners[starts]]
            yield Cells([lists], f"{self.span.file}, line", lines, True, records.warnings)
