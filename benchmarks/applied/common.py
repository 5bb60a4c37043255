"""What the applied models share: their result, and the pieces of their checks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

ACCURACY = 1e-4
"""A model counts as solved if its check gives at most this."""


class Model(NamedTuple):
    problem: Any
    check: Callable[[], float]
    """The relative residual or error of the variables' values, worked out without our code."""


def unknown(start: ArrayLike, name: str | None = None, **attributes: Any) -> cp.Variable:
    """A variable with the shape and value of `start`."""
    start = np.asarray(start, dtype=float)
    return cp.Variable(start.shape, name=name, value=start, **attributes)


def values(block: cp.Variable | dict[Any, cp.Variable], columns: int) -> np.ndarray:
    """The values of a matrix variable, or of a dict of scalars that stands for one row by row."""
    if isinstance(block, dict):
        return np.array([entry.value for entry in block.values()], dtype=float).reshape(-1, columns)
    return block.value


def worst(*residuals: ArrayLike) -> float:
    """The largest magnitude in any of the arrays, or NaN if there is one."""
    return float(np.max([np.abs(residual).max(initial=0) for residual in residuals]))


def gap(slack: np.ndarray, level: np.ndarray, upper: ArrayLike = np.inf) -> np.ndarray:
    """The natural residual, which is zero where `slack` complements `0 <= level <= upper`."""
    return level - np.clip(level - slack, 0, upper)
