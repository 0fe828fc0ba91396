"""Delta and Iceberg tables, against what their own libraries read."""

import json
import shutil
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog

import dhcent
from dhcent.errors import InputError
from dhcent.storage.location import Location
from tests.readers.files.lakes import baskets_of, commit, deletion_vector, folder_of

ROWS = pa.table(
    {
        "order": [n // 3 for n in range(90)],
        "item": [f"i{n * 7 % 11}" for n in range(90)],
        "shop": [["a b/c", "100%", None][n // 30] for n in range(90)],
    }
)


@pytest.fixture
def delta(tmp_path):
    write_deltalake(tmp_path / "t", ROWS, partition_by=["shop"])
    DeltaTable(tmp_path / "t").delete("item = 'i3'")
    return tmp_path / "t"


@pytest.fixture
def iceberg(tmp_path):
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/c.db", warehouse=tmp_path.as_uri())
    catalog.create_namespace("n")
    table = catalog.create_table("n.t", ROWS.schema)
    for start in (0, 45):
        table.append(ROWS.slice(start, 45))
    table.delete("item = 'i3'")
    yield table
    catalog.close()


def test_delta_however_it_is_named(read, delta, tmp_path):
    live = baskets_of(DeltaTable(delta).scan())
    assert live != baskets_of(ROWS)
    (tmp_path / "link").symlink_to(delta)
    for sources in ([delta], [delta / "*/*.parquet"], [*delta.iterdir()], [tmp_path / "link"]):
        result = read(*sources)
        assert (result.baskets, result.warnings, len(result.plan.pieces)) == (live, "", 3)
    first = {edge: items for edge, items in live.items() if int(edge) < 10}
    assert read(next(delta.glob("shop=a*"))).baskets == first
    assert read(delta, where=("shop = a b/c",)).baskets == first
    assert read(delta, edge_column="shop,order").skipped == 28


def test_a_file_that_delta_has_dropped(read, delta):
    live = {Path(uri).name for uri in DeltaTable(delta).file_uris()}
    dropped = next(path for path in delta.glob("*/*.parquet") if path.name not in live)
    with pytest.raises(InputError, match=r"Delta table .* none of its current rows"):
        read(dropped)


@pytest.fixture
def databricks(tmp_path):
    """A table with renamed columns and a deletion vector, which the library does not write."""
    folder, names = tmp_path / "d", ["order", "item", "shop"]
    fields = [
        {
            "name": name,
            "type": "long" if name == "order" else "string",
            "nullable": True,
            "metadata": {
                "delta.columnMapping.id": at + 1,
                "delta.columnMapping.physicalName": f"col-{at}",
            },
        }
        for at, name in enumerate(names)
    ]
    features = ["columnMapping", "deletionVectors"]
    (folder / "xY").mkdir(parents=True)
    stored = ROWS.drop_columns("shop").rename_columns(["col-0", "col-1"])
    pq.write_table(stored, folder / "xY/a b.parquet", row_group_size=17)
    commit(
        folder,
        0,
        {
            "protocol": {"minReaderVersion": 3, "minWriterVersion": 7}
            | {"readerFeatures": features, "writerFeatures": features}
        },
        {
            "metaData": {
                "id": "1",
                "format": {"provider": "parquet", "options": {}},
                "schemaString": json.dumps({"type": "struct", "fields": fields}),
                "partitionColumns": ["shop"],
                "configuration": {
                    "delta.columnMapping.mode": "name",
                    "delta.columnMapping.maxColumnId": "3",
                },
            }
        },
        {
            "add": {
                "path": "xY/a%20b.parquet",
                "partitionValues": {"col-2": "north"},
                "size": (folder / "xY/a b.parquet").stat().st_size,
                "modificationTime": 0,
                "dataChange": True,
                "stats": '{"numRecords": 90}',
                "deletionVector": deletion_vector(folder, [0, 16, 17, 55, 56, 70]),
            }
        },
    )
    return folder


def test_deletion_vectors_and_renamed_columns(read, databricks, small_pieces):
    live = baskets_of(ROWS.take([n for n in range(90) if n not in (0, 16, 17, 55, 56, 70)]))
    assert baskets_of(DeltaTable(databricks).scan()) == live
    for source in (databricks, databricks / "xY", databricks / "xY/a b.parquet"):
        result = read(source, where=("shop = north",))
        assert (result.baskets, len(result.plan.pieces)) == (live, 2)


def test_iceberg_however_it_is_named(read, iceberg, tmp_path):
    live, folder = baskets_of(iceberg.scan().to_arrow()), folder_of(iceberg)
    assert live != baskets_of(ROWS)
    for source in (folder, folder / "data", folder / "data/*.parquet", iceberg.metadata_location):
        result = read(source)
        assert (result.baskets, result.warnings, len(result.plan.pieces)) == (live, "", 2)
    earlier = sorted((folder / "metadata").glob("*.metadata.json"))[2]
    assert read(earlier).baskets == baskets_of(ROWS)
    assert read(shutil.move(folder, tmp_path / "moved")).baskets == live


def test_a_store_follows_an_iceberg_table_until_it_deletes(iceberg, tmp_path):
    folder, store = folder_of(iceberg), tmp_path / "shop.dhc"
    rows = dhcent.read(folder, store=store).info()["rows"]
    iceberg.append(ROWS.slice(0, 2))
    assert dhcent.read(folder, store=store, append=True).info()["rows"] == rows + 2
    iceberg.delete("item = 'i4'")
    with pytest.raises(dhcent.InputError, match="Iceberg table has since deleted or rewritten"):
        dhcent.read(iceberg.metadata_location, store=store, append=True)


def test_iceberg_data_in_a_folder_of_another_name(read, iceberg, tmp_path):
    for name, path in (("near", f"{tmp_path}/n/near/files"), ("far", f"{tmp_path}/elsewhere")):
        properties = {"write.data.path": f"file://{path}"}
        table = iceberg.catalog.create_table(f"n.{name}", ROWS.schema, properties=properties)
        table.append(ROWS)
        table.delete("item = 'i3'")
    assert read(tmp_path / "n/near/files").baskets == baskets_of(table.scan().to_arrow())
    assert "Iceberg table" in read(tmp_path / "elsewhere").warnings


def test_delta_in_a_folder_whose_name_looks_escaped(read, delta, tmp_path):
    live = baskets_of(DeltaTable(delta).scan())
    assert read(delta.rename(tmp_path / "a%20b")).baskets == live


def test_iceberg_columns_that_changed(read, iceberg):
    with iceberg.update_schema() as update:
        update.rename_column("item", "old")
        update.rename_column("shop", "receipt_note")
    with iceberg.update_schema() as update:
        update.add_column("item", iceberg.schema().find_type("old"))
    iceberg.append(pa.table({"order": [99], "old": ["x"], "receipt_note": ["y"], "item": ["new"]}))
    table = iceberg.scan().to_arrow()
    assert read(folder_of(iceberg)).baskets == baskets_of(table) == {"99": {"new"}}
    assert read(folder_of(iceberg), node_column="old").baskets == baskets_of(table, node="old")


def test_iceberg_position_deletes(read, iceberg, monkeypatch):
    """pyiceberg cannot write these, so they join its plan of the scan."""
    from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
    from pyiceberg.table import DataScan

    before, tasks = baskets_of(iceberg.scan().to_arrow()), list(iceberg.scan().plan_files())
    path = folder_of(iceberg) / "data/deletes.parquet"
    paths = [tasks[0].file.file_path] * 2 + [tasks[1].file.file_path]
    pq.write_table(pa.table({"file_path": paths, "pos": [0, 7, 30]}), path)
    for task in tasks:
        kind = {"content": DataFileContent.POSITION_DELETES, "file_format": FileFormat.PARQUET}
        task.delete_files = {DataFile.from_args(file_path=path.as_uri(), **kind)}
    monkeypatch.setattr(DataScan, "plan_files", lambda _: tasks)
    assert read(folder_of(iceberg)).baskets == baskets_of(iceberg.scan().to_arrow()) != before


def test_two_states_of_an_iceberg_table_need_a_choice(read, iceberg):
    newest = Path(iceberg.metadata_location.removeprefix("file://"))
    shutil.copy(newest, newest.with_name(f"{newest.name[:5]}-rival.metadata.json"))
    with pytest.raises(InputError, match="give that file as the input"):
        read(folder_of(iceberg))


@pytest.mark.slow
def test_tables_on_s3(read, s3, delta, databricks, iceberg):
    import s3fs

    url, options = s3
    DeltaTable(delta).create_checkpoint()
    DeltaTable(delta).delete("item = 'i4'")
    for name, folder in {"a": delta, "b": databricks, "c": folder_of(iceberg)}.items():
        s3fs.S3FileSystem(**options).put(f"{folder}/", f"{url}/{name}/", recursive=True)
        for tail in ("", "/*/*.parquet"):
            assert read(Location(f"{url}/{name}{tail}", options)).baskets == read(folder).baskets


def test_without_the_extras(read, delta, iceberg, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    monkeypatch.setitem(sys.modules, "pyiceberg.table", None)
    for source, extra in (
        (delta / "*/*.parquet", "delta"),
        (folder_of(iceberg) / "data", "iceberg"),
    ):
        with pytest.raises(InputError, match=f"deleted rows.* '{extra}' extra"):
            read(source)


def test_hudi_is_refused(read, tmp_path):
    (tmp_path / ".hoodie").mkdir()
    pq.write_table(ROWS, tmp_path / "a.parquet")
    with pytest.raises(InputError, match="Hudi"):
        read(tmp_path)
