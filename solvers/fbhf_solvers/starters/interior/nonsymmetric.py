"""Exponential and power cones, whose barrier is f(s) = −log ψ(s) − Σ cᵢ log sᵢ on triples.

H is a secant scaling: it maps λ to s, and −∇f(s) to the shadow point s̃ at which −∇f(s̃) = λ.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import wrightomega

from ...linear.systems import Weights
from ...resolvents.resolvent import block_columns
from ...runtime.arrays import Vector
from .barrier import Barrier

_IMAGINARY = 1e-40
_SHRINK = 0.8
_NEIGHBOURHOOD = 20.0
_NEARLY_CENTRAL = 1e-7
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


def _dot(a: Vector, b: Vector) -> Vector:
    return np.einsum("...i,...i->...", a, b)


def _times(matrices: Vector, v: Vector) -> Vector:
    return np.einsum("kij,kj->ki", matrices, v)


def _cross(a: Vector, b: Vector) -> Vector:
    """np.cross spends ten times as long on checking its arguments."""
    return a[:, _NEXT] * b[:, _LAST] - a[:, _LAST] * b[:, _NEXT]


def _unit(v: Vector) -> Vector:
    return v / np.sqrt(_dot(v, v))[:, None]


class _TripleBarrier(Barrier):
    symmetric = False
    _logs: Vector
    """c"""

    @abstractmethod
    def _psi(self, s: Any) -> tuple[Any, Any, Any]:
        """ψ, its gradient and its Hessian, for real or complex s."""

    @abstractmethod
    def _inside(self, s: Vector) -> bool: ...

    @abstractmethod
    def _inside_dual(self, lam: Vector) -> bool: ...

    @abstractmethod
    def _shadow(self, lam: Vector) -> Vector: ...

    def _pieces(self, s: Any) -> tuple[Any, Any, Any]:
        """∇ψ/ψ, c/s, and the Hessian of f without its rank-one part."""
        psi, gradient, hessian = self._psi(s)
        inverse = 1 / np.where(self._logs > 0, s, 1.0)
        rest = (self._logs * inverse**2)[:, :, None] * np.eye(3) - hessian / psi[:, None, None]
        return gradient / psi[:, None], self._logs * inverse, rest

    def update(self, s: Vector, lam: Vector) -> None:
        self._s, self._lam = s, lam = s.reshape(-1, 3), lam.reshape(-1, 3)
        steep, mild, rest = self._pieces(s)
        lam_shadow, self._s_shadow = steep + mild, self._shadow(lam)

        def curvature(a: Vector, b: Vector) -> Vector:
            # For a and b orthogonal to ∇f, the steep part equals the mild one, which has no cancellation.
            return _dot(mild, a) * _dot(mild, b) + _dot(a, _times(rest, b))

        # The inverse Hessian is s sᵀ/3 plus the outer products of a conjugate basis of the plane ∇f⊥.
        first = _unit(_cross(lam_shadow, np.eye(3)[np.abs(lam_shadow).argmin(axis=1)]))
        second = _cross(_unit(lam_shadow), first)
        first /= np.sqrt(curvature(first, first))[:, None]
        second -= curvature(first, second)[:, None] * first
        second /= np.sqrt(curvature(second, second))[:, None]
        self._inverse = np.stack([s / np.sqrt(3), first, second], axis=1)

        mu = _dot(s, lam)[:, None] / 3
        s_off, lam_off = s - mu * self._s_shadow, lam - mu * lam_shadow
        off = _dot(s_off, lam_off)[:, None]
        axis = _unit(_cross(lam, lam_off))
        secant = np.stack(
            [s / np.sqrt(3 * mu), s_off / np.sqrt(off), axis / np.sqrt(mu * curvature(axis, axis)[:, None])],
            axis=1,
        )
        usable = (off > _NEARLY_CENTRAL * mu)[:, 0] & np.isfinite(secant).all(axis=(1, 2))
        self._columns = np.where(usable[:, None, None], secant, self._inverse / np.sqrt(mu)[:, None])

    def is_central(self, s: Vector, lam: Vector, mu: float) -> bool:
        steep, mild, _ = self._pieces(s.reshape(-1, 3))
        return bool(mu * _dot(self._shadow(lam.reshape(-1, 3)), steep + mild).max() <= 3 * _NEIGHBOURHOOD)

    def weights(self) -> Weights:
        return Weights(np.zeros(self.size), block_columns(self._columns), np.ones(self.size))

    def target(self, mu: float, ds: Vector, dlam: Vector) -> Vector:
        v = _times(self._inverse.mT, _times(self._inverse, dlam.reshape(-1, 3)))
        # The third derivative of f, as a complex-step derivative of the Hessian.
        steep, _, rest = self._pieces(self._s + 1j * _IMAGINARY * ds.reshape(-1, 3))
        third = (steep * _dot(steep, v)[:, None] + _times(rest, v)).imag / _IMAGINARY
        correction = _times(self._columns.mT, _times(self._columns, third))
        return (self._s - mu * self._s_shadow - 0.5 * correction).ravel()

    def longest(self, ds: Vector, dlam: Vector) -> tuple[float, float]:
        return _backtrack(self._inside, self._s, ds), _backtrack(self._inside_dual, self._lam, dlam)


def _backtrack(inside: Callable[[Vector], bool], point: Vector, step: Vector) -> float:
    """Stops well short of the boundary: these scalings are good only near the central path."""
    length = 1 / _SHRINK
    while length > 1e-10 and not inside(point + length * step.reshape(-1, 3)):
        length *= _SHRINK if length < 1 else np.sqrt(np.sqrt(_SHRINK))
    return 0.9 * length


class ExponentialBarrier(_TripleBarrier):
    """ψ = y log(z/y) − x"""

    def __init__(self, count: int) -> None:
        self.size = self.degree = 3 * count
        self._logs = np.tile([0.0, 1.0, 1.0], (count, 1))

    def centre(self) -> Vector:
        return np.tile([-0.8278383990656786, 0.8051020015847954, 1.290927709856958], self.size // 3)

    def _psi(self, s: Any) -> tuple[Any, Any, Any]:
        x, y, z = s.T
        log = np.log(z / y)
        hessian = np.zeros((len(s), 3, 3), dtype=s.dtype)
        hessian[:, 1, 1], hessian[:, 2, 2] = -1 / y, -y / z**2
        hessian[:, 1, 2] = hessian[:, 2, 1] = 1 / z
        return y * log - x, np.stack([-np.ones_like(x), log - 1, y / z], axis=1), hessian

    def _inside(self, s: Vector) -> bool:
        x, y, z = s.T
        return bool(((y > 0) & (y * np.log(z / y) > x)).all())

    def _inside_dual(self, lam: Vector) -> bool:
        a, b, c = lam.T
        return bool(((a < 0) & (1 - b / a + np.log(-c / a) > 0)).all())

    def _shadow(self, lam: Vector) -> Vector:
        a, b, c = lam.T
        y = -1 / (a * (wrightomega(2 - b / a + np.log(-c / a)) - 1))
        z = (1 - a * y) / c
        return np.stack([y * np.log(z / y) + 1 / a, y, z], axis=1)


class PowerBarrier(_TripleBarrier):
    """ψ = x^2p y^2(1−p) − z²"""

    def __init__(self, exponents: Vector) -> None:
        self.size = self.degree = 3 * exponents.size
        self._powers = np.stack([exponents, 1 - exponents], axis=1)
        self._logs = np.column_stack([self._powers[:, ::-1], np.zeros(exponents.size)])

    def _mean(self, pairs: Any) -> Any:
        return np.exp(_dot(self._powers, np.log(pairs)))

    def centre(self) -> Vector:
        return np.column_stack([np.sqrt(1 + self._powers), self._logs[:, 2]]).ravel()

    def _psi(self, s: Any) -> tuple[Any, Any, Any]:
        mean, z, rates = self._mean(s[:, :2]), s[:, 2], 2 * self._powers / s[:, :2]
        hessian = np.zeros((len(s), 3, 3), dtype=s.dtype)
        outer = rates[:, :, None] * rates[:, None, :] - (rates / s[:, :2])[:, :, None] * np.eye(2)
        hessian[:, :2, :2], hessian[:, 2, 2] = (mean**2)[:, None, None] * outer, -2.0
        return (mean - z) * (mean + z), np.column_stack([(mean**2)[:, None] * rates, -2 * z]), hessian

    def _inside(self, s: Vector) -> bool:
        return bool((self._mean(s[:, :2]) > np.abs(s[:, 2])).all())

    def _inside_dual(self, lam: Vector) -> bool:
        return bool((self._mean(lam[:, :2] / self._powers) > np.abs(lam[:, 2])).all())

    def _shadow(self, lam: Vector) -> Vector:
        """r = z²/ψ solves a convex, decreasing equation in log r, so Newton's method needs no safeguard."""
        powers, c = self._powers, lam[:, 2]
        margin = 2 * np.log(self._mean(lam[:, :2] / powers) / np.maximum(np.abs(c), 1e-100))
        shifts = (1 + powers) / (2 * powers)
        r = 1 / np.expm1(margin)
        for _ in range(50):
            ratios = shifts / r[:, None]
            value = 2 * _dot(powers, np.log1p(ratios)) - np.log1p(1 / r) - margin
            step = value / (2 * _dot(powers, ratios / (1 + ratios)) - 1 / (1 + r))
            r = r * np.exp(step)
            if not np.abs(step).max() > 1e-9:
                break
        pair = (2 * powers * r[:, None] + 1 + powers) / lam[:, :2]
        return np.column_stack([pair, -c * self._mean(pair) ** 2 / (2 + 2 * r)])
