"""What each way of solving a square system offers."""

from abc import ABC, abstractmethod

import numpy as np

from ...runtime.arrays import Mask, Vector

_WIDEST_SCALE = 1e6  # a row that is smaller still holds only rounding errors


class SquareSystem(ABC):
    """A square matrix H, whose rows and columns have sizes near 1. A solve gives None if it fails."""

    seconds = 0.0
    """An estimate of the time spent so far, planning included."""
    factorisations = 0

    @abstractmethod
    def solve(self, b: Vector) -> Vector | None:
        """H⁻¹ b"""

    @abstractmethod
    def solve_transposed(self, b: Vector) -> Vector | None:
        """H⁻ᵀ b"""

    @abstractmethod
    def damped(self, b: Vector, damping: float, free: Mask) -> Vector | None:
        """The d, zero outside `free`, that minimises ‖Hd − b‖² + damping² ‖d‖²."""

    @abstractmethod
    def apply_transposed(self, b: Vector) -> Vector:
        """Hᵀ b, or zero if there is no transpose."""


def if_finite(d: Vector) -> Vector | None:
    return d if np.isfinite(d @ d) else None


def finite_part(values: Vector) -> Vector:
    """The values, with zeros for the slopes that are infinite or undefined at the edge of a domain."""
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0.0, neginf=0.0)


def scales_for(peaks: Vector) -> Vector:
    """What makes the largest entry of each row, or column, 1."""
    return 1 / np.where(peaks > 0, np.maximum(peaks, 1 / _WIDEST_SCALE), 1.0)
