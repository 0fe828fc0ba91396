"""Listing the input's files, and opening them."""
