"""Opening, checking and describing a store, and checking the seal of a result."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

from dhcent.arrays.attributes import shown_name
from dhcent.errors import StorageError
from dhcent.kernels.compiler import allowance
from dhcent.messages.diagnostics import Phrase, warnings_to_json
from dhcent.messages.hints import what_opens
from dhcent.messages.words import moment_text
from dhcent.runtime.footprint import least_budget, whole_budget
from dhcent.runtime.resources import Resources
from dhcent.runtime.session import open_runtime
from dhcent.runtime.tasks import task
from dhcent.storage.commits import STAGING
from dhcent.storage.kinds import RESULT, STORE, Kind
from dhcent.storage.location import Location
from dhcent.storage.scratch import scratch_names
from dhcent.storage.swap import Snapshot, cut_short, holds, snapshot_in, swaps_in
from dhcent.store.blocks import StoredBlock
from dhcent.store.files import StoredFile, checked_ranges, open_row_groups
from dhcent.store.graph import BlockSource, GraphRecord, NodeTable
from dhcent.store.manifest import STORE_VERSION, JsonObject, StoreManifest, matches_checksum
from dhcent.version import __version__


def parsed(data: bytes, file: Location, kind: Kind) -> JsonObject:
    """Parse a JSON file of a store or a result."""
    try:
        return dict(json.loads(data))
    except (ValueError, TypeError) as error:
        raise StorageError(
            "damaged-file",
            "{place} is truncated or corrupted ({reason}). Restore it from a copy, or write the "
            "{noun} again with {--overwrite}.",
            place=file,
            reason=error,
            noun=kind.noun,
        ) from None


def require_whole(folder: Location, kind: Kind) -> Snapshot:
    """Return the store or result in a folder, or else raise an error that says what is there."""
    if (whole := snapshot_in(folder, kind)) is None:
        raise _no_such(folder, kind)
    return whole


def checked_seal(folder: Location, kind: Kind, seal: bytes, newest: int) -> JsonObject:
    """Parse the seal of a store or a result, unless its format is newer than ``newest``."""
    content = parsed(seal, folder / kind.seal, kind)
    if not isinstance(version := content.get("format_version"), int) or version > newest:
        raise StorageError(
            "newer-format",
            "{place} has format version {version}, newer than the {newest} that dhcent {release} "
            "reads. Upgrade dhcent.",
            place=folder,
            version=version,
            newest=newest,
            release=__version__,
        )
    return content


def checked_manifest(folder: Location, whole: Snapshot) -> StoreManifest:
    """Return a store's manifest as today's record, if it matches its checksum."""
    stored = checked_seal(folder, STORE, whole.seal, STORE_VERSION)
    if not matches_checksum(stored):
        raise StorageError(
            "damaged-file",
            "{place} was changed or corrupted: it does not match its checksum. "
            "Restore it from a copy, or ingest again with {--overwrite}.",
            place=folder / STORE.seal,
        )
    return StoreManifest.from_json(whole.located(stored))


def _no_such(folder: Location, wanted: Kind) -> StorageError:
    why = Phrase(
        "it has no {seal} of dhcent's. Check the path. If it is raw input, {command!q} makes a "
        "{noun} from it, and 'dhcent preview' shows how it is read.",
        seal=wanted.seal,
        command="dhcent ingest" if wanted is STORE else "dhcent rank -o",
        noun=wanted.noun,
    )
    if not folder.exists():
        why = Phrase("it does not exist. Check the path.")
    elif other := next((kind for kind in (STORE, RESULT) if kind.is_at(folder)), None):
        why = Phrase("it is a {noun}. {hint}", noun=other.noun, hint=what_opens(other.noun))
    elif folder.is_folder() and (
        scratch_names(folder.entries(), STAGING) or any(swaps_in(folder, wanted))
    ):
        return cut_short(folder, wanted)
    return StorageError(
        "not-a-store" if wanted is STORE else "not-a-result",
        "{place} is not a {noun}: {why}",
        place=folder,
        noun=wanted.noun,
        why=why,
    )


def is_store(location: Location) -> bool:
    """Tell whether a folder holds a store, or the remains or the beginnings of one."""
    if location.protocol == "http":  # a website need not show its folders
        return location.name.endswith(".dhc")
    if location.is_in_archive or not location.is_folder():
        return False
    entries = location.entries()
    if STORE.seal in entries and STORE.is_at(location):
        return True
    # One that has lost its manifest, or has none yet, must not be taken for a folder of logs.
    is_begun = bool(scratch_names(entries, STAGING))
    return {"members", "hyperedges"} <= set(entries) or (
        is_begun and (bool({"inputs", "aside", "items"} & set(entries)) or holds(location, STORE))
    )


def open_graph(folder: Location, resources: Resources) -> GraphRecord:
    """Open the store in a folder, whatever its format version."""
    manifest = checked_manifest(folder, require_whole(folder, STORE))
    return graph_of_manifest(folder, manifest, resources)


def graph_of_manifest(
    root: Location,
    manifest: StoreManifest,
    resources: Resources,
    *,
    hold: bool = False,
    owner: object = None,
    home: Location | None = None,
) -> GraphRecord:
    """Return the hypergraph that a manifest describes, whose files lie in ``root``.

    ``hold`` keeps the files in memory. ``owner`` is the scratch folder of a temporary store, which
    then lives as long as the blocks do. ``home`` is where the store is about to be published.
    """
    allowance.expect(manifest.incidences)
    table = open_row_groups(root, manifest.node_file, home)
    nodes, root = NodeTable(replace(table.held() if hold else table, owner=owner)), home or root
    if owner is None:
        manifest = replace(manifest, source=replace(manifest.source, store=root.absolute))
    blocks = [
        StoredBlock.at(root, block, len(nodes), hold=hold, owner=owner) for block in manifest.blocks
    ]
    return GraphRecord(nodes, blocks, manifest, resources, None if hold else root)


def summarise(graph: GraphRecord, *, verify: bool) -> dict[str, Any]:
    """Return what ``dhcent info --json`` prints. With ``verify``, first read every file."""
    manifest, nodes = graph.manifest, graph.nodes
    if verify:
        _verify(graph)
    counts: dict[str, Any] = {
        "nodes": manifest.nodes,
        "hyperedges": manifest.hyperedges,
        "incidences": manifest.incidences,
        "components": manifest.components,
        "largest_component": manifest.largest_component,
        "isolated_nodes": manifest.isolated_nodes,
        "baskets": manifest.baskets,
    }
    if isinstance(manifest, StoreManifest):
        counts["rows"], counts["rows_skipped"] = manifest.rows, manifest.rows_skipped
        counts["baskets_filtered"] = manifest.baskets_dropped
        counts["generation"] = manifest.generation
        counts["history"] = [state.described() for state in manifest.states]
        counts["removals"] = [removal.described() for removal in manifest.removals]
        if manifest.last_append is not None:
            counts["last_append"] = manifest.last_append.to_json()
    if manifest.format_version is not None:
        counts["format_version"] = manifest.format_version
    least, whole = (budget(len(nodes), nodes.id_bytes) for budget in (least_budget, whole_budget))
    return counts | {
        "time_column": manifest.time_column,
        "kept_columns": list(manifest.kept_columns),
        "blocks": len(manifest.blocks),
        "appends": manifest.appends,
        "times": manifest.time_span and list(map(moment_text, manifest.time_span)),
        "largest_hyperedge": manifest.largest_size,
        "edge_weights": {
            "total": manifest.total_weight,
            "largest": max(block.largest_weight for block in manifest.blocks),
            "zeros": manifest.zero_weights,
        },
        "node_weights": nodes.has("weight"),
        "node_labels": nodes.has("label"),
        "node_attributes": list(map(shown_name, nodes.attribute_keys)),
        "memory": {"least": least, "resident": whole + sum(graph.incidence.block_bytes)},
        "source": manifest.source.to_json(),
        **warnings_to_json(manifest.warnings),
        "verified": verify,
    }


def _verify(graph: GraphRecord) -> None:
    with open_runtime(graph.resources) as runtime:
        runtime.budget.reserve("verifying the store")
        graph.require_reachable(runtime)
        runtime.runner.run(
            [task(_read_everything, source) for source in graph.sources], "verifying"
        )
        if graph.store is not None and isinstance(graph.manifest, StoreManifest):
            files = graph.manifest.other_files
            ranges = [part for file in files for part in checked_ranges(graph.store, file)]
            runtime.runner.run([task(_read_file, part) for part in ranges])


def _read_file(file: StoredFile) -> None:
    file.read()


def _read_everything(source: BlockSource) -> None:
    source.load()
    source.ids()
    for _ in source.baskets():
        pass
