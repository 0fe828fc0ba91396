import datetime
import uuid
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dhcent.errors import InputError

TYPED = [
    (pa.array([7, None], pa.int8()), "7"),
    (pa.array([2**53 + 1, None]), "9007199254740993"),
    (pa.array([2**64 - 1, None], pa.uint64()), "18446744073709551615"),
    (pa.array([7.0, float("nan")]), "7"),
    (pa.array(["007", ""], pa.large_string()), "007"),
    (pa.array([" a", " "], pa.string_view()), " a"),
    (pa.array(["a", None]).dictionary_encode(), "a"),
    (pa.array([Decimal(10**30), None], pa.decimal128(38, 0)), str(10**30)),
    (pa.array([Decimal("7.00"), None]), "7"),
    (pa.array([Decimal("7.50"), None]), "7.5"),
    (pa.array([datetime.date(2024, 1, 2), None]), "2024-01-02"),
    (pa.array([datetime.datetime(2024, 1, 2, 3), None]), "2024-01-02 03:00:00"),
    (pa.array([b"tea", None]), "tea"),
    (pa.array([b"\xff\x00", None], pa.binary(2)), "0xff00"),
    (pa.array([uuid.UUID(int=5).bytes, None], pa.uuid()), str(uuid.UUID(int=5))),
]


@pytest.fixture
def parquet(tmp_path):
    def save(columns, name="log.parquet", **options):
        pq.write_table(pa.table(columns), tmp_path / name, **options)
        return tmp_path / name

    return save


@pytest.mark.parametrize(("items", "expected"), TYPED, ids=[str(a.type) for a, _ in TYPED])
def test_ids_of_every_type_are_exact(read, parquet, items, expected):
    result = read(parquet({"order": [1, 2], "item": items}))
    assert (result.baskets, result.skipped) == ({"1": {expected}}, 1)
    assert result.first_skipped.endswith("log.parquet, row 2")


@pytest.mark.parametrize(
    "items", [[1.0, 2.0**53], [1.0, 1.5], pa.array([1.0, 2.0**24], pa.float32())]
)
def test_floats_that_are_not_exact_are_refused(read, parquet, items):
    with pytest.raises(InputError, match=r"row 2: .* floating point"):
        read(parquet({"order": [1, 2], "item": items}))


def test_digits_typed_as_text_stay_text(read, parquet):
    (batch,) = read(parquet({"order": ["1"], "item": ["7"]})).batches
    assert batch.node.to_pylist() == ["7"]


def test_row_groups_become_pieces(read, parquet, small_pieces):
    items = [*range(499), None]
    result = read(parquet({"order": range(500), "item": items}, row_group_size=17))
    assert len(result.plan.pieces) == 10
    assert result.baskets == {str(n): {str(n)} for n in range(499)}
    assert result.first_skipped.endswith("row 500")


@pytest.mark.parametrize("kind", [pa.list_, pa.large_list])
def test_a_list_column(read, parquet, kind):
    goods = pa.array([["a", "b"], [], None, [None, "c"]], kind(pa.string()))
    result = read(parquet({"goods": goods, "total": [2, 3, 4, 5]}), weight_column="total")
    assert result.baskets == {"1": {"a", "b"}, "4": {"c"}}
    assert (result.weights, result.skipped) == ({"1": 2, "4": 5}, 3)
    named = read(parquet({"tags": goods, "items": goods, "order_id": list("wxyz")}))
    assert named.baskets == {"w": {"a", "b"}, "z": {"c"}}


def test_a_list_of_records(read, parquet):
    lines = [[{"qty": 1, "sku": "a"}, None, {"qty": 2, "sku": "b"}]]
    result = read(parquet({"order": [5], "lines": lines}))
    assert (result.baskets, result.skipped) == ({"5": {"a", "b"}}, 1)


def test_damage_is_refused(read, parquet):
    path = parquet({"order": range(5000), "item": range(5000)}, write_page_checksum=True)
    data = path.read_bytes()
    for damaged in (data[:-30], data[:2000] + bytes(8) + data[2008:], b""):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="Parquet file is truncated or corrupt"):
            read(path)
