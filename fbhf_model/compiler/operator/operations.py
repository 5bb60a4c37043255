"""The nonlinear steps of a compiled expression. Arguments and results are flat, in Fortran order."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import special

from fbhf_solvers.linear import Kronecker, LinearMap
from fbhf_solvers.linear.user_functions import differenced_jacobian
from fbhf_solvers.problem.form import Field
from fbhf_solvers.runtime.arrays import Vector

from ...expressions.atoms import cofactors
from ...expressions.elementwise import FUNCTIONS, Function
from ...expressions.values import dense

Slope = Vector | LinearMap
"""A Jacobian with respect to one argument; a vector stands for a diagonal."""

_MOST_DIFFERENCED = 400


class Operation(ABC):
    """Operations that compare equal act entry by entry or group by group, so their uses can be joined."""

    differentiable = True

    @abstractmethod
    def value(self, *arguments: Any) -> Any: ...

    @abstractmethod
    def slope(self, position: int, *arguments: Any) -> Slope: ...

    def parts(self, size: int) -> int:
        """Into how many independent runs of equal length an argument of this size, and the result, fall."""
        return 1


@dataclass(frozen=True)
class Elementwise(Operation):
    name: str

    @property
    def function(self) -> Function:
        return FUNCTIONS[self.name]

    def value(self, *arguments: Any) -> Any:
        return FUNCTIONS[self.name].value(*arguments)

    def slope(self, position: int, *arguments: Any) -> Slope:
        return self.function.slope(position, *arguments)


def _softmax(rows: Vector) -> Vector:
    weights = np.exp(rows - rows.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _first_largest(rows: Vector) -> Vector:
    return 1.0 * (np.arange(rows.shape[1]) == rows.argmax(axis=1)[:, None])


def _row_sums(rows: Vector) -> LinearMap:
    """The map that adds up each group's entries, weighted by a row."""
    arrays = (rows.ravel(), np.arange(rows.size), np.arange(0, rows.size + 1, rows.shape[1]))
    return LinearMap.of(sp.csr_array(arrays, shape=(len(rows), rows.size)))


@dataclass(frozen=True)
class Groupwise(Operation):
    """Acts on consecutive groups of `length` entries."""

    length: int

    def parts(self, size: int) -> int:
        return size // self.length

    def _rows(self, arguments: tuple[Vector, ...]) -> Vector:
        return arguments[0].reshape(-1, self.length)


class GroupMax(Groupwise):
    def value(self, *arguments: Any) -> Any:
        return self._rows(arguments).max(axis=1)

    def slope(self, position: int, *arguments: Any) -> Slope:
        return _row_sums(_first_largest(self._rows(arguments)))


class GroupProduct(Groupwise):
    def value(self, *arguments: Any) -> Any:
        return self._rows(arguments).prod(axis=1)

    def slope(self, position: int, *arguments: Any) -> Slope:
        return _row_sums(cofactors(self._rows(arguments), 1))


class GroupLogSumExp(Groupwise):
    def value(self, *arguments: Any) -> Any:
        return special.logsumexp(self._rows(arguments), axis=1)

    def slope(self, position: int, *arguments: Any) -> Slope:
        return _row_sums(_softmax(self._rows(arguments)))


class GroupSoftmax(Groupwise):
    def value(self, *arguments: Any) -> Any:
        return _softmax(self._rows(arguments)).ravel()

    def slope(self, position: int, *arguments: Any) -> Slope:
        weights = _softmax(self._rows(arguments))
        sums = _row_sums(weights)
        return LinearMap.diagonal(weights.ravel()) - sums.T @ sums


@dataclass(frozen=True, eq=False)
class MatrixProduct(Operation):
    inner: int
    """The dimension that the two factors share."""

    def _factors(self, left: Vector, right: Vector) -> tuple[Vector, Vector]:
        return left.reshape(-1, self.inner, order="F"), right.reshape(self.inner, -1, order="F")

    def value(self, *arguments: Any) -> Any:
        return np.matmul(*self._factors(*arguments)).ravel(order="F")

    def slope(self, position: int, *arguments: Any) -> Slope:
        left, right = self._factors(*arguments)
        if position:
            return LinearMap.of(Kronecker(left, right.shape[1]))
        return LinearMap.of(Kronecker(right.T, left.shape[0], on_rows=True))


class Called(Operation):
    """A user's function."""

    def __init__(self, field: Field) -> None:
        self._field, self.differentiable = field, field.differentiable

    def value(self, *arguments: Any) -> Any:
        return self._field.value(arguments[0])

    def slope(self, position: int, *arguments: Any) -> Slope:
        jacobian = self._field.jacobian(arguments[0])
        assert jacobian is not None
        return jacobian


class Numeric(Operation):
    """An atom with no rule here: its own `numeric`, and differences."""

    def __init__(self, atom: Any, varying: int) -> None:
        self._atom, self.differentiable = atom, varying <= _MOST_DIFFERENCED

    def value(self, *arguments: Any) -> Any:
        shaped = [np.array(a).reshape(e.shape, order="F") for a, e in zip(arguments, self._atom.args)]
        try:
            return dense(self._atom.numeric(shaped)).ravel(order="F")
        except (np.linalg.LinAlgError, ValueError):  # how CVXPY's matrix atoms refuse a point
            return np.full(self._atom.size, np.nan)

    def slope(self, position: int, *arguments: Any) -> Slope:
        before, after = arguments[:position], arguments[position + 1 :]
        return differenced_jacobian(lambda u: self.value(*before, u, *after), arguments[position])
