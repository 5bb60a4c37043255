"""Jacobians of small numerical functions that have no rule, by central differences."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Vector, peak

from ...expressions.errors import ModelError
from .graph import flat, shaped

_STEP = 1e-6  # relative; rounding then leaves about ten digits
_FEW = 12  # entries, which are cheaper to move one by one
_STEEP = 1e8  # stands in for an infinite slope, as in the solver


def finite(slope: Any) -> Any:
    if isinstance(slope, LinearMap) or np.isfinite(slope).all():
        return slope
    return np.nan_to_num(slope, posinf=_STEEP, neginf=-_STEEP)


def _steps(values: Vector) -> Vector:
    sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
    return _STEP * np.where(sizes > 0, sizes, peak(sizes) or 1.0)


def _change(function: Callable[[Vector], Vector], at: Vector, step: Vector) -> Vector:
    """One-sided in the entries where the other side is undefined."""
    values = []
    for sign in (1, 0, -1):
        try:
            values.append(np.array(function(at + sign * step)))
        except ModelError:  # a weight below zero, say
            values.append(np.array(np.nan))
    above, middle, below = values
    change = (above - below) / 2
    for side in (above - middle, middle - below, 0.0):
        change = np.where(np.isfinite(change), change, side)
    return change


def _in_one(function: Callable[..., Any], values: list[Any], position: int) -> Callable[[Vector], Vector]:
    shape = np.shape(values[position])
    return lambda v: flat(function(*values[:position], shaped(v, shape), *values[position + 1 :]))


def entrywise_slope(function: Callable[..., Any], values: list[Vector], position: int) -> Vector:
    step = _STEP * np.maximum(np.abs(values[position]), 1e-2)
    return _change(_in_one(function, values, position), values[position], step) / step


def slope_of(function: Callable[..., Any], values: list[Any], position: int) -> sp.csr_array:
    """In argument `position`. It takes few calls if each entry of the result follows one entry of that."""
    moved, at = _in_one(function, values, position), flat(values[position]).astype(float)
    steps, numbers = _steps(at), np.arange(at.size)
    if at.size > _FEW:
        base = moved(at).copy()
        owners = np.zeros(base.size, dtype=np.intp)
        for bit in range(int(at.size).bit_length()):
            owners += (moved(at + steps * (numbers >> bit & 1)) != base).astype(np.intp) << bit
        owners = np.minimum(owners, at.size - 1)
        slopes = _change(moved, at, steps) / steps[owners]
        trial = steps * np.random.default_rng(0).uniform(0.5, 1.0, at.size)
        expected = _change(moved, at, trial)
        if np.allclose(slopes * trial[owners], expected, 1e-5, 1e-7 * peak(expected)):
            return sp.csr_array((slopes, owners, np.arange(base.size + 1)), shape=(base.size, at.size))
    columns = [sp.csr_array(_change(moved, at, steps * (numbers == k))[None] / steps[k]) for k in numbers]
    return sp.csr_array(sp.vstack(columns).T)
