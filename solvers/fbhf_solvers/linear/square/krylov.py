"""A square system solved from its products alone."""

import time
from collections.abc import Callable
from functools import cached_property
from math import inf

import numpy as np

from ...runtime.arrays import Mask, Vector, probe_generator
from ...runtime.errors import OutOfTime
from .. import LinearMap
from ..systems.iterative import KEPT_VECTORS, least_norm, minimal_residual
from .system import SquareSystem, if_finite

_CALL_SECONDS = 1e-4
_ACCURACY, _MOST_STEPS = 1e-6, 200  # of a Newton step; the next one makes up for the rest
_TRIAL_ACCURACY, _TRIAL_STEPS = 1e-2, 20  # its first cycle takes twice as many


def step_seconds(size: int, work: float) -> float:
    """A forecast for one product, and the vector work that goes with it."""
    return _CALL_SECONDS + 1e-9 * (work + KEPT_VECTORS * size)


class KrylovSystem(SquareSystem):
    """Its solutions are inexact. `factorise` gives the system that takes over if they converge slowly, or None."""

    def __init__(
        self,
        linear: LinearMap,
        deadline: float = inf,
        factorise: Callable[[], SquareSystem | None] = lambda: None,
    ) -> None:
        self._linear, self._deadline, self._factorise = linear, deadline, factorise

    @cached_property
    def factorised(self) -> SquareSystem | None:
        return self._factorise()

    def _product(self, d: Vector, transposed: bool = False) -> Vector:
        if time.perf_counter() > self._deadline:
            raise OutOfTime
        self.seconds += step_seconds(d.size, self._linear.work)
        return (self._linear.T if transposed else self._linear) @ d

    def iterate(
        self, b: Vector, accuracy: float, steps: int, transposed: bool = False
    ) -> tuple[Vector, bool]:
        """The solution after at most about so many products, and whether it has this relative residual."""
        found = minimal_residual(lambda d: self._product(d, transposed), b, accuracy / 2, steps)
        left = b - self._product(found, transposed)  # the residual that the method carries along drifts
        return found, bool(np.linalg.norm(left) <= accuracy * np.linalg.norm(b))

    def is_quick(self) -> bool:
        """Whether a few steps reduce a random residual well."""
        probe = probe_generator().standard_normal(self._linear.shape[0])
        try:
            return self.iterate(probe, _TRIAL_ACCURACY, _TRIAL_STEPS)[1]
        except OutOfTime:
            return False

    def _delegated(self, call: Callable[[SquareSystem], Vector | None]) -> Vector | None:
        """Takes over the other system's counts along with its answer."""
        other = self.factorised
        assert other is not None
        found = call(other)
        self.seconds += other.seconds
        other.seconds, self.factorisations = 0.0, other.factorisations
        return found

    def solve(self, b: Vector) -> Vector | None:
        try:
            found, converged = self.iterate(b, _ACCURACY, _MOST_STEPS)
        except OutOfTime:
            return None
        if converged or self.factorised is None:
            return if_finite(found)
        return self._delegated(lambda other: other.solve(b))

    def solve_transposed(self, b: Vector) -> Vector | None:
        """Always None: it serves to find weak directions, which inexact solutions do not show."""
        return None

    def damped(self, b: Vector, damping: float, free: Mask) -> Vector | None:
        if self.factorised is not None:
            return self._delegated(lambda other: other.damped(b, damping, free))
        products = (lambda d: self._product(free * d)), (lambda r: free * self._product(r, True))
        try:
            return if_finite(least_norm(*products, b, _ACCURACY, _MOST_STEPS, damping)[0])
        except (OutOfTime, NotImplementedError):
            return None

    def apply_transposed(self, b: Vector) -> Vector:
        try:
            return self._linear.T.apply(b)
        except NotImplementedError:
            return np.zeros(b.size)
