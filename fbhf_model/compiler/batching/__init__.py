"""Rewrites the many small expressions of a model that is written with loops as a few large ones."""
