"""A shop's export as tills write it: a CSV of eight columns, with each invoice's rows together."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

INVOICE, STOCK_CODE = "InvoiceNo", "StockCode"
HEADER = f"{INVOICE},{STOCK_CODE},Description,Quantity,InvoiceDate,UnitPrice,CustomerID,Country\n"

_PRODUCTS = 50_000
_MEAN_ROWS = 10  # of an invoice
_ROWS_AT_ONCE = 10**6
_COUNTRIES = ("United Kingdom", "Germany", "France", "Ireland", "Spain", "Netherlands")
_WORDS = (
    ("RED", "WHITE", "PINK", "BLUE", "VINTAGE", "SMALL", "LARGE", "RETRO", "WOODEN", "GLASS"),
    ("HEART", "STAR", "SPOTTY", "FLORAL", "GARDEN", "PARTY", "KITCHEN", "WINTER", "PAISLEY"),
    ("LANTERN", "TEA CUP", "LUNCH BAG", "CAKE STAND", "DOORMAT", "CANDLE HOLDER", "BUNTING"),
)


def _catalogue(random: np.random.Generator) -> pa.Table:
    """The most popular first. A fifth of the descriptions hold a comma, and 1% a quote mark."""
    codes, descriptions = [], []
    for rank, number in enumerate(10_000 + random.permutation(_PRODUCTS)):
        codes.append(f"{number}{random.choice(['', '', 'A', 'B', 'C'])}")
        text = " ".join(random.choice(words) for words in _WORDS)
        text += ", SET OF 6" * (rank % 5 == 3) + ' 12"' * (rank % 100 == 21)
        needs_quotes = "," in text or '"' in text
        descriptions.append('"{}"'.format(text.replace('"', '""')) if needs_quotes else text)
    prices = [f"{price:.2f}" for price in random.lognormal(1, 0.8, _PRODUCTS)]
    return pa.table({"code": codes, "description": descriptions, "price": prices})


def write_till(path: str, rows: int) -> dict[str, Any]:
    random = np.random.default_rng(0)
    catalogue, invoices = _catalogue(random), 0
    with open(path, "wb") as file:
        file.write(HEADER.encode())
        for done in range(0, rows, _ROWS_AT_ONCE):
            count = min(_ROWS_AT_ONCE, rows - done)
            owners = np.cumsum(random.random(count) < 1 / _MEAN_ROWS)
            numbers = invoices + np.arange(owners[-1] + 1)
            invoices += len(numbers)
            ranks = ((2 * _PRODUCTS + 1) ** random.random(count) - 1) / 2
            products = catalogue.take(ranks.astype(np.int64))
            cells = [
                _joined("INV", _text(1_000_000 + numbers), "").take(owners),
                products["code"],
                products["description"],
                _text(random.geometric(0.3, count)),
                _text(np.datetime64("2024-01-01T08:00:00") + 15 * numbers).take(owners),
                products["price"],
                _text(random.integers(12_000, 99_000, len(numbers))).take(owners),
                pa.array(_COUNTRIES).take(random.geometric(0.8, len(numbers)) % 6).take(owners),
            ]
            lines = _joined(_joined(*cells, ","), "\n", "").combine_chunks()
            file.write(lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()])
    return {}


def _text(values: np.ndarray) -> pa.Array:
    return pa.array(values).cast(pa.string())


def _joined(*parts_and_separator: Any) -> Any:
    return pc.binary_join_element_wise(*parts_and_separator)
