"""From rows to a store, in three rounds of Dask tasks that pass their data through files.

``partition`` deals the rows into buckets by basket, ``group`` turns each bucket into sets and
deals those by content, and ``merge`` makes one block of each bucket of sets. ``arrange`` may
come before that last step. ``rounds`` runs them, and ``build`` writes the rest of a new store.

A task writes only its own files, the same every time, so Dask may repeat it after any failure.
"""
