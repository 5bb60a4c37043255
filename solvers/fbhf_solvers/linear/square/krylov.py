"""A square system solved from its products alone."""

import time
from collections.abc import Callable
from functools import cached_property
from math import inf

import numpy as np

from ...runtime.arrays import Mask, Vector, probe_generator
from ...runtime.errors import OutOfTime
from .. import LinearMap
from ..systems.iterative import KEPT_VECTORS, biconjugate_gradients, least_norm, minimal_residual
from .system import SquareSystem, if_finite

_CALL_SECONDS = 1e-4
_ACCURACY, _MOST_STEPS = 1e-6, 200  # of a Newton step; the next one makes up for the rest
_TRIAL_ACCURACY, _TRIAL_STEPS = 1e-2, 39  # just one cycle of GCROT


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
        self.linear, self._deadline, self._factorise = linear, deadline, factorise

    @cached_property
    def factorised(self) -> SquareSystem | None:
        return self._factorise()

    def _product(self, d: Vector, transposed: bool = False) -> Vector:
        if time.perf_counter() > self._deadline:
            raise OutOfTime
        self.seconds += step_seconds(d.size, self.linear.work)
        return (self.linear.T if transposed else self.linear) @ d

    @cached_property
    def nearly_symmetric(self) -> bool | None:
        """None if there is no transpose."""
        probe = probe_generator().standard_normal(self.linear.shape[0])
        try:
            image, mirrored = self.linear.apply(probe), self.linear.T.apply(probe)
        except NotImplementedError:
            return None
        return bool(2 * np.linalg.norm(image - mirrored) < np.linalg.norm(image + mirrored))

    def iterate(
        self, b: Vector, accuracy: float, steps: int, transposed: bool = False
    ) -> tuple[Vector, bool]:
        """A solution from about so many products, and whether it has this relative residual. If not, it is useless."""
        method = biconjugate_gradients if self.nearly_symmetric else minimal_residual
        found = method(lambda d: self._product(d, transposed), b, accuracy / 2, steps)
        return found, self._solves(found, b, accuracy, transposed)

    def _solves(self, found: Vector, b: Vector, accuracy: float, transposed: bool = False) -> bool:
        """Whether the true residual is so small. The one that a method carries along drifts from it."""
        return bool(np.linalg.norm(b - self._product(found, transposed)) <= accuracy * np.linalg.norm(b))

    def is_quick(self) -> bool:
        """Whether a few steps reduce a random residual well."""
        probe = probe_generator().standard_normal(self.linear.shape[0])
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
            found = minimal_residual(
                self._product, b, _ACCURACY / 2, _MOST_STEPS
            )  # of use even if it stops short
            converged = self._solves(found, b, _ACCURACY)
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
            return self.linear.T.apply(b)
        except NotImplementedError:
            return np.zeros(b.size)
