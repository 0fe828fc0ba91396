"""Telling formats apart, and a module for each."""
