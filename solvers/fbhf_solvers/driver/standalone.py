"""The backend on plain NumPy callables."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..linear import LinearMap
from ..linear.user_functions import real_array
from ..problem.callable_field import CallableField
from ..problem.form import Block, Problem, Term
from ..problem.options import parse_options
from ..problem.result import Nearest, Progress, Result, Start
from ..resolvents import UserResolvent
from ..runtime.arrays import Vector, vector
from ..runtime.errors import ModelError
from .solver import Solver


def solve_callables(
    x0: Any,
    cocoercive: Callable[[Any], Any] | None,
    beta: float | None,
    monotone: Callable[[Any], Any] | None,
    resolvent: Callable[[Any, float], Any] | None,
    given: dict[str, Any],
) -> Result:
    options = parse_options(given)
    start = _point(x0, "x0")
    shape, size = start.shape, start.size
    if beta is not None and not (
        cocoercive is not None and isinstance(beta, Real) and 0 < float(beta) < np.inf
    ):
        raise ModelError(f"beta must be a positive number, given together with cocoercive; it is {beta!r}.")
    if not size:
        raise ModelError("x0 is empty.")
    terms = []
    for label, function, constant in (("cocoercive", cocoercive, beta), ("monotone", monotone, None)):
        if function is not None:
            field = CallableField(function, shape, label, cocoercivity=constant)
            terms.append(Term(label, field, LinearMap.identity(size), np.zeros(size)))
    direct = (
        () if resolvent is None else (Block(UserResolvent(resolvent, shape, "resolvent"), np.arange(size)),)
    )
    zero = LinearMap((size, size))
    problem = Problem(np.zeros(size), zero, zero, tuple(terms), direct, LinearMap((0, size)), np.zeros(0), ())

    def shaped(x: Vector) -> Vector:
        return x.reshape(shape, order="F")

    if (callback := options.callback) is not None:
        options = replace(
            options,
            callback=lambda info: callback(Progress(info.iteration, info.residual, shaped(info.iterate))),
        )
    nearest = None
    if options.nearest_to is not None:
        point = _point(options.nearest_to, "nearest_to")
        if point.shape not in ((), shape):
            raise ModelError(f"nearest_to has shape {point.shape}, but x0 has shape {shape}.")
        nearest = Nearest(np.arange(size), vector(point, size), np.ones(size))
    outcome = Solver().solve(problem, options, Start(vector(start)), nearest)
    if outcome.warning:
        warnings.warn(outcome.warning, stacklevel=3)
    return Result(shaped(outcome.x), outcome.status, outcome.iterations, outcome.residual)


def _point(values: Any, name: str) -> Vector:
    array = real_array(values, name)
    if not np.isfinite(array).all():
        raise ModelError(f"{name} contains NaN or an infinite value.")
    return array
