"""Constraint violations, each relative to the size of its own terms."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, ExpCone, PowCone3D, PowConeND

from ...expressions.printing import label
from .feasible_set import Region
from .point import Point, flat, joined
from .scales import Scales

_TINY = 1e-300  # keeps a size of 0 from dividing
_LEAST_ARGUMENT = 1e-2  # of an exponential cone's largest argument, so that one at 0 can still move


def worst_violation(point: Point, region: Region, scales: Scales) -> tuple[float, str]:
    """The largest relative violation at the point on show, and what is violated."""
    found = (
        (float(np.max(excess, initial=0.0)), what) for excess, what in _violations(point, region, scales)
    )
    worst, what = max(found, key=lambda pair: pair[0])
    if isinstance(what, str):
        return worst, what
    return worst, next((name for named, name in point.model.names if named.id == what.id), label(what))


def _violations(point: Point, region: Region, scales: Scales) -> Iterator[tuple[Any, Any]]:
    x = joined(point.model.variables)
    outside = np.maximum(region.lower - x, x - region.upper)
    size = np.maximum(np.maximum(np.abs(x), np.abs(region.clip(x))), scales.small)
    excess = np.nan_to_num(outside / size, nan=np.inf, posinf=np.inf)
    yield excess, f"the bounds on {point.name(int(excess.argmax()))}" if x.size else ""
    for (row, equality, constraint), size in zip(region.rows, scales.row_sizes):
        value = flat(row)
        # Just outside an atom's domain there is no value. The domain is judged as a constraint of its own.
        undefined = ~np.isfinite(value) & (not row.is_affine())
        excess = np.where(undefined, 0.0, np.abs(value) if equality else value) / np.maximum(size, _TINY)
        yield np.nan_to_num(excess, nan=np.inf, posinf=np.inf), constraint
    sizes = iter(scales.term_sizes([argument for cone in region.cones for argument in cone.args]))
    for cone in region.cones:
        shaped = [next(sizes).reshape(argument.shape, order="F") + _TINY for argument in cone.args]
        values = [flat(argument).reshape(argument.shape, order="F") for argument in cone.args]
        yield np.nan_to_num(_cone_violation(cone, values, shaped), nan=np.inf), cone


def _cone_violation(cone: cp.Constraint, values: list[np.ndarray], sizes: list[np.ndarray]) -> Any:
    if isinstance(cone, SOC):
        axis = cone.axis if values[1].ndim == 2 else None
        length, size = (np.linalg.norm(part, axis=axis) for part in (values[1], sizes[1]))
        return (length - values[0].ravel()) / np.maximum(size, sizes[0].ravel())
    if isinstance(cone, PSD):
        least = np.linalg.eigvalsh(values[0] + values[0].swapaxes(-1, -2))[..., 0] / 2
        return -least / np.linalg.norm(sizes[0], axis=-1).max(axis=-1)
    if isinstance(cone, ExpCone):
        (x, y, z), (dx, dy, dz) = (
            values,
            (np.maximum(size, _LEAST_ARGUMENT * np.max(sizes, axis=0)) for size in sizes),
        )
        return _least_push(lambda t: x - t * dx < (y + t * dy) * (np.log(z + t * dz) - np.log(y + t * dy)))
    if isinstance(cone, PowCone3D):
        powers = np.broadcast_to(cone.alpha.value, values[0].shape or (1,)).ravel()
        bases, steps = (np.array([part.ravel() for part in parts[:2]]) for parts in (values, sizes))
        return _power_violation(bases, steps, np.array([powers, 1 - powers]), values[2], sizes[2])
    if isinstance(cone, PowConeND):
        parts = (values[0], sizes[0], np.asarray(cone.alpha.value))
        bases, steps, powers = (
            p.T if cone.axis == 1 and p.ndim == 2 else p.reshape(len(p), -1) for p in parts
        )
        return _power_violation(bases, steps, powers, values[1], sizes[1])
    return np.max(cone.violation()) / max(size.max() for size in sizes)


def _power_violation(
    bases: np.ndarray, steps: np.ndarray, powers: np.ndarray, bound: np.ndarray, step: np.ndarray
) -> float:
    def inside(t: float) -> np.ndarray:
        return np.prod((bases + t * steps) ** powers, axis=0) >= (np.abs(bound) - t * step).ravel()

    return _least_push(inside)


def _least_push(inside: Callable[[float], np.ndarray]) -> float:
    """The least relative move of the arguments that puts them all in their cones, to within a quarter."""
    pushes = [0.0, *np.geomspace(1e-12, 10, 135)]
    return next((float(push) for push in pushes if np.all(inside(push))), np.inf)
