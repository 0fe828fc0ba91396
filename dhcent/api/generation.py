"""Generating a log to try."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dhcent.api.docstrings import with_shared_parameters
from dhcent.api.options import resources_from
from dhcent.ingest.synthetic import write_log
from dhcent.storage.location import PathLike
from dhcent.store.csv_files import wants_csv


@with_shared_parameters
def generate(
    path: PathLike,
    *,
    rows: int,
    items: int,
    basket_size: float = 8,
    seed: int = 0,
    text_ids: bool = False,
    format: str = "parquet",
    overwrite: bool = False,
    memory: int | str | None = None,
    workers: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> None:
    """Write a synthetic transaction log, with the columns ``basket_id`` and ``item_id``.

    Parameters
    ----------
    path : path or URL
        The folder to write. It gets a file for each million rows, and each basket is spread over
        the files.
    rows : int
        The number of rows.
    items : int
        The number of items to draw from. An item's popularity falls as 1 / rank.
    basket_size : float, default 8
        The mean of the baskets' sizes, which are geometric.
    seed : int, default 0
        The same seed gives the same log.
    text_ids : bool, default False
        Write ids such as ``item-000000007``, in place of integers.
    format : {"parquet", "csv"}, default "parquet"
        That of the files.

    Examples
    --------
    >>> import dhcent
    >>> dhcent.generate("log", rows=1000, items=20)
    >>> dhcent.read("log").num_nodes
    20
    """
    resources = resources_from(locals())
    recipe = {
        "rows": rows,
        "items": items,
        "basket_size": basket_size,
        "seed": seed,
        "text_ids": text_ids,
    }
    write_log(resources.locate(path), recipe, resources, csv=wants_csv(format), overwrite=overwrite)
