"""The backend's factor for an operator in `fm.linear`. Importing this loads the backend."""

from functools import cached_property
from typing import Any

import numpy as np

from fbhf_solvers.linear import Factor, Sparse
from fbhf_solvers.linear.probed import Probed
from fbhf_solvers.linear.stencil import stencil_matrix
from fbhf_solvers.runtime.arrays import Vector

from .dask_rows import DaskRows, slabs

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
    return Probed(shape, operator.product, operator.adjoint)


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
