"""The public face of a series: a saved result for each period, or each value of a column."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import xxhash

from dhcent.api.centrality import Scoring
from dhcent.api.docstrings import with_shared_parameters
from dhcent.api.hypergraph import Hypergraph, slice_of
from dhcent.api.result import Result
from dhcent.errors import (
    InputError,
    StorageError,
    is_strict,
    obeying_strict,
    stop_if_strict,
    warn_of_all,
)
from dhcent.ingest.slices.job import Parts
from dhcent.ingest.slices.selection import name_of_series
from dhcent.messages.diagnostics import Diagnostic, warnings_to_json
from dhcent.messages.hints import folder_named_as_file
from dhcent.messages.plain import plural, printable
from dhcent.models import Model, Number
from dhcent.report.terminal import series_text
from dhcent.results import series
from dhcent.results.record import checked_count
from dhcent.results.saved import is_result, open_result, save_result
from dhcent.runtime.resources import Resources
from dhcent.solve.problem import WeightlessError
from dhcent.storage.commits import claimed
from dhcent.storage.destinations import is_at_rest
from dhcent.storage.kinds import RESULT
from dhcent.storage.location import Location, PathLike, ValuesById
from dhcent.storage.urls import is_postgresql
from dhcent.store.csv_files import wants_csv
from dhcent.store.graph import GraphRecord
from dhcent.store.opening import is_store

_WARNED_OF = 3  # results whose own warnings are repeated


class ResultSeries(Mapping[str, Result]):
    """Saved results by period or value, in order. Each is opened when it is asked for.

    It comes from `dhcent.rank_series` or `dhcent.load_series`, and `dhcent.compare` takes it.

    Parameters
    ----------
    record : object
        What those functions build. It is private, so do not call this constructor.
    """

    def __init__(self, record: series.SeriesRecord) -> None:
        self._record = record

    @property
    def by(self) -> str:
        """The period, such as "month", or the kept column, as the folders' names have it."""
        return self._record.by

    @property
    def converged(self) -> bool:
        """Whether every result converged."""
        return all(saved.run.converged for saved in self._record.runs().values())

    @property
    def warnings(self) -> list[str]:
        """What the run that made it warned of. Each result has its own too."""
        return [each.with_keywords for each in self._record.warnings]

    def summary(self) -> dict[str, Any]:
        """Return what ``dhcent rank --by --json`` prints.

        Returns
        -------
        dict
            ``by``; ``results``, with each one's ``run.json``; ``kept``, the values whose results
            were there already; ``warnings``; and ``diagnostics``, with each warning's ``code``.
        """
        record = self._record
        return {
            "by": record.by,
            "results": {value: saved.to_json() for value, saved in record.runs().items()},
            "kept": list(record.kept),
            **warnings_to_json(record.warnings),
        }

    def to_text(self) -> str:
        """Return the table that ``dhcent rank --by`` prints, with a row for each result.

        Returns
        -------
        str
        """
        return series_text(self.by, self._record.runs(), self._record.kept)

    def __getitem__(self, value: str) -> Result:
        return Result(open_result(self._record.folders[str(value)], self._record.resources))

    def __iter__(self) -> Iterator[str]:
        return iter(self._record.folders)

    def __len__(self) -> int:
        return len(self._record.folders)

    def __repr__(self) -> str:
        return f"<ResultSeries: {plural(len(self), 'result')} by {printable(self.by)}>"


