"""f(scale u + shift), for a scalar scale."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Indices, Mask, Vector
from ..runtime.errors import ModelError
from .box import Box
from .exponential_cone import ExponentialCones
from .power_cone import PowerCones
from .resolvent import ConicForm, Derivative, Resolvent, checked, unknowns
from .second_order_cone import SecondOrderCones
from .spectral import PsdCone

BARRIER_CONES = (Box, SecondOrderCones, ExponentialCones, PowerCones, PsdCone)


class Shifted(Resolvent):
    def __init__(self, resolvent: Resolvent, shift: Any, scale: float = 1.0) -> None:
        if not 0 < abs(scale) < np.inf:
            raise ModelError(f"An argument cannot be scaled by {scale}.")
        self.inner, self.shift, self.scale = resolvent, checked(shift, "shift", resolvent.size), float(scale)
        self.size, self.name = resolvent.size, resolvent.name
        self.indicator, self.finite, self.curved = resolvent.indicator, resolvent.finite, resolvent.curved

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        self.inner.prox(self.scale * v + self.shift, self.scale**2 * step, out)
        out -= self.shift
        out /= self.scale

    def part(self, kept: Mask) -> "Shifted":
        return Shifted(self.inner.part(kept), self.shift[kept], self.scale)

    def groups(self) -> Indices | None:
        return self.inner.groups()

    def summands(self, u: Vector) -> Vector:
        return self.inner.summands(np.clip(self.scale * u + self.shift, *self.inner.bounds()))

    def derivative(self, v: Vector, step: Vector) -> Derivative | None:
        return self.inner.derivative(self.scale * v + self.shift, self.scale**2 * step)

    def gradient(self, u: Vector) -> Vector:
        return self.scale * self.inner.gradient(self.scale * u + self.shift)

    def stiffness(self, u: Vector) -> Vector:
        return self.scale**2 * self.inner.stiffness(self.scale * u + self.shift)

    def derivative_entries(self) -> int | None:
        return self.inner.derivative_entries()

    def conic(self) -> ConicForm | None:
        form = self.inner.conic()
        if isinstance(self.inner, BARRIER_CONES):
            form = ConicForm.of(np.zeros(self.size), (unknowns(self.size)[0], 0, self.inner))
        if form is None:
            return None
        shift, scales = np.zeros(form.cost.size), np.ones(form.cost.size)
        shift[: self.size], scales[: self.size] = self.shift, self.scale
        matrix, offset = form.matrix @ sp.diags_array(scales), form.offset + form.matrix @ shift
        return ConicForm(
            form.cost * scales,
            sp.csr_array(matrix),
            offset,
            form.cones,
            form.constant + float(form.cost @ shift),
        )

    def bounds(self) -> tuple[Vector, Vector]:
        low, high = ((end - self.shift) / self.scale for end in self.inner.bounds())
        return (low, high) if self.scale > 0 else (high, low)

    def support(self, y: Vector) -> tuple[Vector, float]:
        normal, bound = self.inner.support(y / self.scale)
        return self.scale * normal, bound - float(normal @ self.shift)

    def recession(self, d: Vector) -> tuple[Vector, float]:
        ray, growth = self.inner.recession(self.scale * d)
        return ray / self.scale, growth

    def lengths(self) -> Vector:
        return np.maximum(self.inner.lengths(), np.abs(self.shift)) / abs(self.scale)

    def slopes(self) -> Vector:
        return self.inner.slopes() * abs(self.scale)

    def work(self) -> float:
        return self.inner.work() + 3 * self.size + 3000
