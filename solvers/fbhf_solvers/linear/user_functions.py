"""Calling functions that we did not write."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.arrays import Vector, peak
from ..runtime.errors import ModelError
from . import LinearMap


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
