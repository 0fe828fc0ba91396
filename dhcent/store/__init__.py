"""The store: its Parquet files and its manifest."""
