"""Σ weights · (sum of a group's k largest entries). The prox removes clip(v − θ, 0, t), which sums to k t."""

from typing import Any

import numpy as np

from ..runtime.arrays import Indices, Mask, Vector
from ..runtime.jit import kernel
from .box import clip, nonnegative
from .grouped import Gauge
from .resolvent import ConicForm, Derivative, checked, unknowns


@kernel
def _level(v: Vector, start: int, stop: int, cap: float, total: float) -> float:
    """Newton's method on a piecewise linear sum, kept inside a bracket."""
    low, high = np.inf, -np.inf
    for i in range(start, stop):
        low, high = min(low, v[i] - cap), max(high, v[i])
    level = low
    for _ in range(200):
        excess, sloped = -total, 0
        for i in range(start, stop):
            excess += clip(v[i] - level, 0.0, cap)
            sloped += 0 < v[i] - level < cap
        if not abs(excess) > 1e-15 * total:
            break
        low, high = (level, high) if excess > 0 else (low, level)
        trial = level + excess / sloped if sloped else np.inf
        if trial == level:
            break
        level = trial if low < trial < high else 0.5 * (low + high)
        if not low < level < high:
            break
    return level


@kernel
def _prox(v: Vector, step: Vector, starts: Indices, counts: Vector, weights: Vector, out: Vector) -> None:
    for k in range(weights.size):
        cap = weights[k] * step[starts[k]]
        level = _level(v, starts[k], starts[k + 1], cap, counts[k] * cap)
        for i in range(starts[k], starts[k + 1]):
            out[i] = clip(level, v[i] - cap, v[i]) + 0 * v[i]


class SumLargest(Gauge):
    name = "prox of the largest entries"

    def __init__(self, sizes: Any, k: Any, weights: Any) -> None:
        super().__init__(sizes, weights)
        self.k = np.minimum(checked(k, "numbers of entries", self.count, least=1e-300), self.sizes)

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        _prox(v, step, self.starts, self.k, self.weights, out)

    def part(self, kept: Mask) -> "SumLargest":
        return SumLargest(*(values[kept[self.heads]] for values in (self.sizes, self.k, self.weights)))

    def summands(self, u: Vector) -> Vector:
        ranks = np.arange(self.size) - self.heads[self.group]
        shares = np.clip(self.k[self.group] - ranks, 0, 1) * self.slopes()
        return shares * u[np.lexsort((-u, self.group))]

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        u = self(v, step)
        tied = ((v - self.slopes() * step < u) & (u < v) & (self.k < self.sizes)[self.group]).astype(float)
        return self.bent(1 - tied, tied, 1.0, 0.0)

    def conic(self) -> ConicForm:
        # The largest entry alone needs no excesses, and the sum of all entries needs no level.
        whole = (self.k == self.sizes)[self.group]
        parts = np.flatnonzero(self.k < self.sizes)
        rows, several = np.flatnonzero(~whole), np.flatnonzero(~whole & (self.k > 1)[self.group])
        u, level, excess = unknowns(self.size, parts.size, several.size)
        above = self.summing[parts].T @ level + unknowns(self.size)[0][several].T @ excess - u
        cost = np.concatenate([self.slopes() * whole, (self.k * self.weights)[parts], self.slopes()[several]])
        return ConicForm.of(
            cost, (above.tocsr()[rows], 0, nonnegative(rows.size)), (excess, 0, nonnegative(several.size))
        )

    def work(self) -> float:
        return 20.0 * self.size
