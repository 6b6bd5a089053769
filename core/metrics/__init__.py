"""Scores, with a reference and without."""
