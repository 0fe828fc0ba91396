"""Giving columns their meaning: baskets, items and weights."""
