"""How a cone's complementarity s ⟂ λ is smoothed to the central path and linearised:  ds + H dλ = −target."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...runtime.arrays import Vector
from ...runtime.jit import kernel


class Scaling(NamedTuple):
    """H = diag(diagonal) + U diag(coefficients) Uᵀ, where U has these `entries` on the barrier's pattern."""

    diagonal: Vector
    entries: Vector
    coefficients: Vector


class Barrier(ABC):
    size: int
    degree: int
    symmetric: bool = True
    pattern: sp.csc_array

    @abstractmethod
    def centre(self) -> Vector:
        """The point e at which s = λ = e is central."""

    def shortfall(self, v: Vector) -> Vector:
        """For each entry, the multiple of e that brings its cone's part of v to the boundary."""
        raise NotImplementedError

    def is_central(self, s: Vector, lam: Vector, mu: float) -> bool:
        """Whether an interior pair is near enough to the path for the next linearisation to be good."""
        return True

    @abstractmethod
    def update(self, s: Vector, lam: Vector) -> None:
        """Linearise at an interior pair."""

    @abstractmethod
    def scaling(self) -> Scaling:
        """H, which maps λ to s."""

    @abstractmethod
    def target(self, mu: float, ds: Vector, dlam: Vector) -> Vector:
        """Aims at the central point `mu`, with a second-order correction for the step (ds, dlam)."""

    @abstractmethod
    def longest(self, ds: Vector, dlam: Vector) -> tuple[float, float]:
        """The steps that reach the boundary, or anything above 1 if 1 does not."""


def reach(rate: float) -> float:
    """The step at which a unit distance closes at this rate."""
    return 1 / rate if rate > 1e-3 else 1e3


@kernel
def _closing_rate(point: Vector, step: Vector) -> float:
    rate = 0.0
    for i in range(point.size):
        rate = max(rate, -step[i] / point[i])
    return rate


class Orthant(Barrier):
    def __init__(self, size: int) -> None:
        self.size = self.degree = size

    def centre(self) -> Vector:
        return np.ones(self.size)

    def shortfall(self, v: Vector) -> Vector:
        return -v

    def update(self, s: Vector, lam: Vector) -> None:
        self._s, self._lam = s, lam

    def scaling(self) -> Scaling:
        return Scaling(self._s / self._lam, np.zeros(0), np.zeros(0))

    def target(self, mu: float, ds: Vector, dlam: Vector) -> Vector:
        return self._s + (ds * dlam - mu) / self._lam

    def longest(self, ds: Vector, dlam: Vector) -> tuple[float, float]:
        return reach(_closing_rate(self._s, ds)), reach(_closing_rate(self._lam, dlam))
