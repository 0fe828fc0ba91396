"""The record of a hypergraph, its dask array, and what is known of it as a whole."""
