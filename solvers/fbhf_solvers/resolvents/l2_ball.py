"""‖u‖₂ <= radius in each group. The projection rescales."""

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Indices, Vector
from ..runtime.jit import kernel
from .grouped import Ball, group_norm
from .resolvent import ConicForm, Derivative, unknowns
from .second_order_cone import SecondOrderCones


@kernel
def _project(v: Vector, starts: Indices, radii: Vector, out: Vector) -> None:
    for k in range(radii.size):
        length = group_norm(v, starts[k], starts[k + 1])
        shrink = 1.0 if length <= radii[k] else radii[k] / length
        for i in range(starts[k], starts[k + 1]):
            out[i] = shrink * v[i]


class L2Ball(Ball):
    name = "projection on a Euclidean ball"

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        _project(v, self.starts, self.radii, out)

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        shrink = np.minimum(self.radii / np.maximum(self.norms(v), 1e-300), 1.0)
        return self.bent(shrink[self.group], v * (shrink < 1)[self.group], 0.0, shrink)

    def conic(self) -> ConicForm:
        order = self.headed_order()
        rows = sp.vstack([sp.csr_array((self.count, self.size)), unknowns(self.size)[0]], format="csr")
        offset = np.concatenate([self.radii, np.zeros(self.size)])
        return ConicForm.of(
            np.zeros(self.size), (rows[order], offset[order], SecondOrderCones(self.sizes + 1))
        )

    def support(self, y: Vector) -> tuple[Vector, float]:
        return y, float(self.radii @ self.norms(y))
