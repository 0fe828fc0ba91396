"""Encodings, lines and tokens."""
