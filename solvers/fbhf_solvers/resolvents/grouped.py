"""What resolvents share that act on many consecutive groups in one call."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Indices, Mask, Vector
from ..runtime.jit import kernel
from .resolvent import Derivative, Resolvent, checked


@kernel
def group_norm(v: Vector, start: int, stop: int) -> float:
    total = 0.0
    for i in range(start, stop):
        total += v[i] * v[i]
    return np.sqrt(total)


@kernel
def water_level(v: Vector, start: int, stop: int, total: float, absolute: bool) -> float:
    """The θ with Σ max(v − θ, 0) = total, or with |v| for v. Each pass drops entries below the level so far."""
    level, before = -np.inf, stop - start + 1
    while True:
        above, count = 0.0, 0
        for i in range(start, stop):
            entry = abs(v[i]) if absolute else v[i]
            if not entry <= level:
                above, count = above + entry, count + 1
        if count == 0 or count >= before:
            return level
        level, before = (above - total) / count, count


class Grouped(Resolvent):
    def __init__(self, sizes: Any) -> None:
        self.sizes = checked(sizes, "group sizes", least=1).astype(np.intp)
        self.starts = np.concatenate([[0], self.sizes.cumsum()]).astype(np.intp)
        self.size, self.count = int(self.starts[-1]), self.sizes.size
        self.heads = self.starts[:-1]
        self.group = np.repeat(np.arange(self.count), self.sizes)

    def groups(self) -> Indices:
        return self.group

    def derivative_entries(self) -> int:
        return self.size

    def sums(self, values: Vector) -> Vector:
        return np.asarray(np.bincount(self.group, values, self.count), np.float64)

    def largest(self, values: Vector) -> Vector:
        return np.maximum.reduceat(values, self.heads)

    def at_heads(self, values: Vector) -> Vector:
        """Each group's value at its first entry, and 0 at the others."""
        out = np.zeros(self.size)
        out[self.heads] = values
        return out

    def norms(self, values: Vector) -> Vector:
        return np.sqrt(self.sums(values * values))

    @cached_property
    def summing(self) -> sp.csr_array:
        return sp.csr_array(self.columns(np.ones(self.size)).T)

    def columns(self, values: Vector) -> sp.csc_array:
        """One column for each group."""
        return sp.csc_array((values, np.arange(self.size), self.starts), shape=(self.size, self.count))

    def bent(
        self, diagonal: Vector, direction: Vector, eigenvalue: float, replaced: Vector | float
    ) -> Derivative:
        """A derivative that is diagonal but for one direction in each group, which may be zero."""
        unit = direction / np.maximum(self.norms(direction), 1e-300)[self.group]
        return Derivative(
            diagonal, self.columns(unit), np.full(self.count, eigenvalue), np.full(self.count, replaced)
        )

    def headed_order(self) -> Indices:
        """The order that turns (one head for each group, then all entries) into each head before its group."""
        return np.insert(np.arange(self.size) + self.count, self.heads, np.arange(self.count))

    def work(self) -> float:
        return 3.0 * self.size + 6.0 * self.count


class Gauge(Grouped):
    """Σ weights · f(group), with f finite and positively homogeneous."""

    finite = True

    def __init__(self, sizes: Any, weights: Any) -> None:
        super().__init__(sizes)
        self.weights = checked(weights, "weights", self.count, least=0)

    def part(self, kept: Mask) -> "Gauge":
        return type(self)(self.sizes[kept[self.heads]], self.weights[kept[self.heads]])

    def recession(self, d: Vector) -> tuple[Vector, float]:
        return d, self.value(d)

    def slopes(self) -> Vector:
        return self.weights[self.group]


class Ball(Grouped):
    indicator = True

    def __init__(self, sizes: Any, radii: Any) -> None:
        super().__init__(sizes)
        self.radii = checked(radii, "radii", self.count, least=0)

    def part(self, kept: Mask) -> "Ball":
        return type(self)(self.sizes[kept[self.heads]], self.radii[kept[self.heads]])

    def lengths(self) -> Vector:
        return self.radii[self.group]
