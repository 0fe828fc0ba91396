"""Options that were given, and mean nothing for the files at hand."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from dhcent.readers.options import ReadOptions
from dhcent.storage.location import Location

_DELIMITED = {"CSV", "TSV", "Baskets"}
_SHEETS = {"Excel", "Baskets in Excel"}
_BINARY = {"Parquet", "Delta", "Iceberg", *_SHEETS}


def unused_options(
    kinds: Collection[str], options: ReadOptions, value_files: Sequence[Location]
) -> list[str]:
    """A warning for each. ``kinds`` are those of the input's tables, and none for a store."""
    kinds, names = set(kinds), [file.name.lower() for file in value_files]
    has_text = any(not re.search(r"\.(parquet|pq|xlsx)$", name) for name in names)
    has_amounts = options.weight_column or options.where or options.keep_columns or names
    has_dates = options.where or options.time_column or options.keep_columns
    is_one_hot = options.format == "one-hot"
    uses = (
        ("--sheet", options.sheet, kinds & _SHEETS or any(".xls" in n for n in names), "xlsx"),
        ("--records", options.records, kinds & {"JSON", "JSON Lines"}, "records in JSON"),
        ("--delimiter", options.delimiter, kinds & _DELIMITED or has_text, "delimited text"),
        ("--quote", options.quote, kinds & _DELIMITED or has_text, "delimited text"),
        ("--escape", options.escape, kinds & _DELIMITED or has_text, "delimited text"),
        ("--comment", options.comment, kinds & {"Lists", *_DELIMITED, *_SHEETS}, "text and sheets"),
        ("--encoding", options.encoding, kinds - _BINARY or has_text, "text files"),
        ("--decimal", options.decimal, has_amounts, "weights and filters"),
        ("--date-order", options.date_order, has_dates, "times and filters on dates"),
        ("--item-separator", options.separator, not is_one_hot, "cells of items"),
        ("--format", options.format, kinds, "raw input"),
        ("--edge-column", options.edge_column, kinds, "raw input"),
        ("--node-column", options.node_column, kinds or names, "raw input"),
    )
    what = " and ".join(sorted(kinds)) or "a store"
    return [
        f"{flag} was ignored: it is for {purpose}, and has no use with this input ({what}). "
        "Leave it out, or check that the input is the one you meant."
        for flag, value, is_used, purpose in uses
        if value and not is_used
    ]
