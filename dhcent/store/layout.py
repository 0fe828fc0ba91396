"""The store's files and manifest, as docs/store-format.md describes them."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash

from dhcent.arrays.block import Block
from dhcent.errors import StorageError
from dhcent.storage.kinds import STORE, Kind
from dhcent.storage.location import Location
from dhcent.storage.publish import whole_copy
from dhcent.store.files import JsonObject, StoredFile, write_table
from dhcent.version import __version__

STORE_VERSION = 1
BLOCK_FOLDERS = ("members", "hyperedges", "ids", "baskets")


def _required(**columns: Any) -> pa.Table:
    """A table without null masks, which Parquet decodes several times faster."""
    table = pa.table(columns)
    return table.cast(pa.schema([column.with_nullable(False) for column in table.schema]))


def block_facts(block: Block) -> JsonObject:
    sizes = np.diff(block.offsets)
    return {
        "hyperedges": len(block),
        "incidences": len(block.members),
        "smallest_size": int(sizes.min()),
        "largest_size": int(sizes.max()),
        "total_weight": float(block.weights.sum()),
        "largest_weight": float(block.weights.max()),
        "zero_weights": int((block.weights == 0).sum()),
    }


def write_block(
    root: Location, number: int, block: Block, ids: pa.Array, basket_counts: np.ndarray
) -> JsonObject:
    """Write a block but for its baskets. Returns its entry in the manifest."""
    sizes = np.diff(block.offsets.view(np.int32))
    members = _required(node=block.members.view(np.int32))
    hyperedges = _required(size=sizes, weight=block.weights)
    # These two are read on every streamed pass, so nothing is spent on making them smaller.
    fast = {"compression": "none", "write_statistics": False, "row_group_size": 2**26}
    name = f"{number:05d}.parquet"
    return block_facts(block) | {
        "files": {
            "members": write_table(root, f"members/{name}", members, **fast),
            "hyperedges": write_table(
                root, f"hyperedges/{name}", hyperedges, use_dictionary=True, **fast
            ),
            "ids": write_table(root, f"ids/{name}", _required(edge=ids, baskets=basket_counts)),
        },
    }


def write_nodes(root: Location, columns: dict[str, Any]) -> JsonObject:
    """Every opening of the store waits for this file, so only text is compressed."""
    table = pa.table(columns)
    fields = [field.with_nullable(field.name == "label") for field in table.schema]
    codecs = {
        field.name: "none" if pa.types.is_primitive(field.type) else "snappy" for field in fields
    }
    table = table.cast(pa.schema(fields))
    return write_table(
        root, "nodes.parquet", table, compression=codecs, use_dictionary=["component"]
    )


def write_baskets(root: Location, number: int, part: int, ids: pa.Array, rows: Any) -> JsonObject:
    """Write basket ids, each with the row of its hyperedge in block ``number``."""
    path = f"baskets/{number:05d}-{part:04d}.parquet"
    return write_table(root, path, _required(basket=ids, row=rows))


@dataclass(frozen=True)
class StoredBlock:
    """A block that any process can load."""

    nodes: int
    hyperedges: int
    incidences: int
    files: dict[str, StoredFile]
    basket_files: tuple[StoredFile, ...]
    owner: object  # a temporary store lasts as long as any graph refers to it

    @staticmethod
    def of(
        root: Location, record: JsonObject, nodes: int, *, hold: bool, owner: object
    ) -> StoredBlock:
        return StoredBlock(
            nodes,
            record["hyperedges"],
            record["incidences"],
            {role: StoredFile.of(root, file, hold=hold) for role, file in record["files"].items()},
            tuple(StoredFile.of(root, file, hold=hold) for file in record["baskets"]),
            owner,
        )

    def load(self) -> Block:
        table = self.files["hyperedges"].table()
        members = _column(self.files["members"].table(), "node").view(np.uint32)
        sizes = _column(table, "size")
        offsets = np.zeros(len(sizes) + 1, np.int32)
        np.cumsum(sizes, out=offsets[1:])
        # The kernels check no bounds.
        if sizes.min() < 1 or offsets[-1] != len(members) or members.max() >= self.nodes:
            raise StorageError(
                f"{self.files['members'].location} does not fit the rest of its store. "
                "Ingest again with --overwrite."
            )
        return Block(offsets, members, _column(table, "weight"))

    def ids(self) -> pa.Table:
        return self.files["ids"].table()

    def baskets(self) -> Iterator[pa.Table]:
        return (file.table() for file in self.basket_files)


def _column(table: pa.Table, name: str) -> np.ndarray:
    chunks = table[name].chunks
    return (chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)).to_numpy()


def _digest(manifest: JsonObject) -> str:
    rest = {key: value for key, value in manifest.items() if key != "xxh3"}
    return xxhash.xxh3_64_hexdigest(json.dumps(rest, sort_keys=True).encode())


def write_manifest(root: Location, facts: JsonObject) -> None:
    head = {"format": STORE.format, "format_version": STORE_VERSION, "dhcent": __version__}
    manifest = head | facts
    text = json.dumps(manifest | {"xxh3": _digest(manifest)}, indent=1)
    (root / STORE.seal).write_bytes(text.encode(), durable=True)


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
        fault = f"has no {kind.seal} of dhcent's" if folder.exists() else "does not exist"
        raise StorageError(f"{folder} is not a {kind.noun}: it {fault}. Check the path.")
    content = read_json(root / kind.seal, kind)
    if not isinstance(content.get("format_version"), int) or content["format_version"] > newest:
        raise StorageError(
            f"{folder} has format version {content.get('format_version')}, newer than the {newest} "
            f"that dhcent {__version__} reads. Upgrade dhcent."
        )
    return root, content


def read_manifest(folder: Location) -> tuple[Location, JsonObject]:
    root, manifest = read_seal(folder, STORE, STORE_VERSION)
    if manifest.get("xxh3") != _digest(manifest):
        raise StorageError(
            f"{root / STORE.seal} was changed or corrupted: it does not match its checksum. "
            "Restore it from a copy, or ingest again with --overwrite."
        )
    return root, manifest
