"""Blocks, ids and allocation."""
