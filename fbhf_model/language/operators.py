"""Operators that are CVXPY expressions: a gradient, a NumPy function, a linear map and a power."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..expressions.applied.atom import applied, check_axes
from ..expressions.applied.dask_rows import DaskRows, is_dask_array
from ..expressions.atoms import ArrayPower, Pointwise, UserOperator
from ..expressions.building import spread
from ..expressions.cvxpy_internals import dense_value
from ..expressions.degree import Survey
from ..expressions.errors import ModelError
from ..expressions.gradient import NotDifferentiable, gradients
from ..expressions.printing import label
from ..expressions.walking import parameters_of, variables_of
from .arguments import as_expression, as_scalar


def grad(f: Any, x: cp.Variable) -> cp.Expression:
    """The gradient of the differentiable scalar expression `f` with respect to `x`, in the shape of `x`."""
    if not isinstance(x, cp.Variable):
        raise ModelError(f"grad differentiates with respect to one cp.Variable, not {label(x)}.")
    function = as_scalar(f, "The function in grad")
    try:
        return gradients(function, [x])[0]
    except NotDifferentiable as error:
        raise ModelError(
            f"grad({label(function)}, {x.name()}) does not exist: {error}. "
            "Give a nonsmooth convex term as penalty= or as fm.subdifferential(...)."
        ) from None


def operator(
    fn: Callable[[Any], Any],
    arg: Any,
    cocoercivity: float | None = None,
    lipschitz: float | None = None,
    jacobian: Callable[[Any], Any] | None = None,
) -> cp.Expression:
    """`fn(arg)`, for a NumPy function that you know to be monotone and an affine expression `arg`.

    `fn` takes and returns arrays of the shape of `arg`; it may be a SciPy `LinearOperator`.
    `cocoercivity` is a beta > 0 with <fn(u) - fn(v), u - v> >= beta |fn(u) - fn(v)|^2, which is 1/L for a
    gradient. `jacobian(v)` returns
    a dense or sparse matrix or a `LinearOperator`, over the entries in Fortran order.
    """
    if not callable(fn):
        raise ModelError(f"operator needs a function or a LinearOperator, not a {type(fn).__name__}.")
    if jacobian is not None and not callable(jacobian):
        raise ModelError(f"jacobian must be a function of the argument, not a {type(jacobian).__name__}.")
    argument = as_expression(arg, "The argument of operator")
    if not Survey().is_affine(argument):
        raise ModelError(f"The argument of operator must be affine, and {label(argument)} is not.")
    if isinstance(fn, LinearOperator) and fn.shape != (argument.size, argument.size):
        raise ModelError(
            f"The LinearOperator has shape {fn.shape}, but its argument {label(argument)} has "
            f"{argument.size} entries."
        )
    if cocoercivity is not None and not (_is_finite(cocoercivity) and cocoercivity > 0):
        raise ModelError(f"cocoercivity must be a positive number, not {cocoercivity!r}.")
    if lipschitz is not None and not (_is_finite(lipschitz) and lipschitz >= 0):
        raise ModelError(f"lipschitz must be a nonnegative number, not {lipschitz!r}.")
    constants = (None if constant is None else float(constant) for constant in (cocoercivity, lipschitz))
    return UserOperator([argument], fn, *constants, jacobian)


def linear(A: Any, x: Any, check_adjoint: bool = True) -> cp.Expression:
    """`A @ x`, for a SciPy `LinearOperator`, a PyLops operator or a two-dimensional Dask array.

    The matrix is only applied, never formed. `x` is an affine expression, flattened in C order, and the result
    is a vector. The adjoint is tested with random vectors; `check_adjoint=False` accepts an approximate one.
    """
    if isinstance(x, np.ndarray) and np.iscomplexobj(x):
        x = cp.Constant(x)
    argument = x if isinstance(x, cp.Expression) else as_expression(x, "The argument of linear")
    if not Survey().is_affine(argument):
        raise ModelError(f"The argument of linear must be affine, and {label(argument)} is not.")
    is_matrix = isinstance(A, np.ndarray) or sp.issparse(A)
    if not (is_matrix or is_dask_array(A) or hasattr(A, "matvec")) or len(getattr(A, "shape", ())) != 2:
        raise ModelError(
            "linear needs a SciPy LinearOperator, a PyLops operator or a two-dimensional Dask array, not a "
            f"{type(A).__name__} of shape {getattr(A, 'shape', None)}."
        )
    source = DaskRows(A) if is_dask_array(A) else A
    if source.shape[1] != argument.size or 0 in source.shape:
        raise ModelError(
            f"In linear, the operator has shape {tuple(map(int, source.shape))}, but its argument "
            f"{label(argument)} has {argument.size} entries."
        )
    check_axes(source, argument)
    flat = argument if argument.ndim == 1 else cp.reshape(argument, (argument.size,), order="C")
    return cp.matmul(A, flat) if is_matrix else applied(source, flat, check_adjoint)


def power(base: Any, exponent: Any) -> cp.Expression:
    """`base ** exponent`, entry by entry and exactly.

    Unlike `cp.power`, the exponent may be an array, a `cp.Parameter` or an expression. The two broadcast
    together. If the exponent holds variables, the base must be positive.
    """
    u, p = as_expression(base, "The base of power"), as_expression(exponent, "The exponent of power")
    try:
        shape = np.broadcast_shapes(u.shape, p.shape)
    except ValueError:
        raise ModelError(
            f"In power({label(u)}, {label(p)}), shapes {u.shape} and {p.shape} do not broadcast."
        ) from None
    if variables_of(p):
        return cp.exp(cp.multiply(spread(p, shape), spread(cp.log(u), shape)))
    if parameters_of(p):
        return Pointwise([u, p], "power")
    exponents = np.asarray(dense_value(p), dtype=float)
    if not np.isfinite(exponents).all():
        raise ModelError(f"The exponent of power({label(u)}, {label(p)}) is NaN or infinite.")
    if exponents.size and exponents.min() == exponents.max():
        return spread(cp.power(u, float(exponents.flat[0]), approx=False), shape)
    return ArrayPower([u, cp.Constant(exponents)], "power")


def _is_finite(number: Any) -> bool:
    return isinstance(number, Real) and not isinstance(number, bool) and math.isfinite(number)
