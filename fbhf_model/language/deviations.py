"""Looks for a feasible move that lowers a cost by more than a convex cost could at a stationary point."""

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ..expressions.bounds import Bounds
from ..expressions.cvxpy_internals import dense_value, save_value, values_kept
from ..expressions.given_values import with_givens_held
from ..expressions.node_values import Dependents, NodeValues
from ..expressions.summands import summands
from ..expressions.walking import variables_of

_DISTANCES = (0.01, 0.5, 4.0)  # in units of the entry, or of 1
_SHORTER = 8  # a convex cost gains at most this many times what it does over this share of the move
_NOISE = 1e-9  # of the cost's terms


def better_move(
    cost: cp.Expression,
    variables: Sequence[cp.Variable],
    bounds: Bounds,
    constraints: Sequence[cp.Constraint],
    count: int,
    point: NodeValues,
) -> bool:
    """Tries about `count` entries, one at a time. If one gains, its variable is left at the better point."""
    dependents = Dependents(cost)
    entries = [
        (v, k) for v in variables if dependents.holds(v) for k in range(0, v.size, v.size // count + 1)
    ]
    with np.errstate(all="ignore"):
        here = point.value(cost).item()
        for variable, entry in entries[:count]:
            if not (moving := dependents.of(variable, entry)):
                continue
            centre = dense_value(variable)
            unit = np.eye(1, variable.size, entry).reshape(variable.shape, order="F")
            level = float(centre.ravel(order="F")[entry])
            for step in _steps(level, *(end[entry] for end in bounds.box(variable))):
                if (gain := here - _cost_after(step * unit, moving, point)) > 0:
                    # A real gain is more than rounding and the stationary point's own error.
                    slight = max(here - _cost_after(step * unit / _SHORTER, moving, point), 0.0)
                    real = gain > 2 * _SHORTER * slight and gain > 2 * _SHORTER * slight + _noise(cost, point)
                    if real and _is_feasible(variable, step * unit, constraints):
                        save_value(variable, centre + step * unit)
                        return True
    return False


def _steps(level: float, lower: float, upper: float) -> Iterator[float]:
    ends = [level + side * max(abs(level), 1.0) * distance for distance in _DISTANCES for side in (-1, 1)]
    return (end - level for end in dict.fromkeys(np.clip(ends[::-1], lower, upper).tolist()) if end != level)


def _cost_after(move: np.ndarray, moving: list[Any], point: NodeValues) -> float:
    variable = moving[0]
    with values_kept([variable]):
        save_value(variable, dense_value(variable) + move)
        return point.moved(moving).item()


def _noise(cost: cp.Expression, point: NodeValues) -> float:
    return _NOISE * sum(abs(point.value(term).item()) for term in summands(cost))


def _is_feasible(variable: cp.Variable, move: np.ndarray, constraints: Sequence[cp.Constraint]) -> bool:
    """Whether the move violates no constraint more than the point does."""
    held = [with_givens_held(c) for c in constraints if variable in set(variables_of(c))]
    before = [np.max(constraint.violation()) for constraint in held]
    with values_kept([variable]):
        save_value(variable, dense_value(variable) + move)
        return all(np.max(constraint.violation()) <= old for constraint, old in zip(held, before))
