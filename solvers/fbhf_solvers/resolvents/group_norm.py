"""Σ weights ‖group‖₂. The prox shortens each group by step · weight."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Indices, Vector
from ..runtime.cores import entrywise
from ..runtime.jit import kernel
from .grouped import Gauge, group_norm
from .resolvent import ConicForm, Derivative, unknowns
from .second_order_cone import SecondOrderCones


@kernel
def _shorten(v: Vector, step: Vector, starts: Indices, weights: Vector, out: Vector) -> None:
    for k in range(weights.size):
        length, cut = group_norm(v, starts[k], starts[k + 1]), weights[k] * step[starts[k]]
        kept = 0.0 if length <= cut else 1 - cut / length
        for i in range(starts[k], starts[k + 1]):
            out[i] = kept * v[i]


@entrywise
@kernel
def _project_pairs(v: Vector, radii: Vector, out: Vector) -> None:
    for k in range(radii.size):
        i, j = np.uint64(2 * k), np.uint64(2 * k + 1)
        a, b = v[i], v[j]
        shrink = radii[k] / (np.sqrt(a * a + b * b) + 1e-300)
        shrink = 1.0 if shrink > 1 else shrink
        out[i], out[j] = shrink * a, shrink * b


class GroupNorm(Gauge):
    name = "block soft threshold"

    def __init__(self, sizes: Any, weights: Any) -> None:
        super().__init__(sizes, weights)
        self._pairs = bool((self.sizes == 2).all())

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        _shorten(v, step, self.starts, self.weights, out)

    def dual_prox(self, v: Vector, step: Vector, out: Vector, u: Vector) -> None:
        if self._pairs:
            _project_pairs(v, self.weights, out)
            np.divide(v - out, step, out=u)
        else:
            super().dual_prox(v, step, out, u)

    def dual_step(self, v: Vector, step: Vector, out: Vector, scratch: Vector) -> None:
        if self._pairs:  # planar gradients and friction; a fixed width vectorises
            _project_pairs(v, self.weights, out)
        else:
            super().dual_step(v, step, out, scratch)

    def summands(self, u: Vector) -> Vector:
        return self.at_heads(self.weights * self.norms(u))

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        kept = np.maximum(1 - self.weights * step[self.heads] / np.maximum(self.norms(v), 1e-300), 0.0)
        return self.bent(kept[self.group], v * (kept > 0)[self.group], 1.0, kept)

    def conic(self) -> ConicForm:
        u, lengths = unknowns(self.size, self.count)
        rows = sp.vstack([lengths, u], format="csr")[self.headed_order()]
        cost = np.concatenate([np.zeros(self.size), self.weights])
        return ConicForm.of(cost, (rows, 0, SecondOrderCones(self.sizes + 1)))
