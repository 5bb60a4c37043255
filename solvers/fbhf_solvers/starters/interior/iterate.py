"""A point strictly inside the bounds and cones, with its prices: what both interior methods move."""

from abc import ABC, abstractmethod

import numpy as np

from ...linear import LinearMap
from ...problem.form import Candidate
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector
from .equations import Equations, Step

_TO_BOUNDARY, _TO_CURVED = 0.995, 0.8  # shares of the way to a flat and to a curved boundary
_NEAREST_CURVED = 0.99  # the latter, for a full step
_SHORT_STEP = 0.3  # near a solution, steps are longer
_MOST_SHORTENINGS = 12  # of a step, to stay near the path


class InteriorIterate(ABC):
    """Holds x, the multipliers of equations (`free`), the slacks s and their prices λ."""

    x: Vector
    free: Vector
    s: Vector
    lam: Vector
    moved: tuple[Vector, Vector]
    """The last step's direction in x and in the rows' multipliers, if it `drifts`."""
    factorisations = 1
    """Those of the last step."""

    def __init__(self, work: Workspace, equations: Equations, deadline: float) -> None:
        self.work, self.equations, self._deadline, self._unit = work, equations, deadline, equations.unit
        self.length = 1.0

    @abstractmethod
    def start(self, inside: Vector) -> None:
        """Sets the first point. F is finite at `inside`."""

    @abstractmethod
    def advance(self) -> bool:
        """Takes one step, and says whether that was possible."""

    @property
    def smoothing(self) -> float:
        """What falls as the path is followed, even if the point diverges."""
        return self.mu

    @property
    def drifts(self) -> bool:
        """Whether the last step suggests that there is no solution."""
        return self.length < _SHORT_STEP

    def _jacobian(self, x: Vector) -> LinearMap:
        jacobian = self.work.jacobian(x)
        assert jacobian is not None
        return jacobian

    def _set_units(self, length: float, strength: float) -> None:
        n, stiffness = self.work.n, strength / length / self._unit**2
        self._least = 1e-30 * stiffness
        self._proximal = np.concatenate([stiffness[:n], 1 / stiffness[n:]])

    def _measure(self) -> None:
        work, eq, n = self.work, self.equations, self.work.n
        self._w = w = np.concatenate([self.x, work.rows_at(self.x)])
        self._multipliers = eq.multipliers(self.lam, self.free)
        self._dual_residual = work.operator(self.x) + self._multipliers[:n]
        work.problem.K.T.add_to(self._multipliers[n:], self._dual_residual)
        self._residual_norm = float(np.linalg.norm(self._unit[:n] * self._dual_residual))
        self._equal = w[eq.equal] - eq.lower[eq.equal]
        self._slack = eq.sign * (w[eq.entry] - eq.limit) - self.s
        self.mu = float(self.s @ self.lam) / max(eq.degree, 1)

    def _longest(self, step: Step) -> tuple[float, float]:
        """The lengths, up to 1, that the primal and the dual part of a step may have."""
        (primal, dual), *others = (
            cone.longest(step.s[at], step.lam[at]) for cone, at in self.equations.cones
        )
        if others:
            bent_primal, bent_dual = map(min, zip(*others))
            # Near a curved boundary the next steps are short, so stay further off, the more so after a short step.
            share = _TO_CURVED + (_NEAREST_CURVED - _TO_CURVED) * min(
                1.0, primal, dual, bent_primal, bent_dual
            )
            primal, dual = min(primal, share * bent_primal), min(dual, share * bent_dual)
        return min(1.0, _TO_BOUNDARY * primal), min(1.0, _TO_BOUNDARY * dual)

    def _central_length(self, step: Step, length: float) -> float:
        for _ in range(_MOST_SHORTENINGS):
            s, lam = self.s + length * step.s, self.lam + length * step.lam
            mu = float(s @ lam) / self.equations.degree
            if all(cone.is_central(s[place], lam[place], mu) for cone, place in self.equations.cones):
                break
            length *= 0.75
        return length

    def _target(self, mu: float, step: Step, share: float) -> Vector:
        cones = self.equations.cones
        return np.concatenate(
            [cone.target(mu, share * step.s[place], step.lam[place]) for cone, place in cones]
        )

    def point(self) -> Candidate:
        """The current point, moved into the domains, with how far its multipliers are from subgradients."""
        eq, n, multipliers = self.equations, self.work.n, self._multipliers
        intervals = slice(0, eq.intervals)
        values = np.concatenate([np.clip(self._w[intervals], eq.lower, eq.upper), self.s[eq.sides :]])
        pressed = np.where(multipliers[intervals] > 0, eq.upper, eq.lower)
        gaps = np.where(multipliers[intervals] == 0, 0.0, pressed - values[intervals])
        slack = np.concatenate([multipliers[intervals] * gaps, np.zeros(values.size - eq.intervals)])
        if eq.intervals < values.size:
            products = np.zeros(self.work.m)
            products[eq.intervals - n :] = self.s[eq.sides :] * self.lam[eq.sides :]
            groups = self.work.h.groups
            assert groups is not None
            shares = np.bincount(groups, products)[groups] / np.bincount(groups)[groups]
            slack[eq.intervals :] = np.abs(shares[eq.intervals - n :])
        return Candidate(values[:n], multipliers[:n], values[n:], multipliers[n:], slack)
