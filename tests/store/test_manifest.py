"""The manifest's records against the JSON that is stored."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dhcent
from dhcent.store.manifest import Source, StoreManifest, manifest_bytes
from tests.growth import COLUMNS, quietly, timed_log

RELEASED = Path(__file__).parents[1] / "compatibility"


def rewritten(stored):
    return json.loads(manifest_bytes(StoreManifest.from_json(stored)))


@pytest.mark.parametrize("name", ["version-2", "version-2-shards"])
def test_a_released_manifest_loses_nothing_in_its_record(name):
    stored = json.loads((RELEASED / name / "store/manifest.json").read_text())
    again = rewritten(stored)
    for new in (again, again.get("last_append", {"diagnostics": []})):
        assert [each["message"] for each in new.pop("diagnostics")] == new.get("warnings", [])
    assert again.pop("appends") == stored["generation"]
    assert again.pop("change")["action"] == ("append" if stored["generation"] else "ingest")
    unsigned = {"xxh3": None, "dhcent": None, "format_version": None}
    assert again | unsigned == stored | unsigned


@pytest.mark.parametrize(
    "run", sorted(RELEASED.glob("*/result/run.json")), ids=lambda p: p.parts[-3]
)
def test_the_source_of_a_released_result_loses_nothing_in_its_record(run):
    stored = json.loads(run.read_text())["source"]
    assert Source.from_json(stored).to_json() == stored


def test_every_part_of_a_new_manifest_is_read_back(tmp_path):
    log, store = timed_log(np.random.default_rng(0)), tmp_path / "shop"
    log["day"] = "2024-03-01"
    log[:-40].to_csv(tmp_path / "old.csv", index=False)
    log[-40:].assign(day="2024-03-01 00:00").to_csv(tmp_path / "new.csv", index=False)
    groups = tmp_path / "groups.csv"
    groups.write_text("item,group\n" + "".join(f"{n},g{n % 7}\n" for n in range(2, 200)))
    options = {"edge": "day,basket", "weight": "amount", "node_groups": groups, "min_size": 2}
    quietly(dhcent.read, tmp_path / "old.csv", store=store, **options, **COLUMNS)
    added = quietly(dhcent.read, tmp_path / "new.csv", store=store, append=True).info()
    stored = json.loads((store / "manifest.json").read_text())
    keys = ("key_columns", "item_file", "input_file", "aside", "retired", "writers")
    assert all(stored[key] for key in keys) and stored["reading"]["day_spellings"]
    assert rewritten(stored) == stored
    assert dhcent.open_store(store).info() == added
    codes = {each["code"] for each in added["last_append"]["diagnostics"]}
    assert {"item-without-group", "key-dates-differ"} <= codes


def test_a_stored_warning_keeps_its_code_and_both_spellings(tmp_path):
    with pytest.warns(dhcent.DhcentWarning) as caught:
        dhcent.Hypergraph.from_edges([["a"], ["b"]], store=tmp_path / "shop")
    [warning], graph = (each.message for each in caught), dhcent.open_store(tmp_path / "shop")
    [stored] = graph.info()["diagnostics"]
    assert stored["code"] == warning.code == "all-single-items"
    assert graph.warnings == [str(warning)] and "edge=" in str(warning)
    assert graph.info()["warnings"] == [warning.with_flags] and "--edge-column" in stored["message"]


@pytest.mark.slow
def test_ranking_a_store_loads_no_reader():
    script = """
import sys
import dhcent
from dhcent.cli import main
assert main(["rank", sys.argv[1], "--sheet", "unused"]) == 0
dhcent.centrality(dhcent.open_store(sys.argv[1]), certify=False)
sys.exit(" ".join(name for name in sys.modules if name.startswith("dhcent.readers")) or 0)
"""
    command = [sys.executable, "-c", script, RELEASED / "version-2/store"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
