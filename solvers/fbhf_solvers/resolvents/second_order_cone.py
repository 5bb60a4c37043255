"""‖x‖ <= t for each group (t, x). Outside the cone and its polar, the projection is (t + ‖x‖)/2 · (1, x/‖x‖)."""

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Indices, Mask, Vector
from ..runtime.jit import kernel
from .grouped import Grouped, group_norm
from .resolvent import Cone, Derivative


@kernel
def _project(v: Vector, starts: Indices, out: Vector) -> None:
    for k in range(starts.size - 1):
        head = starts[k]
        t, radius = v[head], group_norm(v, head + 1, starts[k + 1])
        if radius <= t:
            height, shrink = t, 1.0
        elif radius <= -t:
            height, shrink = 0.0, 0.0
        else:
            height = 0.5 * (t + radius)
            shrink = height / radius
        out[head] = height
        for i in range(head + 1, starts[k + 1]):
            out[i] = shrink * v[i]


class SecondOrderCones(Grouped, Cone):
    name = "projection on second-order cones"

    def part(self, kept: Mask) -> "SecondOrderCones":
        return SecondOrderCones(self.sizes[kept[self.heads]])

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        _project(v, self.starts, out)

    def axes(self, v: Vector) -> tuple[Vector, sp.csc_array]:
        """Each ‖x‖, and the unit vectors along (1, x/‖x‖) for all groups, then along (1, −x/‖x‖)."""
        tail, head = v.copy(), np.zeros(self.size)
        tail[self.heads] = 0.0
        radius = self.norms(tail)
        head[self.heads] = radius > 0
        tail /= np.maximum(radius, 1e-300)[self.group]
        values = np.concatenate([head + tail, head - tail]) / np.sqrt(2)
        starts = np.concatenate([self.heads, self.starts + self.size])
        shape = (self.size, 2 * self.count)
        return radius, sp.csc_array((values, np.tile(np.arange(self.size), 2), starts), shape=shape)

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        t, (radius, vectors) = v[self.heads], self.axes(v)
        across = np.clip(0.5 + 0.5 * t / np.maximum(radius, 1e-300), 0, 1)
        eigenvalues = np.concatenate([t + radius > 0, t - radius > 0]).astype(float)
        return Derivative(across[self.group], vectors, eigenvalues, np.tile(across, 2))

    def derivative_entries(self) -> int:
        return 2 * self.size
