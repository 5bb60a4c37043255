"""How a cone's complementarity s ⟂ λ is smoothed to the central path and linearised:  ds + H dλ = −target."""

from abc import ABC, abstractmethod

import numpy as np

from ...linear.systems import Weights
from ...runtime.arrays import Vector


class Barrier(ABC):
    size: int
    degree: int
    symmetric: bool = True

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
    def weights(self) -> Weights:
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


class Orthant(Barrier):
    def __init__(self, size: int) -> None:
        self.size = self.degree = size

    def centre(self) -> Vector:
        return np.ones(self.size)

    def shortfall(self, v: Vector) -> Vector:
        return -v

    def update(self, s: Vector, lam: Vector) -> None:
        self._s, self._lam = s, lam

    def weights(self) -> Weights:
        return Weights(self._s / self._lam)

    def target(self, mu: float, ds: Vector, dlam: Vector) -> Vector:
        return self._s + (ds * dlam - mu) / self._lam

    def longest(self, ds: Vector, dlam: Vector) -> tuple[float, float]:
        return reach(-(ds / self._s).min(initial=0)), reach(-(dlam / self._lam).min(initial=0))
