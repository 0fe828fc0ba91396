"""Scores under users' ids: ranking, explaining, saving and loading."""
