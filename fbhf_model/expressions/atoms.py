"""The atoms that we add to CVXPY's: a user's operator, a gradient, and what derivatives are made of."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from scipy import special
from scipy.sparse.linalg import LinearOperator

from .building import flattened, reshaped, spread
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


class ArrayPower(Pointwise):
    """A power with an array of constant exponents, whose curvature is known if they all lie on one side of 1."""

    @property
    def _exponents(self) -> Any:
        return np.broadcast_to(dense(self.args[1].value), self.shape)

    def _is_one_sided(self, but_even: bool = False) -> bool:
        """Whether no entry's base can be negative, even powers apart if `but_even`."""
        p = self._exponents
        return self.args[0].is_nonneg() or bool(((p % 1 != 0) | (but_even & (p >= 0) & (p % 2 == 0))).all())

    def sign_from_args(self) -> tuple[bool, bool]:
        return self._is_one_sided(but_even=True), False

    def is_atom_convex(self, *_: Any) -> bool:
        return self._is_one_sided(but_even=True) and not ((self._exponents > 0) & (self._exponents < 1)).any()

    def is_atom_concave(self, *_: Any) -> bool:
        return self._is_one_sided() and bool(((self._exponents >= 0) & (self._exponents <= 1)).all())

    def is_incr(self, *_: Any) -> bool:
        return self._is_one_sided() and bool((self._exponents >= 0).all())

    def is_decr(self, *_: Any) -> bool:
        return self._is_one_sided() and bool((self._exponents <= 0).all())

    def _domain(self) -> list[cp.Constraint]:
        return self._domain_of(self.args[0])

    def _domain_of(self, base: cp.Expression) -> list[cp.Constraint]:
        fractional = np.flatnonzero(self._exponents.ravel(order="F") % 1)
        return [flattened(spread(base, self.shape))[fractional] >= 0] if fractional.size else []

    def in_cones(self, base: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        p, u, t = (
            self._exponents.ravel(order="F"),
            flattened(spread(base, self.shape)),
            cp.Variable(self.size),
        )
        forms: list[tuple[Any, Callable[..., cp.Constraint]]] = [
            (p < 0, lambda t, u, one, p: cp.PowCone3D(t, u, one, 1 / (1 - p))),
            (p == 0, lambda t, u, one, p: t == one),
            ((p > 0) & (p < 1), lambda t, u, one, p: cp.PowCone3D(u, one, t, p)),
            (p == 1, lambda t, u, one, p: t == u),
            (p > 1, lambda t, u, one, p: cp.PowCone3D(t, one, u, 1 / p)),
        ]
        cones = [
            form(t[at], u[at], np.ones(at.size), p[at])
            for mask, form in forms
            if (at := np.flatnonzero(mask)).size
        ]
        return reshaped(t, self.shape), cones + self._domain_of(base)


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


def root_of_half(hessian: Any) -> Any:
    """R with RᵀR = hessian / 2"""
    half = dense(hessian) / 2
    try:
        return np.linalg.cholesky(half).T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(half)
        return (vectors * np.sqrt(np.maximum(values, 0))).T


class Root(NonconvexAtom):
    """R with RᵀR = P, for a positive semidefinite P that parameters may move."""

    def evaluate(self, *values: Any) -> Any:
        return root_of_half(values[0] + values[0].T)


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