@with_shared_parameters
@obeying_strict
def rank_series(
    hypergraph: Hypergraph,
    by: str,
    path: PathLike,
    model: str | Model | None = None,
    *,
    p: Number | None = None,
    alpha: Number | None = None,
    powers: str | Sequence[Number] | None = None,
    norm: float | str = 1,
    components: str = "all",
    node_weights: ValuesById | None = None,
    method: str = "auto",
    tol: float = 1e-8,
    max_passes: int = 5000,
    certify: bool = True,
    resamples: int | None = 0,
    resample_by: str | None = None,
    seed: int = 0,
    start: Result | PathLike | None = None,
    checkpoint: PathLike | None = None,
    resident: bool | None = None,
    words: str | Sequence[str] | None = None,
    format: str = "parquet",
    top: int = 10,
    overwrite: bool = False,
    memory: int | str | None = None,
    workers: int | None = None,
    scratch: PathLike | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    strict: bool = False,
) -> ResultSeries:
    """Rank each period, or each value of a kept column, and save the results side by side.

    The hypergraph's blocks are read once. A result that is already there for the same baskets
    and options is kept, so the same call resumes a series, or extends it after an append. One
    that does not converge is saved, marked so, and warned of.

    Parameters
    ----------
    hypergraph : Hypergraph
        Read with ``time_column`` or ``keep_columns``. It may be a slice.
    by : str
        "day", "week", "month", "quarter", "year", or a kept column.
    path : path or URL
        The folder to write. Each result goes in one such as ``month=2017-06`` within it.
    format : {"parquet", "csv"}, default "parquet"
        That of the tables.
    top : int, default 10
        How many nodes and hyperedges each ``run.json`` lists.
    overwrite : bool, default False
        Replace the results there that are of other baskets or options.

    Returns
    -------
    ResultSeries

    Raises
    ------
    InputError
        If the hypergraph does not keep what ``by`` needs, or there would be over 10,000 results.
    StorageError
        If the folder holds something else.

    Examples
    --------
    >>> import dhcent
    >>> import pandas as pd
    >>> days = ["2024-05-30"] * 2 + ["2024-06-02"] * 2
    >>> log = pd.DataFrame({"basket": [1, 1, 2, 2], "item": list("abbc"), "day": days})
    >>> h = dhcent.Hypergraph.from_dataframe(log, time_column="day")
    >>> list(dhcent.rank_series(h, "month", "monthly"))
    ['2024-05', '2024-06']
    """
    cutting, given = slice_of(hypergraph), locals()
    scoring = Scoring.of(given, cutting.whole.resources.but(storage_options=storage_options))
    resources, csv, by = scoring.resources, wants_csv(format), str(by)
    folder, key = resources.locate(path), series.folder_key(name_of_series(cutting.whole, by))
    series.check_series_folder(folder, key)
    checked_count(top)
    if node_weights is not None:
        cutting = cutting.with_values(node_weights, None)

    def rank_parts(*, writes: bool) -> series.SeriesRecord:
        folders, kept, weightless, own = {}, [], [], dict[str, Sequence[Diagnostic]]()
        for value, place in series.part_folders(folder, key, parts.values).items():
            graph = parts.graph(value)
            job = _job(graph, scoring, csv, top)
            at_rest = is_at_rest(place, RESULT)  # or an earlier job may yet replace what is kept
            run = series.finished_run(place, job, overwrite=overwrite)
            if run and at_rest and scoring.has_resampled(run):
                kept.append(value)
            else:
                saves = scoring.checkpoint and scoring.checkpoint / f"{place.name}-{job[:16]}"
                try:
                    result = replace(scoring, checkpoint=saves).run(graph)
                except WeightlessError:
                    weightless.append(value)
                    continue
                replaces, run = overwrite or run is not None, result.run
                save = partial(save_result, csv=csv, top=top, job=job, guard=claim.require_current)
                if writes:
                    save(result, place, overwrite=replaces)
            folders[value] = place
            if run.warnings.notable:
                own[value] = run.warnings.notable
        if not folders:
            raise InputError(_no_result_for(weightless))
        ours, source = list(folders.values()), graph.manifest.source
        others = series.clear_others(claim, ours, source, overwrite=overwrite, removes=writes)
        claim.require_current()
        found = [*parts.warnings, *_of_results(key, own)]
        found += [_no_result_for(weightless)] if weightless else []
        found += filter(None, [others, folder_named_as_file(folder.name, format)])
        return series.SeriesRecord(key, folders, resources, kept, found)

    of_input = cutting.whole.manifest.warnings
    stop_if_strict(of_input)
    with claimed(folder) as claim, closing(Parts(cutting, by, resources)) as parts:
        if is_strict():  # the results are saved one by one, and the last may be the one that warns
            stop_if_strict(parts.warnings or rank_parts(writes=False).warnings)
        record = rank_parts(writes=True)
    warn_of_all(record.warnings)
    return ResultSeries(replace(record, warnings=[*of_input, *record.warnings]))


@with_shared_parameters
def load_series(
    path: PathLike, *, storage_options: Mapping[str, Any] | None = None
) -> ResultSeries:
    """Open the results that `dhcent.rank_series` or ``dhcent rank --by`` wrote.

    Parameters
    ----------
    path : path or URL
        The folder that holds them.

    Returns
    -------
    ResultSeries

    Raises
    ------
    StorageError
        If it holds none.
    """
    resources = Resources(storage_options=storage_options).for_places([path])
    folder = resources.locate(path)
    if (found := series.saved_parts(folder)) is None:
        raise StorageError(
            "not-a-series",
            "{place} holds no results such as month=2024-03. Check the path.",
            place=folder,
        )
    return ResultSeries(series.SeriesRecord(*found, resources))


@with_shared_parameters
def folder_kind(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> str | None:
    """Tell what dhcent wrote at a path.

    Parameters
    ----------
    path : path or URL
        Any path. It need not exist.

    Returns
    -------
    {"store", "result", "series"} or None
        For `dhcent.open_store`, `dhcent.load_result` and `dhcent.load_series`.
    """
    if path == "-" or is_postgresql(path):
        return None
    folder = Location(path, storage_options)
    if folder.protocol == "http":
        return "store" if is_store(folder) else None
    if folder.protocol == "iceberg" or folder.is_in_archive or not folder.is_folder():
        return None
    if is_result(folder):
        return "result"
    if is_store(folder):
        return "store"
    return "series" if series.saved_parts(folder) else None


def series_record(results: ResultSeries) -> series.SeriesRecord:
    return results._record


def _job(graph: GraphRecord, scoring: Scoring, csv: bool, top: int) -> str:
    """Return a hash that is equal for runs that would save the same result.

    Series store it, so its parts and their order must not change.
    """
    labels = graph.nodes.labels
    parts = [scoring.identity(graph), csv, top, labels and labels.to_pylist()]
    parts += graph.manifest.text_edges, dict(graph.manifest.key_columns) or None
    parts += ([key, values.to_pylist()] for key, values in graph.nodes.attributes.items())
    return xxhash.xxh3_128_hexdigest(json.dumps([*parts, str(graph.nodes.ids.type)]).encode())


def _of_results(key: str, own: Mapping[str, Sequence[Diagnostic]]) -> Iterator[Diagnostic]:
    """Repeat the warnings of the first few results, under their own codes, and count the rest."""
    for value in list(own)[:_WARNED_OF]:
        for each in own[value]:
            yield Diagnostic(
                each.code, "In {place!q}: {warning}", place=f"{key}={value}", warning=each
            )
    if (others := len(own) - _WARNED_OF) > 0:
        yield Diagnostic(
            "more-results-warned",
            "Warnings for {count:#more result} are in each one's run.json.",
            count=others,
        )


def _no_result_for(values: Sequence[str]) -> Diagnostic:
    return Diagnostic(
        "no-positive-weight",
        "There is no result for {values!l:5}, where every basket or every node has weight 0. "
        "Check the weights.",
        values=values,
    )
