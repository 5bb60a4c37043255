"""Seeded random models, each with an independent check of what the product says about it."""

from .families import FAMILIES, family_of, model, run

__all__ = ["FAMILIES", "family_of", "model", "run"]
