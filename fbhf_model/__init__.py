"""Variational inequalities, complementarity problems, games and saddle problems in CVXPY."""

from .errors import ModelError, NotMonotoneError

__all__ = [
    "ModelError",
    "NotMonotoneError",
]
