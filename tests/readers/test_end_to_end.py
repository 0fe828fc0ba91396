"""Inputs through the whole command, against scores obtained another way."""

import gzip
import json
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.reference import linear_scores

CASES_FOLDER = Path(__file__).parents[1] / "cases"
CASES = json.loads((CASES_FOLDER / "cases.json").read_text(encoding="utf-8"))

# cases.json says in prose what each message must name.
MUST_NAME = {
    "log-blank-ids.csv": ["3 rows skipped", "line 14"],
    "twins.txt": ["2 components"],
    "header-only.csv": ["no rows"],
    "unknown-columns.csv": ["alpha", "beta", "gamma", "--edge-column", "--node-column"],
    "negative-weight.csv": ["basket 2", "-3"],
    "log-spreadsheet.csv": ["cp1252", "--encoding"],
}
HIF_CAUSES = {
    "bad_edge_field": "edges[0] has the unknown field 'test'",
    "bad_edge_without_id": "edges[0] lacks the required field 'edge'",
    "bad_incidence_field": "incidences[0] has the unknown field 'test'",
    "bad_network_type": "network-type 'badnt'",
    "bad_node_field": "nodes[0] has the unknown field 'test'",
    "bad_node_float": "node '1.23'",
    "bad_node_without_id": "nodes[0] lacks the required field 'node'",
    "bad_top_level_field": "top-level field 'test'",
    "empty": "'incidences' is missing",
    "extra_fields_with_direction": "unknown field 'extra_field'",
    "invalid_direction_value": "direction 'invalid_value'",
    "metadata_as_list": "'metadata' must be an object",
    "missing_required_field_incidence": "lacks the required field 'node'",
    "missing_required_fields_with_direction": "lacks the required field 'edge', 'node'",
    "single_incidence_with_direction_not_in_enum": "direction 'side'",
    "single_incidence_with_weight_as_string": "weight 'hello'",
}


@pytest.mark.parametrize("case", CASES, ids=[case["file"] for case in CASES])
def test_cases(rank, refusal, case):
    arguments = CASES_FOLDER / case["file"], *case["flags"].split()
    if "refusal" in case:
        message = refusal(*arguments)
    else:
        scores, message = rank(*arguments)
        assert scores == pytest.approx(case["scores"], abs=1e-7)
    if "refusal" in case or "warning" in case or message:
        assert all(words in message for words in MUST_NAME[case["file"]]), message


def test_compliant_hif(rank, refusal, shared):
    paths = sorted((shared / "data/hif/compliant").glob("*.json"))
    assert paths
    for path in paths:
        hif = json.loads(path.read_bytes())
        if not hif["incidences"]:
            assert "no incidences" in refusal(path)
            continue
        scores, warnings = rank(path)
        isolated = {str(entry["node"]): 0 for entry in hif.get("nodes", [])}
        assert scores == pytest.approx(isolated | {str(hif["incidences"][0]["node"]): 1})
        assert ("directions" in warnings) == (hif.get("network-type") == "directed")
        assert ("incidence weights" in warnings) == ("weight" in hif["incidences"][0])


def test_non_compliant_hif(refusal, shared):
    messages = {p.stem: refusal(p) for p in (shared / "data/hif/non-compliant").glob("*.json")}
    assert messages.keys() == HIF_CAUSES.keys()
    for name, cause in HIF_CAUSES.items():
        assert cause in messages[name]


@pytest.mark.sweep(2)
@pytest.mark.parametrize("name", ["e-coli.json", "email-enron.json", "lesmis.hif.json"])
def test_real_hif(rank, shared, name):
    path = shared / "data/hif/real" / name
    hif = json.loads(path.read_bytes())
    weights = [
        {str(entry[side]): entry.get("weight", 1) for entry in hif.get(f"{side}s", [])}
        for side in ("edge", "node")
    ]
    expected = linear_scores([(i["edge"], i["node"]) for i in hif["incidences"]], *weights)
    assert rank(path)[0] == pytest.approx(dict.fromkeys(weights[1], 0) | expected, abs=1e-6)


