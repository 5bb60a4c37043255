"""Second-order cones under Nesterov and Todd's scaling W, with W λ = W⁻¹ s and H = W²."""

import numpy as np

from ...linear.systems import Weights
from ...resolvents import SecondOrderCones
from ...runtime.arrays import Indices, Vector
from .barrier import Barrier, reach


class SecondOrderBarrier(Barrier):
    def __init__(self, sizes: Indices) -> None:
        self._cones = cones = SecondOrderCones(sizes)
        self.size, self.degree, self._heads, self._cone = cones.size, cones.count, cones.heads, cones.group
        self._tail = np.ones(self.size)
        self._tail[self._heads] = 0.0

    def _tail_dot(self, a: Vector, b: Vector) -> Vector:
        return np.add.reduceat(a * b * self._tail, self._heads)

    def _join(self, head: Vector, tail: Vector) -> Vector:
        tail[self._heads] = head
        return tail

    def _radius(self, v: Vector) -> Vector:
        """The square root of t² − ‖x‖²."""
        tail = np.sqrt(self._tail_dot(v, v))
        return np.sqrt((v[self._heads] - tail) * (v[self._heads] + tail))

    def _boost(self, w: Vector, v: Vector, sign: float) -> Vector:
        """The hyperbolic rotation that takes e to w (sign 1), or its inverse (sign −1)."""
        w0, v0, dot = w[self._heads], v[self._heads], self._tail_dot(w, v)
        return self._join(w0 * v0 + sign * dot, v + (sign * v0 + dot / (1 + w0))[self._cone] * w)

    def centre(self) -> Vector:
        return 1 - self._tail

    def shortfall(self, v: Vector) -> Vector:
        return (np.sqrt(self._tail_dot(v, v)) - v[self._heads])[self._cone]

    def update(self, s: Vector, lam: Vector) -> None:
        self._s, self._radii = s, (self._radius(s), self._radius(lam))
        self._units = a, b = s / self._radii[0][self._cone], lam / self._radii[1][self._cone]
        gamma = np.sqrt((1 + np.add.reduceat(a * b, self._heads)) / 2)
        self._w = (a + b * (1 - 2 * self._tail)) / (2 * gamma[self._cone])
        self._eta = np.sqrt(self._radii[0] / self._radii[1])[self._cone]
        self._scaled = self._eta * self._boost(self._w, lam, 1.0)

    def weights(self) -> Weights:
        tail, vectors = self._cones.axes(self._w)
        stretch = (self._w[self._heads] + tail) ** 2
        level = self._eta[self._heads] ** 2
        return Weights(
            self._eta**2, vectors, np.concatenate([level * (stretch - 1), level * (1 / stretch - 1)])
        )

    def target(self, mu: float, ds: Vector, dlam: Vector) -> Vector:
        heads, cone, v = self._heads, self._cone, self._scaled
        a, b = self._boost(self._w, ds, -1.0), self._boost(self._w, dlam, 1.0)
        wanted = self._join(np.add.reduceat(a * b, heads) - mu, a[heads][cone] * b + b[heads][cone] * a)
        head = (v[heads] * wanted[heads] - self._tail_dot(v, wanted)) / (self._radii[0] * self._radii[1])
        quotient = self._join(head, (wanted - head[cone] * v) / v[heads][cone])
        return self._s + self._eta * self._boost(self._w, quotient, 1.0)

    def longest(self, ds: Vector, dlam: Vector) -> tuple[float, float]:
        primal, dual = (
            reach((self.shortfall(self._boost(unit, step, -1.0))[self._heads] / radius).max())
            for unit, radius, step in zip(self._units, self._radii, (ds, dlam))
        )
        return primal, dual
