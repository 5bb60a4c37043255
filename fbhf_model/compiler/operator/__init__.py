"""Lowers the single-valued operators: splits them into terms, judges them, and compiles them."""

from .lowering import LoweredOperator, lower_operators

__all__ = ["LoweredOperator", "lower_operators"]
