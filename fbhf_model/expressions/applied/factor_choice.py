"""The backend's factor for an operator in `fm.linear`. Importing this loads the backend."""

from functools import cached_property
from typing import Any

import numpy as np

from fbhf_solvers.linear import Factor, Sparse
from fbhf_solvers.linear.probed import Probed
from fbhf_solvers.linear.stencil import stencil_matrix
from fbhf_solvers.runtime.arrays import Vector, probe_generator

from .dask_rows import DaskRows, slabs

_DOUBLE = 1e-11  # a smaller relative error comes from double precision
_WORTH_A_STENCIL = 10_000  # columns; with fewer, a step's cost is in its calls and not in its products


def factor_of(operator: Any) -> Factor:
    """`operator` is a `RealOperator`."""
    shape, source = operator.shape, operator.source
    if isinstance(source, DaskRows):
        if not (operator.complex_input or operator.complex_output):
            return OnCluster(operator)
        return Probed(shape, operator.product, operator.adjoint, source.round_work)
    if shape[1] >= _WORTH_A_STENCIL:
        matrix = stencil_matrix(operator.product, shape, operator.epsilon)
        if matrix is not None:
            return Sparse(matrix)
    factor = Probed(shape, operator.product, operator.adjoint)
    if operator.epsilon > _DOUBLE and _rounds(operator):
        factor.rounding = operator.epsilon
    return factor


def _rounds(operator: Any) -> bool:
    """Many operators that are declared single precision work in double when they are given it."""
    probe = probe_generator().standard_normal(operator.shape[1])
    image = operator.product(probe)
    return bool(np.linalg.norm(operator.product(3 * probe) / 3 - image) > _DOUBLE * np.linalg.norm(image))


class OnCluster(Probed):
    """A real Dask array, or its transpose. Each of its exact sets of norms takes one round."""

    def __init__(self, operator: Any, transposed: bool = False) -> None:
        self._operator, self.transposed = operator, transposed
        self.blocks: DaskRows = operator.source
        step = -1 if transposed else 1
        product, adjoint = (operator.product, operator.adjoint)[::step]
        super().__init__(operator.shape[::step], product, adjoint, self.blocks.round_work)

    @cached_property
    def row_norms(self) -> Vector:
        if self.transposed:
            return np.sqrt(self.blocks.total(_column_squares, self.shape[0]))
        return np.sqrt(np.concatenate(self.blocks.map(_row_squares)))

    def _transposed(self) -> "OnCluster":
        return OnCluster(self._operator, not self.transposed)


def _row_squares(block: Any) -> Vector:
    return np.concatenate([np.zeros(0), *((slab * slab).sum(axis=1) for _, slab in slabs(block))])


def _column_squares(block: Any) -> Vector:
    return sum(((slab * slab).sum(axis=0) for _, slab in slabs(block)), np.zeros(block.shape[1]))
