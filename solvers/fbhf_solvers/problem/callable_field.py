"""A user's NumPy function as a field."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..linear import LinearMap
from ..linear.user_functions import call_on_copy, checked_callable, differenced_jacobian, real_array
from ..runtime.arrays import Vector
from ..runtime.errors import ModelError
from .form import Field

_MOST_DIFFERENCED = 300  # entries, above which a Jacobian by differences costs too many calls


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