def random_log(rng, rows=400):
    items = [*map(str, range(12)), "007", "NA", "café", 'a "b", c;d', "two\nlines", str(2**53 + 1)]
    baskets = [*map(str, range(70)), "01", "x", str(2**64)]
    columns = {"order": rng.choice(baskets, rows), "item": rng.choice(items, rows)}
    return pd.DataFrame(columns | {"net": rng.integers(1, 4000, rows) / 4})


def save_somehow(part, stem, way, rng):
    part = part[rng.permutation(part.columns)]
    if way == 0:
        part.to_parquet(f"{stem}.parquet", row_group_size=20)
    elif way == 1:
        part.to_csv(f"{stem}.csv", sep=";", decimal=",", encoding="cp1252", index=False)
    elif way == 2:
        part.rename(columns=str.upper).to_csv(f"{stem}.tsv", sep="\t", encoding="utf-16")
    elif way == 3:
        part.to_json(f"{stem}.jsonl.gz", orient="records", lines=True)
    elif way == 4:
        part.to_excel(f"{stem}.xlsx", index=False, startrow=2)
    else:
        text = "Sales\r\n\r\n" + part.to_csv(index=False, lineterminator="\r\n", quoting=1)
        Path(f"{stem}.csv.xz").write_bytes(lzma.compress(text.encode("utf-8-sig")))


@pytest.mark.sweep(3)
@pytest.mark.parametrize("seed", range(4))
def test_a_split_shuffled_and_reencoded_log_keeps_its_scores(rank, tmp_path, small_pieces, seed):
    rng = np.random.default_rng(seed)
    log = random_log(rng)
    log.to_csv(tmp_path / "original.csv", index=False)
    (folder := tmp_path / "parts").mkdir()
    shuffled = log.sample(frac=1, random_state=seed)
    small = shuffled["order"].str.fullmatch("[1-9]") & shuffled["item"].str.fullmatch("[1-9]")
    shuffled[small].astype({"order": "int8", "item": float}).to_parquet(folder / "typed.parquet")
    for way, part in shuffled[~small].groupby(rng.integers(0, 6, (~small).sum())):
        save_somehow(part, folder / f"part-{way}", way, rng)

    pairs = zip(log["order"], log["item"], strict=True)
    expected = linear_scores(pairs, log.groupby("order")["net"].sum().to_dict())
    flags = "--weight-column", "net", "--missing", "", "--quote", "double"
    original = rank(tmp_path / "original.csv", *flags)[0]
    assert original == pytest.approx(expected, abs=1e-7)
    assert rank(folder, *flags)[0] == pytest.approx(original, abs=1e-9)


def test_weight_files(rank, write):
    log = write("log.csv", "order,item\n1,7\n1,007\n01,007\n01,tea\n")
    edges, nodes = write("e.csv", "order;total\n1;2,5\n01;1\n"), write("n", "7 3\n007 1\ntea .5\n")
    pairs = [(1, 7), (1, "007"), ("01", "007"), ("01", "tea")]
    expected = linear_scores(pairs, {"1": 2.5}, {"7": 3, "tea": 0.5})
    scores, _ = rank(log, "--edge-weights", edges, "--node-weights", nodes)
    assert scores == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_input_on_s3(rank, refusal, s3, small_pieces):
    import s3fs

    url, options = s3
    fs, log = s3fs.S3FileSystem(**options), random_log(np.random.default_rng(9))
    fs.pipe(f"{url}/logs/day=1/a.parquet", log[:100].to_parquet(row_group_size=50))
    fs.pipe(f"{url}/logs/day=2/b.csv", log[100:200].to_csv(index=False).encode())
    fs.pipe(f"{url}/logs/day=3/c.csv.gz", gzip.compress(log[200:].to_csv().encode()))
    fs.pipe(f"{url}/logs/_SUCCESS", b"")
    flags = [f"--storage-option={key}={value}" for key, value in options.items()]
    flags += ["--missing=", "--quote=double", "--accept=basket-ids-restart"]
    for source, rows in [("logs", log), ("logs/*/*.csv*", log[100:])]:
        expected = linear_scores(zip(rows["order"], rows["item"], strict=True))
        assert rank(f"{url}/{source}", *flags)[0] == pytest.approx(expected, abs=1e-7)
    message = refusal(f"{url}/gone.csv", *flags)
    assert "no such file" in message
    assert options["secret"] not in message
