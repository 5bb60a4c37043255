"""Exponential and power cones, under Dahl and Andersen's scaling and third-order correction.

H is a secant scaling: it maps λ to s, and −∇f(s) to the shadow point s̃ at which −∇f(s̃) = λ.
"""

import math

import numpy as np

from ...resolvents.resolvent import block_columns
from ...runtime.arrays import Vector
from ...runtime.jit import kernel
from .barrier import Barrier, Scaling
from .triple_calculus import Triple, dot, flat_curvature, is_inside, mix, shadow, slopes, third_derivative

_EXPONENTIAL_CENTRE = -0.8278383990656786, 0.8051020015847954, 1.290927709856958
_NEIGHBOURHOOD = 20.0  # times μ⁻¹: the most that the shadows' mean product may be. On the path it is μ⁻¹
_NEARLY_CENTRAL = (
    1e-7  # of μ: nearer the path, rounding spoils the second secant, and the Hessian does as well
)
_FAR_ENOUGH = 2.0  # a boundary beyond this step shortens none
_SHORTEST, _BRACKET = 1e-10, 1.002  # the search for the boundary ends at this step, or within this factor


@kernel
def _at(v: Vector, cone: int) -> Triple:
    return v[3 * cone], v[3 * cone + 1], v[3 * cone + 2]


@kernel
def _put(v: Vector, cone: int, scale: float, value: Triple) -> None:
    v[3 * cone], v[3 * cone + 1], v[3 * cone + 2] = scale * value[0], scale * value[1], scale * value[2]


@kernel
def _cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _times(columns: Vector, cone: int, v: Triple) -> Triple:
    """C Cᵀ v, for the cone's three columns C."""
    a, b, c = _at(columns, 3 * cone), _at(columns, 3 * cone + 1), _at(columns, 3 * cone + 2)
    return mix(1.0, mix(dot(a, v), a, dot(b, v), b), dot(c, v), c)


@kernel
def _scale(
    exponents: Vector, slacks: Vector, prices: Vector, shadows: Vector, inverse: Vector, columns: Vector
) -> None:
    """Sets the shadows, and three columns a cone whose outer products add up to ∇²f⁻¹, and three for H."""
    for k in range(exponents.size):
        p, s, lam = exponents[k], _at(slacks, k), _at(prices, k)
        steep, mild, psi = slopes(p, s)
        lam_shadow, s_shadow, mu = mix(1.0, steep, 1.0, mild), shadow(p, lam), dot(s, lam) / 3
        _put(shadows, k, 1.0, s_shadow)

        # The inverse Hessian is s sᵀ/3 plus the outer products of a conjugate basis of the plane ∇f⊥.
        a, b, c = abs(lam_shadow[0]), abs(lam_shadow[1]), abs(lam_shadow[2])
        least = (1.0, 0.0, 0.0) if a <= min(b, c) else (0.0, 1.0, 0.0) if b <= c else (0.0, 0.0, 1.0)
        first = _cross(lam_shadow, least)
        second, bend = _cross(lam_shadow, first), flat_curvature(p, s, mild, psi, first, first)
        second = mix(1.0, second, -flat_curvature(p, s, mild, psi, first, second) / bend, first)
        _put(inverse, 3 * k, 1 / math.sqrt(3), s)
        _put(inverse, 3 * k + 1, 1 / math.sqrt(bend), first)
        _put(inverse, 3 * k + 2, 1 / math.sqrt(flat_curvature(p, s, mild, psi, second, second)), second)
        for j in range(3 * k, 3 * k + 3):
            _put(columns, j, 1 / math.sqrt(mu), _at(inverse, j))

        # The second secant replaces one direction of that plane, and the one orthogonal to λ stays.
        s_off, first, second = mix(1.0, s, -mu, s_shadow), _at(columns, 3 * k + 1), _at(columns, 3 * k + 2)
        lam_off = mix(1.0, lam, -mu, lam_shadow)
        a, b, off = dot(first, lam_off), dot(second, lam_off), dot(s_off, lam_off)
        if min(off, a * a + b * b) > _NEARLY_CENTRAL * mu:
            _put(columns, 3 * k + 1, 1 / math.sqrt(off), s_off)
            _put(columns, 3 * k + 2, 1 / math.hypot(a, b), mix(b, first, -a, second))


@kernel
def _correct(
    exponents: Vector, s: Vector, inverse: Vector, columns: Vector, ds: Vector, dlam: Vector, target: Vector
) -> None:
    for k in range(exponents.size):
        third = third_derivative(exponents[k], _at(s, k), _at(ds, k), _times(inverse, k, _at(dlam, k)))
        _put(target, k, 1.0, mix(1.0, _at(target, k), -0.5, _times(columns, k, third)))


@kernel
def _farthest(exponents: Vector, s: Vector, lam: Vector) -> float:
    """The largest product of a cone's two shadows."""
    worst = 0.0
    for k in range(exponents.size):
        steep, mild, _ = slopes(exponents[k], _at(s, k))
        product = dot(shadow(exponents[k], _at(lam, k)), mix(1.0, steep, 1.0, mild))
        worst = max(worst, product if product > 0 else math.inf)
    return worst


@kernel
def _reach(exponents: Vector, point: Vector, step: Vector, dual: bool) -> float:
    """The step to the boundary, by bisection in each cone that shortens it."""
    length = _FAR_ENOUGH
    for k in range(exponents.size):
        inside, outside = 0.0, length
        while outside > max(_BRACKET * inside, _SHORTEST):
            if is_inside(exponents[k], mix(1.0, _at(point, k), length, _at(step, k)), dual):
                inside = length
            else:
                outside = length
            length = (inside + outside) / 2
        length = inside
    return length


class TripleBarrier(Barrier):
    """Power cones with these exponents. An exponent of 0 stands for the exponential cone."""

    symmetric = False

    def __init__(self, exponents: Vector) -> None:
        self._exponents = exponents
        self.size = self.degree = 3 * exponents.size
        self.pattern = block_columns(np.zeros((exponents.size, 3, 3)))

    def centre(self) -> Vector:
        p = self._exponents[:, None]
        return np.where(p > 0, np.sqrt(np.hstack([1 + p, 2 - p, 0 * p])), _EXPONENTIAL_CENTRE).ravel()

    def update(self, s: Vector, lam: Vector) -> None:
        self._s, self._lam, self._shadows = s, lam, np.empty(self.size)
        self._inverse, self._columns = np.empty(3 * self.size), np.empty(3 * self.size)
        _scale(self._exponents, s, lam, self._shadows, self._inverse, self._columns)

    def is_central(self, s: Vector, lam: Vector, mu: float) -> bool:
        return mu * _farthest(self._exponents, s, lam) <= 3 * _NEIGHBOURHOOD

    def scaling(self) -> Scaling:
        return Scaling(np.zeros(self.size), self._columns, np.ones(self.size))

    def target(self, mu: float, ds: Vector, dlam: Vector) -> Vector:
        target = self._s - mu * self._shadows
        _correct(self._exponents, self._s, self._inverse, self._columns, ds, dlam, target)
        return target

    def longest(self, ds: Vector, dlam: Vector) -> tuple[float, float]:
        return _reach(self._exponents, self._s, ds, False), _reach(self._exponents, self._lam, dlam, True)
