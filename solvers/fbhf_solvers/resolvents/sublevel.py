"""f(u) <= level, and f(u) <= t. The projection is the prox of λf at the multiplier λ that meets the bound."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from ..linear import LinearMap
from ..runtime.arrays import Vector, peak
from .box import nonnegative
from .resolvent import ConicForm, Derivative, Resolvent, checked, unknowns

_NO_STEP = 1e-250
_FAR, _ROUNDING = 1e11, 1e-15  # a direction is then found to 1e-11, and its bound is padded for the rounding
_LARGEST_DIFFERENTIATED = 300


def at_most(form: ConicForm, level: float, bound: sp.csr_array | None = None) -> ConicForm:
    """The set on which the form's cost is at most `level`, plus the row `bound`."""
    row = -sp.csr_array(form.cost[None]) if bound is None else bound - sp.csr_array(form.cost[None])
    matrix = sp.vstack([form.matrix, row], format="csr")
    return ConicForm(
        0 * form.cost, matrix, np.append(form.offset, level - form.constant), (*form.cones, nonnegative(1))
    )


def _outer(direction: Vector) -> LinearMap:
    row = LinearMap.of(sp.csr_array(direction[None]))
    return row.T @ row


class _Bounded(Resolvent):
    indicator = True

    def __init__(self, function: Resolvent) -> None:
        self.function, self.size = function, function.size

    def _multiplier(self, v: Vector, level: float, rise: float) -> float:
        """The λ with f(prox(v)) = level + rise λ; NaN if no λ reaches the level."""

        def excess(multiplier: float) -> float:
            value = self.function.value(self.function(v, multiplier)) - level - rise * multiplier
            return value if value < 1e300 else 1e300  # NaN too: rounding has left the domain

        if not np.isfinite(v).all():
            return math.nan
        if excess(_NO_STEP) <= 0:
            return _NO_STEP
        low = high = 0.1 * (peak(v) or 1.0) / (peak(self.function.slopes()) or 1.0)
        while not excess(high) <= 0:
            low, high = high, 10 * high
            if high > 1e200:
                return math.nan
        while low > _NO_STEP and excess(low) <= 0:
            low, high = max(low / 10, _NO_STEP), low
        # A level at the function's minimum is met on a whole ray of multipliers, and any of them will do.
        return brentq(excess, low, high, xtol=1e-300, rtol=1e-15, disp=False)

    def _of_function(self, v: Vector, multiplier: float) -> tuple[Vector, LinearMap, Vector, float]:
        """The prox's Jacobian D in two parts, D g and gᵀD g, for the subgradient g; no g if the bound is slack."""
        diagonal, coupling = self.function.linearised(v, np.full(v.size, multiplier))
        coupling = LinearMap((v.size, v.size)) if coupling is None else coupling
        slope = (v - self.function(v, multiplier)) / multiplier if multiplier > _NO_STEP else 0 * v
        moved = diagonal * slope + coupling.apply(slope)
        return diagonal, coupling, moved, float(slope @ moved)

    @property
    def differentiable(self) -> bool:
        return self.function.differentiable

    def derivative(self, v: Vector, step: Vector) -> Derivative | None:
        if self.derivative_entries() is None or not np.isfinite(v).all():
            return None
        diagonal, coupling = self.linearised(v, step)
        assert coupling is not None
        return Derivative.of_matrix(np.diag(diagonal) + coupling.toarray())

    def derivative_entries(self) -> int | None:
        possible = self.function.derivative_entries() is not None and self.size <= _LARGEST_DIFFERENTIATED
        return self.size**2 if possible else None

    def work(self) -> float:
        return 15 * (2 * self.function.work() + 20_000)


