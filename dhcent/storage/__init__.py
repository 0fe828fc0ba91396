"""Locations, checked I/O, scratch space and atomic publishing."""
