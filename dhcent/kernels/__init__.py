"""Compiled loops: arrays in, arrays out. Serial and GIL-free, so Dask supplies the threads."""
