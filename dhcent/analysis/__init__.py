"""Comparing results: similarity measures, binning for plots, and the report."""
