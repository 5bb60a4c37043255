"""Cone data in the backend's form. Parts that a re-solve leaves alone stay the same objects."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.form import Block, Problem
from fbhf_solvers.problem.result import Outcome
from fbhf_solvers.resolvents import Box, ExponentialCones, PowerCones, PsdCone, SecondOrderCones
from fbhf_solvers.resolvents.resolvent import Resolvent
from fbhf_solvers.runtime.arrays import Vector

from .cone_data import ConeData
from .two_sided_rows import LinearRows, TwoSidedRows

_DENSE_SHARE = 0.5  # of a matrix's entries, above which BLAS beats a sparse product and its indices


@dataclass(frozen=True, eq=False)
class Lowered:
    problem: Problem
    linear: TwoSidedRows

    def duals(self, outcome: Outcome) -> Vector:
        """The vector in the dual cone, one entry for each of CVXPY's rows."""
        count = self.linear.rows.size
        linear = self.linear.multipliers(outcome.normal, outcome.y[:count])
        return 0.0 - np.concatenate([linear, outcome.y[count:]])


class Program:
    """Lowers one cone program, again and again as its data change."""

    def __init__(self) -> None:
        self._parts: dict[Callable[..., Any], tuple[tuple[Any, ...], Any]] = {}

    def lower(self, data: ConeData) -> Lowered:
        size, count = data.c.size, data.linear_rows
        matrix, linear_rows = self._part(_matrix_and_rows, data.A, data.equalities, count)
        linear = linear_rows.reduce(data.b[:count])
        problem = Problem(
            offset=data.c,
            psd=self._part(_quadratic, data.P, size),
            linear=self._part(_zero, size),
            terms=(),
            direct=self._part(_bounds, linear.x_lower, linear.x_upper),
            K=self._part(_constraint_map, matrix, linear.rows, count),
            b=np.concatenate([linear.b, data.b[count:]]),
            composed=self._part(_row_box, linear.lower, linear.upper)
            + self._part(_cones, data.second_order, data.semidefinite, data.exponential, data.powers),
            optimisation=True,
            constant=data.constant,
        )
        return Lowered(problem, linear)

    def _part(self, build: Callable[..., Any], *inputs: Any) -> Any:
        """`build(*inputs)`, or the last result if the inputs are equal to the last ones."""
        last = self._parts.get(build)
        if last is None or not all(map(_equal, last[0], inputs)):
            last = self._parts[build] = (inputs, build(*inputs))
        return last[1]


def _equal(old: Any, new: Any) -> bool:
    if old is new or type(old) is not type(new):
        return old is new
    if isinstance(old, np.ndarray):
        return old.shape == new.shape and bool((old == new).all())
    if sp.issparse(old):
        arrays = ("data", "indices", "indptr")
        return old.shape == new.shape and all(_equal(getattr(old, a), getattr(new, a)) for a in arrays)
    return bool(old == new)


def _matrix_and_rows(matrix: sp.csc_array, equalities: int, count: int) -> tuple[sp.csr_array, LinearRows]:
    negated = -matrix.tocsr()
    negated.sum_duplicates()
    negated.eliminate_zeros()
    return negated, LinearRows(negated[:count], equalities)


def _constraint_map(matrix: sp.csr_array, linear: Any, count: int) -> LinearMap:
    return _map(matrix[np.concatenate([linear, np.arange(count, matrix.shape[0])])])


def _quadratic(matrix: sp.csc_array | None, size: int) -> LinearMap:
    return _zero(size) if matrix is None else _map(sp.csr_array(matrix + matrix.T) * 0.5)


def _zero(size: int) -> LinearMap:
    return LinearMap((size, size))


def _map(matrix: sp.csr_array) -> LinearMap:
    dense = matrix.nnz > _DENSE_SHARE * matrix.shape[0] * matrix.shape[1]
    return LinearMap.of(matrix.toarray() if dense else matrix)


def _bounds(lower: Vector, upper: Vector) -> tuple[Block, ...]:
    bounded = np.flatnonzero((lower > -np.inf) | (upper < np.inf))
    return (Block(Box(lower[bounded], upper[bounded]), bounded),) if bounded.size else ()


def _row_box(lower: Vector, upper: Vector) -> tuple[Resolvent, ...]:
    return (Box(lower, upper),) if lower.size else ()


def _cones(
    second_order: list[int], semidefinite: list[int], exponential: int, powers: list[float]
) -> tuple[Resolvent, ...]:
    return (
        *([SecondOrderCones(np.array(second_order))] if second_order else []),
        *map(PsdCone, semidefinite),
        *([ExponentialCones(exponential)] if exponential else []),
        *([PowerCones(np.array(powers))] if powers else []),
    )
