"""Delta tables, against the protocol and against the library's own scan."""

import datetime
import string
import uuid
from decimal import Decimal

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from dhcent.errors import InputError
from dhcent.readers.files.delta import VECTOR_BYTES_LIMIT, delta_files
from dhcent.readers.files.lake_table import referenced_by
from dhcent.storage.location import Location
from tests.readers.files.lakes import (
    add,
    basket,
    baskets_of,
    bitmaps_of,
    commit,
    deletion_vector,
    field,
    table_of,
)

LOG = field("order", "long"), field("item", "string")
VECTORS = ["deletionVectors"]


def with_id(name, kind, id):
    return pa.field(name, kind, metadata={"PARQUET:field_id": str(id)})


def z85(data):
    digits = string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"
    words = (int.from_bytes(data[at : at + 4].ljust(4, b"\0")) for at in range(0, len(data), 4))
    return "".join(digits[word // 85**place % 85] for word in words for place in (4, 3, 2, 1, 0))


def test_columns_mapped_by_id(read, tmp_path):
    fields = field("order", "long", 1, "order"), field("item", "string", 2, "item")
    schema = pa.schema(
        [with_id("item", "string", 3), with_id("sku", "string", 2), with_id("no", "int64", 1)]
    )
    old = pa.table([["dropped"] * 2, ["a", "b"], [1, 1]], schema)
    commit(tmp_path, 0, *table_of(*fields, mapping="id"), add(tmp_path, "old.parquet", old))
    assert read(tmp_path).baskets == {"1": {"a", "b"}}
    commit(tmp_path, 1, add(tmp_path, "bare.parquet", basket(2, "c")))
    with pytest.raises(InputError, match=r"bare\.parquet: .* no field ids"):
        read(tmp_path)


@pytest.mark.parametrize("mapping", ["id", "name"])
def test_mapped_columns_within_a_list(read, tmp_path, mapping):
    line = {
        "type": "struct",
        "fields": [field("qty", "long", 3, "c"), field("sku", "string", 4, "d")],
    }
    lines = {"type": "array", "elementType": line, "containsNull": True}
    stored = pa.struct([with_id("d", "string", 4), with_id("c", "int64", 3)])
    schema = pa.schema([with_id("a", "int64", 1), with_id("b", pa.list_(stored), 2)])
    rows = pa.table([[1, 2, 3], [[("x", 1), None, ("y", 1)], None, [("z", 1)]]], schema)
    fields = field("order", "long", 1, "a"), field("lines", lines, 2, "b")
    commit(tmp_path, 0, *table_of(*fields, mapping=mapping), add(tmp_path, "a.parquet", rows))
    assert read(tmp_path).baskets == {"1": {"x", "y"}, "3": {"z"}}


def test_partition_columns_that_swapped_names(read, tmp_path):
    names = {"order": "order", "item": "item", "shop": "till", "till": "shop"}
    fields = [field(n, "string", at + 1, stored) for at, (n, stored) in enumerate(names.items())]
    file = add(tmp_path, "a.parquet", basket("1", "a"), partitionValues={"till": "x", "shop": "y"})
    commit(tmp_path, 0, *table_of(*fields, mapping="name", keys=["shop", "till"]), file)
    assert read(tmp_path, edge_column="shop").baskets == {"x": {"a"}}


@pytest.mark.parametrize(
    ("kind", "old", "new"),
    [
        ("timestamp_ntz", pa.scalar(datetime.date(2024, 3, 1)), datetime.datetime(2024, 3, 1)),
        ("long", pa.scalar(7, pa.int8()), 7),
        ("double", pa.scalar(7, pa.int32()), 7.0),
        ("decimal(12,2)", pa.scalar(7, pa.int32()), Decimal("7.00")),
        ("decimal(12,2)", pa.scalar(Decimal("7.5")), Decimal("7.50")),
    ],
)
def test_a_widened_value_is_the_same_in_old_and_new_files(read, tmp_path, kind, old, new):
    features = ["typeWidening", "timestampNtz", *VECTORS]
    commit(
        tmp_path,
        0,
        *table_of(field("order", kind), LOG[1], features=features),
        add(
            tmp_path, "a.parquet", basket(old, "ax"), deletionVector=deletion_vector(tmp_path, [1])
        ),
        add(tmp_path, "b.parquet", basket(new, "b")),
    )
    assert list(read(tmp_path).baskets.values()) == [{"a", "b"}]


def test_statistics_are_widened_too(read, tmp_path):
    rows = basket(1, "a", price=pa.scalar(0.1, pa.float32()))  # which is just over a tenth
    table = table_of(*LOG, field("price", "double"), features=["typeWidening"])
    commit(tmp_path, 0, *table, add(tmp_path, "a.parquet", rows))
    assert read(tmp_path, where=("price > 0.1",)).baskets == {"1": {"a"}}


def test_int96_is_in_utc(read, tmp_path):
    times = [datetime.datetime(2024, 2, 29, hour) for hour in (22, 23)] + [datetime.datetime.max]
    rows = pa.table({"order": [1, 2, 3], "item": list("abc"), "at": times})
    as_spark = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    table = table_of(*LOG, field("at", "timestamp"))
    commit(tmp_path, 0, *table, add(tmp_path, "a.parquet", rows, as_spark))
    assert set(read(tmp_path, where=("at >= 2024-03-01T00:00+01:00",)).baskets) == {"2", "3"}


@pytest.fixture
def vectors(tmp_path):
    """A deletion vector of each kind, on files of one name."""
    folder, id = tmp_path / "t", uuid.UUID("d2c639aa-8816-431a-aaf6-d3fe2512ff61")
    found = [deletion_vector(folder, [0]), deletion_vector(folder, [1, 2])]
    found += [deletion_vector(folder / "ab", [3], id) | {"pathOrInlineDv": "ab" + z85(id.bytes)}]
    inline = {"storageType": "i", "pathOrInlineDv": z85(bitmaps_of([0, 3])), "cardinality": 2}
    found += [inline | {"sizeInBytes": len(bitmaps_of([0, 3]))}]
    deletion_vector(folder, [0, 1], "obsolete")
    files = [
        add(
            folder,
            f"day={day}/part.parquet",
            basket(day, "abcd"),
            partitionValues={"day": str(day)},
            deletionVector=vector,
        )
        for day, vector in enumerate(found)
    ]
    commit(folder, 0, *table_of(*LOG, field("day", "long"), features=VECTORS, keys=["day"]), *files)
    return folder


LEFT = {"0": set("bcd"), "1": set("ad"), "2": set("abc"), "3": set("bc")}


def test_deletion_vectors_of_every_kind(read, vectors):
    assert read(vectors).baskets == baskets_of(DeltaTable(vectors).scan()) == LEFT


def test_a_damaged_deletion_vector_is_refused(read, vectors):
    path = next(vectors.glob("ab/*.bin"))
    path.write_bytes(path.read_bytes()[:-6] + bytes(6))
    with pytest.raises(InputError, match="a deletion vector of this Delta table cannot be read"):
        read(vectors)


def upload(folder, s3):
    import s3fs

    url, options = s3
    s3fs.S3FileSystem(**options).put(f"{folder}/", f"{url}/t/", recursive=True)
    return Location(f"{url}/t", options)


@pytest.mark.slow
def test_only_the_vectors_in_use_are_fetched(read, vectors, s3, monkeypatch):
    fetched, read_bytes = set(), Location.read_bytes

    def noting(location, *arguments):
        fetched.add(location.name)
        return read_bytes(location, *arguments)

    monkeypatch.setattr(Location, "read_bytes", noting)
    assert read(upload(vectors, s3)).baskets == LEFT
    in_use = {path.name for path in vectors.rglob("*.bin") if "obsolete" not in path.name}
    assert {name for name in fetched if name.endswith(".bin")} == in_use


@pytest.mark.parametrize("prefix", ["", "file:", "file://"])
def test_absolute_paths(read, tmp_path, prefix):
    folder, other = tmp_path / "clone", tmp_path / "an original"
    url = prefix + str(other).replace(" ", "%20")
    vector = deletion_vector(other, [1], "a")
    vector |= {"storageType": "p", "pathOrInlineDv": f"{url}/deletion_vector_a.bin"}
    file = add(other, "a.parquet", basket(1, "abc"), path=f"{url}/a.parquet", deletionVector=vector)
    commit(folder, 0, *table_of(*LOG, features=VECTORS), file)
    assert read(folder).baskets == {"1": {"a", "c"}}


@pytest.mark.parametrize("named", ["file", "vector"])
def test_a_remote_table_cannot_name_a_local_file(read, tmp_path, s3, named):
    folder = tmp_path / "t"
    vector = deletion_vector(tmp_path, [0], "a") | {"storageType": "p"}
    vector["pathOrInlineDv"] = (tmp_path / "deletion_vector_a.bin").as_uri()
    more = (
        {"path": (folder / "a.parquet").as_uri()} if named == "file" else {"deletionVector": vector}
    )
    file = add(folder, "a.parquet", basket(1, "ab"), **more)
    commit(folder, 0, *table_of(*LOG, features=VECTORS), file)
    with pytest.raises(InputError, match="neither on its own storage nor on a server"):
        read(upload(folder, s3))


def test_no_spelling_leads_from_a_server_to_the_disk():
    table = Location("s3://shop/t")
    assert referenced_by(table, "/etc/a").url == "s3://shop/etc/a"
    assert referenced_by(table, "simplecache::file:///a").url.startswith("s3://shop/t/")
    for url in ("file:/a", "FILE:///a", "local:///a", "zip://a::/b.zip", "file://localhost/a"):
        with pytest.raises(InputError, match="neither on its own storage"):
            referenced_by(table, url)


@pytest.mark.parametrize("inner", ["aB1", "data", "2024/03/week one"])
def test_a_glob_at_any_depth(read, tmp_path, s3, inner):
    folder = tmp_path / "t"
    commit(folder, 0, *table_of(*LOG), add(folder, f"{inner}/a.parquet", basket(1, "ax")))
    removal = {"remove": {"path": f"{inner}/a.parquet", "dataChange": True}}
    commit(folder, 1, removal, add(folder, f"{inner}/b.parquet", basket(1, "a")))
    for table in (Location(folder), upload(folder, s3)):
        for tail in (inner, f"{inner}/*.parquet"):
            assert read(table / tail).baskets == {"1": {"a"}}


def test_a_table_in_the_folder_of_another(read, tmp_path):
    write_deltalake(tmp_path / "t", basket(1, "a"))
    write_deltalake(tmp_path / "t/inner", basket(2, "bx"))
    DeltaTable(tmp_path / "t/inner").delete("item = 'x'")
    assert read(tmp_path / "t").baskets == {"1": {"a"}}
    assert read(tmp_path / "t/inner/*.parquet").baskets == {"2": {"b"}}
    both = read(tmp_path / "t", tmp_path / "t/inner")
    assert both.baskets == {"1": {"a"}, "2": {"b"}}


@pytest.mark.parametrize("features", [["unheardOf"], ["catalogManaged", "inCommitTimestamp"]])
def test_features_that_the_library_lacks_are_refused(read, tmp_path, features):
    protocol, metadata = table_of(*LOG, features=features)
    protocol["protocol"]["readerFeatures"] = features[:1]
    metadata["metaData"]["configuration"]["delta.enableInCommitTimestamps"] = "true"
    info = {"commitInfo": {"inCommitTimestamp": 1}}
    commit(tmp_path, 0, info, protocol, metadata, add(tmp_path, "a.parquet", basket(1, "a")))
    with pytest.raises(InputError, match="the log of this Delta table cannot be read"):
        read(tmp_path)


def test_a_vector_takes_no_memory_for_the_rows_that_it_keeps(read, tmp_path):
    far = 2**32 - 1
    vector, stats = deletion_vector(tmp_path, [1, far]), f'{{"numRecords": {far + 2}}}'
    file = add(tmp_path, "a.parquet", basket(1, "abc"), deletionVector=vector, stats=stats)
    commit(tmp_path, 0, *table_of(*LOG, features=VECTORS), file)
    assert read(tmp_path).baskets == {"1": {"a", "c"}}
    is_live = delta_files(Location(tmp_path))[0].live.rows()
    assert is_live(far - 1, far + 2).tolist() == [True, False, True]
    vector["sizeInBytes"] = VECTOR_BYTES_LIMIT + 1
    commit(tmp_path, 0, *table_of(*LOG, features=VECTORS), file)
    with pytest.raises(InputError, match=r"a\.parquet' is over the limit of 26 MB"):
        read(tmp_path)


def test_one_commit_of_the_log_does_not_stand_for_the_table(read, tmp_path):
    for item in "ab":
        write_deltalake(tmp_path, basket(1, item), mode="overwrite")
    with pytest.raises(InputError, match="Give the table's folder"):
        read(tmp_path / f"_delta_log/{0:020}.json")


@pytest.mark.parametrize(
    ("values", "text"), [(pa.array([0.1, 0.7], "float32"), "0.1"), ([b"web", b"till"], "web")]
)
def test_a_partition_is_filtered_as_a_column_is(read, tmp_path, values, text):
    rows = pa.table({"order": [1, 2], "item": ["a", "b"], "way": values})
    for name, keys in {"whole": None, "parted": ["way"]}.items():
        write_deltalake(tmp_path / name, rows, partition_by=keys)
        assert read(tmp_path / name, where=(f"way = {text}",)).baskets == {"1": {"a"}}
        assert read(tmp_path / name, where=(f"way != {text}",)).baskets == {"2": {"b"}}


@pytest.mark.parametrize("notes", [{"userId": 7}, {"timestamp": "today"}, {"readVersion": -1}])
def test_the_notes_on_a_commit_may_hold_anything(read, tmp_path, notes):
    file = add(tmp_path, "a.parquet", basket(1, "a"))
    commit(tmp_path, 0, {"commitInfo": notes}, *table_of(*LOG), file)
    assert read(tmp_path).baskets == baskets_of(DeltaTable(tmp_path).scan())
