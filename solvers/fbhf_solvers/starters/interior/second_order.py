"""Second-order cones under Nesterov and Todd's scaling W, with W λ = W⁻¹ s and H = W².

W is η times the hyperbolic rotation that takes e to a point w. Each kernel is given the cones' starts.
"""

import math

import numpy as np

from ...resolvents import SecondOrderCones
from ...runtime.arrays import Indices, Vector
from ...runtime.jit import kernel
from .barrier import Barrier, Scaling, reach


@kernel
def _tail_dot(a: Vector, b: Vector, head: int, stop: int) -> float:
    total = 0.0
    for i in range(head + 1, stop):
        total += a[i] * b[i]
    return total


@kernel
def _radius(v: Vector, head: int, stop: int) -> float:
    """The square root of t² − ‖x‖²."""
    tail = math.sqrt(_tail_dot(v, v, head, stop))
    return math.sqrt((v[head] - tail) * (v[head] + tail))


@kernel
def _boost(w: Vector, sign: float, v: Vector, head: int, stop: int) -> None:
    """Applies to v the rotation that takes e to w (sign 1), or its inverse (sign −1)."""
    dot = _tail_dot(w, v, head, stop)
    along = sign * v[head] + dot / (1 + w[head])
    v[head] = w[head] * v[head] + sign * dot
    for i in range(head + 1, stop):
        v[i] += along * w[i]


@kernel
def _scale(
    starts: Indices, s: Vector, lam: Vector, w: Vector, eta: Vector, scaled: Vector, products: Vector
) -> None:
    """Sets w, η and the products of the radii, and turns `scaled` from λ into W λ."""
    for k in range(starts.size - 1):
        head, stop = starts[k], starts[k + 1]
        primal, dual = _radius(s, head, stop), _radius(lam, head, stop)
        products[k] = primal * dual
        gamma = math.sqrt(2 + 2 * (s[head] * lam[head] + _tail_dot(s, lam, head, stop)) / products[k])
        for i in range(head, stop):
            w[i] = (s[i] / primal + (lam[i] if i == head else -lam[i]) / dual) / gamma
            eta[i] = math.sqrt(primal / dual)
            scaled[i] *= eta[i]
        _boost(w, 1.0, scaled, head, stop)


@kernel
def _axes(starts: Indices, w: Vector, eta: Vector, axes: Vector, coefficients: Vector) -> None:
    """H differs from η² only along (1, ±w/‖w‖), in the layout of `SecondOrderCones.axes`."""
    count = starts.size - 1
    for k in range(count):
        head, stop = starts[k], starts[k + 1]
        tail = math.sqrt(_tail_dot(w, w, head, stop))
        for i in range(head, stop):
            axes[i] = ((1.0 if i == head else w[i] / tail) if tail else 0.0) / math.sqrt(2)
            axes[w.size + i] = axes[i] if i == head else -axes[i]
        level, stretch = eta[head] ** 2, (w[head] + tail) ** 2
        coefficients[k], coefficients[count + k] = level * (stretch - 1), level * (1 / stretch - 1)


@kernel
def _correction(
    starts: Indices, w: Vector, v: Vector, products: Vector, mu: float, a: Vector, b: Vector
) -> None:
    """Turns a from ds into W/η times the solution d of v∘d = W⁻¹ ds∘W dλ − μ e. b is dλ, and is overwritten."""
    for k in range(starts.size - 1):
        head, stop = starts[k], starts[k + 1]
        _boost(w, -1.0, a, head, stop)
        _boost(w, 1.0, b, head, stop)
        wanted = a[head] * b[head] + _tail_dot(a, b, head, stop) - mu
        for i in range(head + 1, stop):
            a[i] = a[head] * b[i] + b[head] * a[i]
        a[head] = (v[head] * wanted - _tail_dot(v, a, head, stop)) / products[k]
        for i in range(head + 1, stop):
            a[i] = (a[i] - a[head] * v[i]) / v[head]
        _boost(w, 1.0, a, head, stop)


@kernel
def _closing_rate(starts: Indices, point: Vector, step: Vector) -> float:
    """The largest rate at which a step nears a boundary, once the point is turned to e. Overwrites both."""
    rate = 0.0
    for k in range(starts.size - 1):
        head, stop = starts[k], starts[k + 1]
        radius = _radius(point, head, stop)
        for i in range(head, stop):
            point[i] /= radius
        _boost(point, -1.0, step, head, stop)
        rate = max(rate, (math.sqrt(_tail_dot(step, step, head, stop)) - step[head]) / radius)
    return rate


class SecondOrderBarrier(Barrier):
    def __init__(self, sizes: Indices) -> None:
        self._cones = cones = SecondOrderCones(sizes)
        self.size, self.degree, self._starts = cones.size, cones.count, cones.starts
        self.pattern = cones.axes(np.zeros(self.size))[1]

    def centre(self) -> Vector:
        centre = np.zeros(self.size)
        centre[self._cones.heads] = 1.0
        return centre

    def shortfall(self, v: Vector) -> Vector:
        cones = self._cones
        return (cones.norms(v * (1 - self.centre())) - v[cones.heads])[cones.group]

    def update(self, s: Vector, lam: Vector) -> None:
        self._s, self._lam, self._scaled = s, lam, lam.copy()
        self._w, self._eta, self._products = np.empty(self.size), np.empty(self.size), np.empty(self.degree)
        _scale(self._starts, s, lam, self._w, self._eta, self._scaled, self._products)

    def scaling(self) -> Scaling:
        axes, coefficients = np.empty(2 * self.size), np.empty(2 * self.degree)
        _axes(self._starts, self._w, self._eta, axes, coefficients)
        return Scaling(self._eta**2, axes, coefficients)

    def target(self, mu: float, ds: Vector, dlam: Vector) -> Vector:
        correction = ds.copy()
        _correction(self._starts, self._w, self._scaled, self._products, mu, correction, dlam.copy())
        return self._s + self._eta * correction

    def longest(self, ds: Vector, dlam: Vector) -> tuple[float, float]:
        primal = _closing_rate(self._starts, self._s.copy(), ds.copy())
        return reach(primal), reach(_closing_rate(self._starts, self._lam.copy(), dlam.copy()))
