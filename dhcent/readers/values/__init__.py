"""Weights and labels that come beside the input."""
