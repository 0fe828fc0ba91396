"""To and from other hypergraph libraries and formats. None of them is a dependency."""
