"""Every linear solve in the backend."""

from .saddle import SaddleSystem, is_positive_definite
from .weights import Cost, Weights

__all__ = ["Cost", "SaddleSystem", "Weights", "is_positive_definite"]
