"""Comparing results: names, similarity and binning."""
