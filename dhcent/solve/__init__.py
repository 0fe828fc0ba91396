"""The solver: one operator (a pass, on Dask), one loop, and methods that see only the operator."""
