"""The atoms that we add to CVXPY's: a user's operator, a gradient, and what derivatives are made of."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from scipy import special
from scipy.sparse.linalg import LinearOperator

from .cvxpy_internals import Atom, Wrap
from .elementwise import FUNCTIONS
from .printing import name_of
from .values import dense

if TYPE_CHECKING:
    from fbhf_solvers.problem.form import Field


def cofactors(values: Any, axis: Any) -> Any:
    """For each entry, the product of the others along `axis`."""
    zero = values == 0
    rest = np.where(zero, 1.0, values)
    others_zero = zero.sum(axis=axis, keepdims=True) > zero
    return np.where(others_zero, 0.0, rest.prod(axis=axis, keepdims=True) / rest)


class NonconvexAtom(Atom):
    """An atom about which the DCP rules know nothing. It has the shape of its first argument."""

    def __init__(self, arguments: list[cp.Expression], *data: Any) -> None:
        super().__init__(*arguments)
        self.data = list(data)

    def evaluate(self, *values: Any) -> Any:
        raise NotImplementedError

    def numeric(self, values: list[Any]) -> Any:
        with np.errstate(all="ignore"):
            return self.evaluate(*(dense(value).astype(float, copy=False) for value in values))

    def get_data(self) -> list[Any]:
        return self.data

    def copy(self, args: Any = None, id_objects: Any = None) -> "NonconvexAtom":
        return type(self)(list(self.args if args is None else args), *self.data)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def _unknown(self, *_: Any) -> bool:
        return False

    is_atom_convex = is_atom_concave = is_incr = is_decr = _unknown
    is_atom_log_log_convex = is_atom_log_log_concave = _unknown

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(values)


class Pointwise(NonconvexAtom):
    """One of `FUNCTIONS`, whose name is the datum."""

    def shape_from_args(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(argument.shape for argument in self.args))

    def evaluate(self, *values: Any) -> Any:
        return FUNCTIONS[self.data[0]].value(*values)

    def name(self) -> str:
        return f"{self.data[0]}({', '.join(name_of(argument) for argument in self.args)})"


class Softmax(NonconvexAtom):
    """The gradient of `log_sum_exp`. The datum is the axis."""

    def evaluate(self, *values: Any) -> Any:
        return special.softmax(values[0], axis=self.data[0])


class Cofactors(NonconvexAtom):
    """The gradient of `prod`. The datum is the axis."""

    def evaluate(self, *values: Any) -> Any:
        return cofactors(values[0], self.data[0])


class Inverse(NonconvexAtom):
    """The inverse of a matrix's symmetric part, and NaN unless that is positive definite."""

    def evaluate(self, *values: Any) -> Any:
        try:
            root = np.linalg.inv(np.linalg.cholesky((values[0] + values[0].T) / 2))
        except np.linalg.LinAlgError:
            return np.full(self.shape, np.nan)
        return root.T @ root


class UserOperator(NonconvexAtom):
    """What `fm.operator` returns. The data are its `fn`, `cocoercivity`, `lipschitz` and `jacobian`."""

    def field(self) -> "Field":
        from fbhf_solvers.problem.callable_field import CallableField

        function, cocoercivity, lipschitz, jacobian = self.data
        linear = isinstance(function, LinearOperator)
        apply: Callable[[Any], Any] = function
        if linear:
            apply = lambda v: function.matvec(v.ravel(order="F")).reshape(v.shape, order="F")  # noqa: E731
            jacobian = lambda _: function  # noqa: E731
        name = f"operator({self._function_name()}, ...)"
        field = CallableField(apply, self.shape, name, cocoercivity, lipschitz, jacobian)
        field.linear = linear
        return field

    def evaluate(self, *values: Any) -> Any:
        return self.field().value(values[0].ravel(order="F")).reshape(self.shape, order="F")

    def _function_name(self) -> str:
        return getattr(self.data[0], "__name__", type(self.data[0]).__name__)

    def name(self) -> str:
        return f"operator({self._function_name()}, {name_of(self.args[0])})"


class Gradient(Wrap):
    """`expansion`, which is the gradient of `function` with respect to `variable`."""

    def __init__(self, expansion: cp.Expression, function: cp.Expression, variable: cp.Variable) -> None:
        super().__init__(expansion)
        self.function, self.variable = function, variable

    def get_data(self) -> list[Any]:
        return [self.function, self.variable]

    def name(self) -> str:
        return f"grad({name_of(self.function)}, {self.variable.name()})"
