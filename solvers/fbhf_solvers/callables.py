"""A user's NumPy function as a field."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .arrays import Vector, peak
from .errors import ModelError
from .linear import LinearMap
from .problem import Field

_MOST_DIFFERENCED = 300  # entries, above which a Jacobian by differences costs too many calls


def real_array(values: Any, name: str) -> Vector:
    """A fresh float64 array, or a `ModelError` that names what is wrong."""
    try:
        array = np.asarray(values)
        if values is not None and not np.iscomplexobj(array):
            return np.array(array, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{name} must be an array of real numbers, not {type(values).__name__} {values!r:.60}.")


def checked_callable(function: Callable[..., Any], label: str) -> Callable[..., Any]:
    if not callable(function):
        raise ModelError(f"{label} must be callable, not {type(function).__name__}.")
    return function


def call_on_copy(
    function: Callable[..., Any], u: Vector, shape: tuple[int, ...], label: str, *rest: Any
) -> Vector:
    result = real_array(function(u.reshape(shape, order="F").copy(), *rest), f"The result of {label}")
    if result.shape != shape and not (result.size == u.size == 1):
        raise ModelError(f"{label} returned shape {result.shape} for an argument of shape {shape}.")
    return result.ravel(order="F")


def differenced_jacobian(value: Callable[[Vector], Vector], u: Vector) -> LinearMap:
    """One-sided differences, from whichever side is finite."""
    base = value(u).copy()
    columns = np.zeros((u.size, base.size))
    for j, step in enumerate(1e-7 * np.maximum(np.abs(u), 1e-2 * peak(u) or 1e-2)):
        for signed in (step, -step):
            moved = u.copy()
            moved[j] += signed
            change = value(moved) - base
            if np.isfinite(change).all():
                columns[j] = change / (moved[j] - u[j])
                break
    return LinearMap.of(columns.T)


class CallableField(Field):
    """`function` gets its own copy of the argument, in `shape`, and may reuse the array that it returns."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        shape: tuple[int, ...],
        label: str,
        cocoercivity: float | None = None,
        lipschitz: float | None = None,
        jacobian: Callable[[Any], Any] | None = None,
    ) -> None:
        checked_callable(function, label)
        self._function, self._shape, self._label, self._jacobian = function, shape, label, jacobian
        self.curvature = None if cocoercivity is None else 1 / cocoercivity
        self.lipschitz = lipschitz
        self.differentiable = jacobian is not None or np.prod(shape) <= _MOST_DIFFERENCED  # type: ignore[assignment]

    def value(self, u: Vector) -> Vector:
        return call_on_copy(self._function, u, self._shape, self._label)

    def jacobian(self, u: Vector) -> LinearMap | None:
        if self._jacobian is None:
            return differenced_jacobian(self.value, u) if self.differentiable else None
        matrix = self._jacobian(u.reshape(self._shape, order="F").copy())
        if sp.issparse(matrix):
            matrix = sp.csr_array(matrix, dtype=np.float64, copy=True)
        elif not isinstance(matrix, LinearOperator):
            matrix = np.atleast_2d(real_array(matrix, f"The Jacobian of {self._label}"))
        if matrix.shape != (u.size, u.size):
            raise ModelError(
                f"The Jacobian of {self._label} has shape {matrix.shape}, not {(u.size, u.size)}."
            )
        return LinearMap.of(matrix)
