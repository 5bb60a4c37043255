"""Looks for a feasible move that lowers a cost by more than a convex cost could at a stationary point."""

from collections.abc import Iterator, Sequence
from itertools import islice

import cvxpy as cp
import numpy as np

from ..expressions.bounds import Bounds
from ..expressions.cvxpy_internals import dense_value, save_value
from ..expressions.given_values import with_givens_held
from ..expressions.node_values import NodeValues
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
    entries = (
        (variable, entry, dependents)
        for variable in variables
        if (dependents := point.dependents(cost, variable))
        for entry in range(0, variable.size, variable.size // count + 1)
    )
    with np.errstate(all="ignore"):
        here = point.value(cost).item()
        for variable, entry, dependents in islice(entries, count):
            centre = dense_value(variable)
            unit = np.eye(1, variable.size, entry).reshape(variable.shape, order="F")
            for step in _steps(
                float(centre.ravel(order="F")[entry]), *(end[entry] for end in bounds.box(variable))
            ):
                save_value(variable, centre + step * unit)
                gain = here - point.moved(dependents).item()
                save_value(variable, centre)
                if gain > 0 and _is_real(gain, with_givens_held(cost), variable, step * unit, constraints):
                    save_value(variable, centre + step * unit)
                    return True
    return False


def _steps(level: float, lower: float, upper: float) -> Iterator[float]:
    ends = [level + side * max(abs(level), 1.0) * distance for distance in _DISTANCES for side in (-1, 1)]
    return (end - level for end in dict.fromkeys(np.clip(ends[::-1], lower, upper).tolist()) if end != level)


def _is_real(
    gain: float,
    cost: cp.Expression,
    variable: cp.Variable,
    move: np.ndarray,
    constraints: Sequence[cp.Constraint],
) -> bool:
    """Whether the gain is more than rounding and the stationary point's own error, and the move is feasible."""
    centre, here = dense_value(variable), float(cost.value)
    noise = _NOISE * sum(abs(float(term.value)) for term in summands(cost))
    try:
        save_value(variable, centre + move / _SHORTER)
        if not gain > 2 * _SHORTER * max(here - float(cost.value), 0.0) + noise:
            return False
        save_value(variable, centre)
        held = [with_givens_held(c) for c in constraints if variable in set(variables_of(c))]
        before = [np.max(constraint.violation()) for constraint in held]
        save_value(variable, centre + move)
        return all(np.max(constraint.violation()) <= old for constraint, old in zip(held, before))
    finally:
        save_value(variable, centre)
