"""Where a solve starts, and the point that `nearest_to` asks it to stay near."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.problem.result import Nearest, Start
from fbhf_solvers.runtime.arrays import Indices, Vector

from ..compiler.affine.parametric import now, same
from ..compiler.compiled import Compiled
from ..expressions.cvxpy_internals import dense_value
from ..expressions.errors import ModelError
from ..expressions.printing import name_of
from ..expressions.values import dense


@dataclass(frozen=True)
class LastSolve:
    x: Vector
    y: Vector
    rows: Indices
    """The linear rows that y was for."""


def warm_start(compiled: Compiled, last: LastSolve | None) -> Start:
    """The last solve's end if the variables still hold it; otherwise their values, with 0 for none."""
    layout = compiled.layout
    values = [(variable, dense_value(variable)) for variable in compiled.model.variables]
    if last is not None and all(same(layout.unpack(variable, last.x), value) for variable, value in values):
        return Start(last.x.copy(), last.y if same(last.rows, now(compiled.placement.kept)) else None)
    x = np.zeros(layout.size)
    given = [(variable, value) for variable, value in values if value is not None]
    for variable, value in given:
        x[layout.place(variable)] = layout.pack(variable, value)
    x[~np.isfinite(x)] = 0.0
    if given:
        compiled.tighten(x)
    return Start(x)


class Anchor:
    """`nearest_to`, checked."""

    def __init__(self, nearest_to: Any, compiled: Compiled) -> None:
        if not isinstance(nearest_to, Mapping) or not nearest_to:
            raise ModelError("nearest_to must be a dict from variables to points, such as {x: 0}.")
        known, layout = {id(variable) for variable in compiled.model.variables}, compiled.layout
        for key in nearest_to:
            if id(key) not in known:
                name = name_of(key) if isinstance(key, cp.Expression) else repr(key)
                raise ModelError(f"nearest_to lists {name}, which is not a variable of this problem.")
        self._points = {variable: _point(variable, given) for variable, given in nearest_to.items()}
        point = np.concatenate([layout.pack(variable, point) for variable, point in self._points.items()])
        self.nearest = Nearest(layout.indices(self._points), point, np.ones(point.size))

    def distance(self, values: Mapping[cp.Variable, Vector]) -> float:
        """It includes what a symmetric or sparse variable cannot follow."""
        return math.sqrt(sum(np.sum((values[v] - point) ** 2) for v, point in self._points.items()))


def _point(variable: cp.Variable, given: Any) -> Vector:
    what = f"The point for {variable.name()} in nearest_to"
    given = dense_value(given) if isinstance(given, cp.Expression) else given
    try:
        if given is None or np.iscomplexobj(given):
            raise TypeError
        point = np.asarray(dense(given), dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be real numbers.") from None
    if point.shape not in ((), variable.shape):
        raise ModelError(
            f"{what} has shape {point.shape}; it must be a scalar or have shape {variable.shape}."
        )
    if not np.isfinite(point).all():
        raise ModelError(f"{what} holds NaN or an infinite value.")
    return np.full(variable.shape, point)
