"""The linear equations of a Newton step on the resolvent, whose factorisation outlives the step and the solve."""

import numpy as np
import scipy.sparse as sp

from ...linear import LinearMap
from ...linear.systems import Cost, NewtonSystem, Weights
from ...problem.workspace import Workspace
from ...resolvents.resolvent import Derivative
from ...runtime.arrays import Vector
from ...runtime.errors import FactorisationError

_STIFF_ENTRY, _STIFF_GROUP = 1e15, 1e9  # a group's stiffness is added to its other directions, with rounding

Linearised = tuple[LinearMap, Weights, Weights]
"""F's Jacobian, and what g and h add to the diagonal blocks."""


def odds(derivative: Derivative, step: Vector, shift: Vector, flip: bool) -> Weights:
    """shift + (I − D) / (step D), with I − D in the place of D if `flip`."""

    def ratio(values: Vector, most: Vector | float) -> Vector:
        values = values.clip(0.0, 1.0)
        above, below = (values, 1 - values) if flip else (1 - values, values)
        return above / np.maximum(below, 1 / most)

    vectors = derivative.vectors
    if vectors is None or derivative.eigenvalues is None or derivative.replaced is None:
        return Weights(shift + ratio(derivative.diagonal, _STIFF_ENTRY) / step)
    most = np.full(step.size, _STIFF_ENTRY)
    most[vectors.indices] = _STIFF_GROUP
    change = ratio(derivative.eigenvalues, _STIFF_GROUP) - ratio(derivative.replaced, _STIFF_GROUP)
    return Weights(
        shift + ratio(derivative.diagonal, most) / step, vectors, change / _by_column(vectors, step)
    )


def complement(derivative: Derivative, step: Vector, shift: Vector) -> Weights:
    """shift + (I − D) / step"""
    diagonal, vectors = shift + (1 - derivative.diagonal) / step, derivative.vectors
    if vectors is None or derivative.eigenvalues is None or derivative.replaced is None:
        return Weights(diagonal)
    change = derivative.replaced - derivative.eigenvalues
    return Weights(diagonal, vectors, change / _by_column(vectors, step))


def _by_column(vectors: sp.csc_array, step: Vector) -> Vector:
    """Each column lies in one group, on which the step is constant."""
    return step[vectors.indices[np.minimum(vectors.indptr[:-1], vectors.indices.size - 1)]]


class NewtonEquations:
    def __init__(self, work: Workspace, deadline: float) -> None:
        self._work, self._deadline = work, deadline
        self._system = work.kept(
            "newton system", lambda: NewtonSystem(work.problem.K, work.scaling.primal, work.scaling.dual)
        )
        self.factorisations = 0
        self.reused = False
        """Whether the last matrix was the one before it."""

    def cost(self, linearised: Linearised, budget: float) -> Cost:
        jacobian, on_x, on_y = linearised
        return self._system.estimate(jacobian, self._work.symmetric, on_x, on_y, budget)

    def solve(self, linearised: Linearised, rx: Vector, ry: Vector) -> tuple[Vector, Vector] | None:
        """None if the matrix cannot be factorised."""
        work, (jacobian, on_x, on_y) = self._work, linearised
        last = work.recalled("newton matrix")
        self.reused = bool(
            last and last[0] is jacobian and _same_diagonal(last[1], on_x) and _same_diagonal(last[2], on_y)
        )
        if not self.reused:
            work.keep("newton matrix", None)
            self.factorisations += 1
            try:
                self._system.factor(jacobian, work.symmetric, on_x, on_y, self._deadline)
            except FactorisationError:
                return None
            work.keep("newton matrix", linearised)
        return self._system.solve(rx, ry)


def _same_diagonal(a: Weights, b: Weights) -> bool:
    return a.vectors is None and b.vectors is None and np.array_equal(a.diagonal, b.diagonal)
