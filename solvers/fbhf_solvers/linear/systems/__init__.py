"""Every linear solve in the backend."""

from .krylov import NewtonSystem
from .planning import planning_seconds
from .saddle import SaddleSystem, is_positive_definite
from .small import SmallSystem
from .weights import Cost, Weights

__all__ = [
    "Cost",
    "NewtonSystem",
    "SaddleSystem",
    "SmallSystem",
    "Weights",
    "is_positive_definite",
    "planning_seconds",
]