class LevelSet(_Bounded):
    def __init__(self, function: Resolvent, level: float) -> None:
        super().__init__(function)
        self.level, self.name = float(checked(level, "level", 1)[0]), f"root search on the {function.name}"

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        multiplier = self._multiplier(v, self.level, 0.0)
        out[:] = self.function(v, multiplier) if multiplier > 0 else math.nan

    def multiplier(self, u: Vector, y: Vector) -> float:
        """The λ with y ∈ λ ∂f(u), up to the normal cone of f's domain."""
        if not y.any():
            return 0.0
        step = (peak(u) or 1.0) / peak(y)
        return self._multiplier(u + step * y, self.level, 0.0) / step

    def linearised(self, v: Vector, step: Vector) -> tuple[Vector, LinearMap]:
        if (multiplier := self._multiplier(v, self.level, 0.0)) == _NO_STEP and self.function.finite:
            return np.ones(self.size), LinearMap((self.size, self.size))
        diagonal, coupling, moved, stiffness = self._of_function(v, multiplier)
        return diagonal, coupling - _outer(moved / math.sqrt(stiffness if stiffness > 0 else 1.0))

    def conic(self) -> ConicForm | None:
        form = self.function.conic()
        return form and at_most(form, self.level)

    def bounds(self) -> tuple[Vector, Vector]:
        return self.function.bounds()

    def support(self, y: Vector) -> tuple[Vector, float]:
        """From far along y, the way back to the set is a normal at the point where it lands."""
        if not y.any():
            return y, 0.0
        far = _FAR * (
            peak(self(np.zeros(self.size))) + abs(self.level) / (peak(self.function.slopes()) or 1.0) or 1.0
        )
        point = self(far / peak(y) * y)
        normal = y - peak(y) / far * point
        return normal, float(normal @ point + _ROUNDING * far * np.abs(y).sum())

    def recession(self, d: Vector) -> tuple[Vector, float]:
        d, growth = self.function.recession(d)
        return d * (growth <= 0), 0.0

    def lengths(self) -> Vector:
        slopes = self.function.slopes()
        return np.maximum(self.function.lengths(), abs(self.level) / slopes.sum() if slopes.any() else 0.0)


class Epigraph(_Bounded):
    """On (t, u)."""

    def __init__(self, function: Resolvent) -> None:
        super().__init__(function)
        self.size, self.name = function.size + 1, f"root search on the {function.name}"

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        multiplier = self._multiplier(v[1:], v[0], 1.0)
        out[0] = v[0] + (0.0 if multiplier == _NO_STEP else multiplier)
        out[1:] = self.function(v[1:], multiplier) if multiplier > 0 else math.nan

    def multiplier(self, u: Vector, y: Vector) -> float:
        return -float(y[0])

    def linearised(self, v: Vector, step: Vector) -> tuple[Vector, LinearMap]:
        if (multiplier := self._multiplier(v[1:], v[0], 1.0)) == _NO_STEP and self.function.finite:
            return np.ones(self.size), LinearMap((self.size, self.size))
        diagonal, coupling, moved, stiffness = self._of_function(v[1:], multiplier)
        pull, rest = (
            np.append(-1.0 * (multiplier > _NO_STEP), moved),
            LinearMap.of(unknowns(1, v.size - 1)[1]),
        )
        pull /= math.sqrt(1 + max(stiffness, 0.0))  # at a huge point, rounding can make it negative
        return np.append(1.0, diagonal), rest.T @ coupling @ rest - _outer(pull)

    def conic(self) -> ConicForm | None:
        if (form := self.function.conic()) is None:
            return None
        t, rest = unknowns(1, form.cost.size)
        widened = ConicForm(
            np.append(0.0, form.cost), form.matrix @ rest, form.offset, form.cones, form.constant
        )
        return at_most(widened, 0.0, t)

    def support(self, y: Vector) -> tuple[Vector, float]:
        """For λ = −y₀ > 0 this is λ f*(y/λ); a long prox step finds where y/λ is a subgradient."""
        if y[0] >= 0:
            normal, bound = self.function.support(y[1:])
            return np.append(0.0, normal), bound
        slope = y[1:] / -y[0]
        far = _FAR * (peak(self.function.lengths()) or 1.0) / (peak(slope) or 1.0)
        point = self.function(far * slope, far)
        slope = slope - point / far
        conjugate = float(slope @ point) - self.function.value(point) + _ROUNDING * far * float(slope @ slope)
        return -y[0] * np.append(-1.0, slope), -y[0] * conjugate

    def recession(self, d: Vector) -> tuple[Vector, float]:
        rest, growth = self.function.recession(d[1:])
        return np.append(max(d[0], growth), rest), 0.0
