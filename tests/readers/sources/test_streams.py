"""Standard input and output, objects with an Arrow stream, and Feather and ORC files."""

import gzip
import io
import sys

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.orc
import pytest
import s3fs

import dhcent


def as_stream(log):
    """Each batch has a dictionary of its own."""
    tables = [pa.table(log[at : at + 50]) for at in range(0, len(log), 50)]
    tables = [t.set_column(1, "item", t["item"].dictionary_encode()) for t in tables]
    with pa.ipc.new_stream(sink := io.BytesIO(), tables[0].schema) as writer:
        for table in tables:
            writer.write_table(table)
    return sink.getvalue()


def written(write, log, **options):
    write(pa.table(log), sink := io.BytesIO(), **options)
    return sink.getvalue()


BINARY = {
    "stream": as_stream,
    "packed stream": lambda log: gzip.compress(as_stream(log)),
    "feather": lambda log: written(pyarrow.feather.write_feather, log, chunksize=40),
    "polars": lambda log: pl.from_pandas(log).write_ipc(None, compression="zstd").getvalue(),
    "orc": lambda log: written(pyarrow.orc.write_table, log, stripe_size=1, batch_size=40),
}
PIPED = BINARY | {
    "csv": lambda log: log.to_csv(index=False).encode(),
    "packed tsv": lambda log: gzip.compress(log.to_csv(index=False, sep="\t").encode("utf-16")),
    "parquet": lambda log: log.to_parquet(),
}


def scores(graph):
    nodes = dhcent.centrality(graph).nodes
    return dict(zip(nodes["node"], nodes["score"], strict=True))


@pytest.fixture
def pipe(monkeypatch):
    return lambda data: monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.parametrize("kind", PIPED)
def test_standard_input(kind, pipe, rank, log, dense):
    pipe(PIPED[kind](log))
    assert rank("-", "--weight-column", "net") == (dense(log, "net"), "")
    pipe(PIPED[kind](log))
    assert dhcent.preview("-", top=1).baskets == {0: list(log["item"][log["order_id"] == 0])}


def test_messages_name_standard_input(pipe, refusal):
    pipe(b"order_id,item,net\n1,a,2\n1,b,x\n")
    assert "standard input, line 3: " in refusal("-", "--weight-column", "net")
    pipe(b"")
    assert "standard input" in refusal("-")


def test_piped_baskets_stay_apart_from_those_piped_before(pipe, tmp_path):
    options = {"store": tmp_path / "store", "format": "baskets"}
    pipe(b"a,b\nb,c\n")
    dhcent.read("-", **options)
    pipe(b"c,d\nd,e\n")
    graph = dhcent.read("-", append=True, **options)
    assert (graph.num_hyperedges, graph.num_incidences) == (4, 8)


def test_a_real_pipe_in_and_out(cli, log, dense, tmp_path):
    ranked = cli("rank", "-", "-o", "out", input=log.to_csv(index=False), cwd=tmp_path)
    assert ranked.returncode == 0, ranked.stderr
    exported = cli("export", "out", "-o", "-", cwd=tmp_path)
    assert exported.stdout.startswith('"rank",') and exported.stderr == ""
    table = pd.read_csv(io.StringIO(exported.stdout), dtype={"node": str})
    assert dict(zip(table["node"], table["score"], strict=True)) == dense(log)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_an_export_to_a_notebook_s_output(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.StringIO())
    dhcent.centrality(dhcent.Hypergraph.from_edges([["é", "b"], ["é"]])).export("-", top=1)
    assert sys.stdout.getvalue().splitlines()[1].startswith('1,"é",')


@pytest.mark.parametrize("make", [dhcent.read, dhcent.Hypergraph.from_dataframe])
def test_any_object_with_an_arrow_stream(make, log, dense):
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        once = pa.ipc.open_stream(as_stream(log))
        for source in (once, connection.from_df(log), pl.from_pandas(log), log):
            assert scores(make(source, weight="net")) == dense(log, "net")


def test_a_stream_that_fails_or_is_no_table(log):
    def batches():
        yield from pa.table(log).to_batches()
        raise ValueError("the feed broke")

    broken = pa.RecordBatchReader.from_batches(pa.table(log).schema, batches())
    for source, cause in ((broken, "the feed broke"), (pa.chunked_array([[1]]), "ChunkedArray")):
        with pytest.raises(dhcent.InputError, match=cause):
            dhcent.read(source)


@pytest.mark.sweep(4)
@pytest.mark.parametrize("kind", BINARY)
def test_arrow_s_files(kind, write, read, rank, by_period, log, dense, monthly, monkeypatch):
    monkeypatch.setattr("dhcent.readers.formats.arrow_files.PIECE_ROWS", 100)
    path = write("log", BINARY[kind](log[log.columns[::-1]] if kind == "orc" else log))
    assert rank(path, "--weight-column", "net") == (dense(log, "net"), "")
    assert by_period(path, "--time-column", "time", "--by", "month") == monthly
    gap = log.assign(item=log["item"].mask(log.index == 233))
    found = read(write("gap", BINARY[kind](gap)))
    assert found.first_skipped.endswith("gap, row 234")
    assert (len(found.plan.pieces) > 1) == (kind in ("feather", "orc"))


@pytest.mark.parametrize("kind", BINARY)
def test_a_truncated_arrow_file_is_refused(kind, write, refusal, log):
    assert "truncated or corrupt" in refusal(write("log", BINARY[kind](log)[:-30]))


def test_lists_and_labels_in_feather(tmp_path):
    pd.DataFrame({"items": [[1, 2], [2, 3]]}).to_feather(tmp_path / "a.feather")
    pd.DataFrame({"label": ["x", "y", "z"], "id": [1, 2, 3]}).to_feather(tmp_path / "b.feather")
    graph = dhcent.read(tmp_path / "a.feather", node_labels=tmp_path / "b.feather")
    assert dict(zip(graph.nodes["node"], graph.nodes["label"], strict=True)) == {
        1: "x",
        2: "y",
        3: "z",
    }
    assert graph.num_hyperedges == 2


def test_text_may_start_as_orc_does(write, read):
    assert read(write("a.txt", "ORC\tELF\nORC\n"), format="baskets").baskets["1"] == {"ORC", "ELF"}


def test_a_sync_follows_a_stream_that_it_can_read_only_once(pipe, log, dense, tmp_path):
    for rows in (log[:150], log, log[100:]):
        pipe(rows.to_csv(index=False).encode())
        graph = dhcent.read("-", store=tmp_path / "store", sync=True, weight="net")
        assert scores(graph) == dense(rows, "net")


@pytest.mark.slow
def test_a_bucket_holds_arrow_s_files_or_a_query_s_copy(s3, log, dense, tmp_path):
    bucket, options = s3
    for kind in ("feather", "orc", "stream"):
        s3fs.S3FileSystem(**options).pipe(f"{bucket}/{kind}", BINARY[kind](log))
        assert scores(dhcent.read(f"{bucket}/{kind}", storage_options=options)) == dense(log)
    log.to_parquet(tmp_path / "log.parquet")
    query = f"FROM '{tmp_path}/log.parquet'"
    graph = dhcent.read(query=query, scratch=f"{bucket}/scratch", storage_options=options)
    assert scores(graph) == dense(log)
