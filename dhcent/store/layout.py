"""The store's files and manifest, as docs/store-format.md describes them."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash

from dhcent.arrays.block import Block
from dhcent.arrays.traits import TIME, is_trait
from dhcent.errors import StorageError
from dhcent.shards.table import PiecedTable
from dhcent.storage.kinds import RESULT, STORE, Kind
from dhcent.storage.location import Location
from dhcent.storage.publish import whole_copy
from dhcent.store.files import JsonObject, write_table
from dhcent.store.pieced_files import in_turn, write_pieces
from dhcent.text.hints import what_opens
from dhcent.version import __version__

STORE_VERSION = 2
BLOCK_FOLDERS = ("members", "hyperedges", "ids", "baskets")


def _required(**columns: Any) -> pa.Table:
    """A table without needless null masks, which Parquet decodes several times faster."""
    table = pa.table(columns)
    fields = [field.with_nullable(table[field.name].null_count > 0) for field in table.schema]
    return table.cast(pa.schema(fields))


def block_facts(sizes: np.ndarray, weights: np.ndarray) -> JsonObject:
    return {
        "hyperedges": len(sizes),
        "incidences": int(sizes.sum()),
        "smallest_size": int(sizes.min()),
        "largest_size": int(sizes.max()),
        "total_weight": float(weights.sum()),
        "largest_weight": float(weights.max()),
        "zero_weights": int((weights == 0).sum()),
    }


def write_block(
    root: Location, stem: str, block: Block, ids: pa.Array, basket_counts: np.ndarray
) -> JsonObject:
    """Write a block but for its baskets. Returns its entry in the manifest."""
    members, sizes = _required(node=block.members.view(np.int32)), block.sizes
    hyperedges = _required(size=sizes, weight=block.weights)
    # These two are read on every streamed pass, so nothing is spent on making them smaller.
    fast = {"compression": "none", "write_statistics": False, "row_group_size": 2**26}
    name = f"{stem}.parquet"
    return block_facts(sizes, block.weights) | {
        "files": {
            "members": write_table(root, f"members/{name}", members, **fast),
            "hyperedges": write_table(
                root, f"hyperedges/{name}", hyperedges, use_dictionary=True, **fast
            ),
            "ids": write_columns(root, "ids", stem, {"edge": ids, "baskets": basket_counts}),
        },
    }


def write_nodes(root: Location, path: str, nodes: PiecedTable) -> JsonObject:
    """Every opening of the store waits for this file, so only text is compressed."""
    schema = pa.schema(field.with_nullable(field.name == "label") for field in nodes.schema)
    tables = (table.cast(schema) for table in in_turn(nodes))
    options = {"compression": _codecs(schema), "use_dictionary": ["component"]}
    return write_pieces(root, path, tables, **options)


def write_columns(root: Location, folder: str, stem: str, columns: dict[str, Any]) -> JsonObject:
    """One of the tables that slices and appends scan. Counts and kept columns repeat."""
    repeating = [n for n in columns if n == "baskets" or (is_trait(n) and n != TIME)]
    path, table = f"{folder}/{stem}.parquet", _required(**columns)
    options = {"use_dictionary": repeating, "row_group_size": 2**26, "write_statistics": False}
    return write_table(root, path, table, compression=_codecs(table.schema), **options)


def _codecs(schema: pa.Schema) -> dict[str, str]:
    return {f.name: "none" if pa.types.is_primitive(f.type) else "snappy" for f in schema}


def files_named(manifest: JsonObject) -> Iterator[str]:
    """The path of every file that is part of the store in this state."""
    for record in other_files(manifest):
        yield record["path"]
    for block in manifest["blocks"]:
        yield from (record["path"] for record in (*block["files"].values(), *block["baskets"]))


def other_files(manifest: JsonObject) -> list[JsonObject]:
    """The records of those that belong to no block."""
    single = (manifest.get(key) for key in ("node_file", "input_file", "item_file"))
    return [*filter(None, single), *manifest.get("aside", ())]


def _digest(manifest: JsonObject) -> str:
    rest = {key: value for key, value in manifest.items() if key != "xxh3"}
    return xxhash.xxh3_64_hexdigest(json.dumps(rest, sort_keys=True).encode())


def manifest_bytes(facts: JsonObject) -> bytes:
    head = {"format": STORE.format, "format_version": STORE_VERSION, "dhcent": __version__}
    manifest = head | {key: value for key, value in facts.items() if key not in (*head, "xxh3")}
    return json.dumps(manifest | {"xxh3": _digest(manifest)}, indent=1).encode()


def read_json(file: Location, kind: Kind) -> JsonObject:
    try:
        return dict(json.loads(file.read_bytes()))
    except (ValueError, TypeError) as error:
        raise StorageError(
            f"{file} is truncated or corrupted ({error}). Restore it from a copy, or write the "
            f"{kind.noun} again with --overwrite."
        ) from None


def read_seal(folder: Location, kind: Kind, newest: int) -> tuple[Location, JsonObject]:
    """Where a store's or a result's files are, and its seal, if this release can read them."""
    root = whole_copy(folder, kind)
    if not kind.is_at(root):
        raise StorageError(f"{folder} is not a {kind.noun}: {_what_else(folder, kind)}")
    content = read_json(root / kind.seal, kind)
    if not isinstance(content.get("format_version"), int) or content["format_version"] > newest:
        raise StorageError(
            f"{folder} has format version {content.get('format_version')}, newer than the {newest} "
            f"that dhcent {__version__} reads. Upgrade dhcent."
        )
    return root, content


def _what_else(folder: Location, wanted: Kind) -> str:
    if not folder.exists():
        return "it does not exist. Check the path."
    for kind in (STORE, RESULT):
        if kind.is_at(folder):
            return f"it is a {kind.noun}. {what_opens(kind.noun)}"
    make = "'dhcent ingest'" if wanted is STORE else "'dhcent rank -o'"
    return (
        f"it has no {wanted.seal} of dhcent's. Check the path. If it is raw input, {make} makes a "
        f"{wanted.noun} from it, and 'dhcent preview' shows how it is read."
    )


def read_manifest(folder: Location) -> tuple[Location, JsonObject]:
    root, manifest = read_seal(folder, STORE, STORE_VERSION)
    if manifest.get("xxh3") != _digest(manifest):
        raise StorageError(
            f"{root / STORE.seal} was changed or corrupted: it does not match its checksum. "
            "Restore it from a copy, or ingest again with --overwrite."
        )
    return root, manifest
