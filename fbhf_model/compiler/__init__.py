"""Passes from a model to the problem that the backend solves."""
