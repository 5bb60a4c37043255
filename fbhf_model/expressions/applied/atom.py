"""The atom behind `fm.linear`."""

from numbers import Integral
from typing import Any
from weakref import WeakValueDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..cvxpy_internals import AffAtom
from ..cvxpy_internals.matrix_form import matrix_product
from ..errors import ModelError
from ..printing import label, name_of
from ..values import dense
from .real_operator import RealOperator

_LARGEST_FORMED = 10_000_000  # entries; CVXPY's cone form takes about 100 bytes for each
_operators: WeakValueDictionary[Any, RealOperator] = WeakValueDictionary()


class Applied(AffAtom):
    """`operator`, or its transpose, times a real vector."""

    def __init__(self, argument: cp.Expression, operator: RealOperator, transposed: bool = False) -> None:
        self.operator, self.transposed = operator, transposed
        super().__init__(argument)

    def get_data(self) -> list[Any]:
        return [self.operator, self.transposed]

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.operator.shape[self.transposed],)

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def name(self) -> str:
        return f"linear({self.operator.name}{'.T' * self.transposed}, {name_of(self.args[0])})"

    def numeric(self, values: list[Any]) -> Any:
        apply = self.operator.adjoint if self.transposed else self.operator.product
        return apply(dense(values[0]).real.ravel())

    @property
    def factor(self) -> Any:
        return self.operator.factor.T if self.transposed else self.operator.factor

    def pulled_back(self, adjoint: cp.Expression) -> "Applied":
        return Applied(adjoint, self.operator, not self.transposed)

    def graph_implementation(self, arg_objs: list[Any], shape: tuple[int, ...], data: Any = None) -> Any:
        if self.size * self.args[0].size > _LARGEST_FORMED:
            raise ModelError(
                f"CVXPY needs the matrix of {name_of(self)} for solver=, and it is too large to form: the limit "
                f'is {_LARGEST_FORMED:,} entries. Use problem.solve(method="fbhf"), which needs only products.'
            )
        if self.operator.has_exact_adjoint:  # then a wide matrix may be read from its rows
            return matrix_product(self.factor.tosparse(), arg_objs[0], shape)
        size = self.args[0].size
        columns = [self.numeric([np.eye(1, size, column)]) for column in range(size)]
        return matrix_product(np.transpose(columns), arg_objs[0], shape)


def check_axes(source: Any, x: cp.Expression) -> None:
    """A PyLops operator reads its vector as an array of shape `dims`. Joining or splitting axes keeps the order."""
    dims = getattr(source, "dims", None)
    if isinstance(dims, tuple) and all(isinstance(length, Integral) for length in dims):
        expected, given = ({1, x.size, *np.cumprod(shape).tolist()} for shape in (dims, x.shape))
        if not (expected <= given or given <= expected):
            raise ModelError(
                f"In linear, the operator acts on arrays of shape {tuple(map(int, dims))}, but its argument "
                f"{label(x)} has shape {x.shape}. Transpose or reshape the argument."
            )


def applied(source: Any, x: cp.Expression, check_adjoint: bool) -> cp.Expression:
    """`source @ x` for a vector x. Complex numbers enter through constant matrices on either side of the atom.

    CVXPY's reduction to real numbers then sees that the model is complex, and meets the atom once, as a real one.
    """
    operator = RealOperator(source, x.is_complex())
    operator = _operators.setdefault(operator.fingerprint, operator)
    if check_adjoint:
        operator.check_adjoint()
    result = Applied(
        cp.real(cp.matmul(_joining(x.size).T.conj(), x)) if operator.complex_input else x, operator
    )
    return cp.matmul(_joining(operator.rows), result) if operator.complex_output else result


def _joining(size: int) -> sp.csc_array:
    """[I, iI]"""
    arrays = (np.repeat([1, 1j], size), np.tile(np.arange(size), 2), np.arange(2 * size + 1))
    return sp.csc_array(arrays, shape=(size, 2 * size))
