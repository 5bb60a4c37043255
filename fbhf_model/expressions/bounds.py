"""The bounds that attributes and plain constraints such as `x[1:] >= 0` put on variables."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from fbhf_solvers.runtime.arrays import Vector

from .cvxpy_internals import dense_value
from .selections import selected
from .values import dense
from .walking import parameters_of, variables_of

LOWER, UPPER = 0, 1
_UNBOUNDED, _TIGHTER = (np.array([-np.inf]), np.array([np.inf])), (np.maximum, np.minimum)


def attribute_bounds(variable: cp.Variable) -> list[tuple[int, Any]]:
    """(side, limit) pairs, each limit an array or a constant expression."""
    given = variable.attributes
    pairs = [(side, limit) for side, limit in enumerate(variable.bounds or ()) if limit is not None]
    pairs += [(LOWER, 0.0)] * bool(given["nonneg"] or given["pos"])
    pairs += [(UPPER, 0.0)] * bool(given["nonpos"] or given["neg"])
    return pairs


def limit_values(limit: Any, shape: tuple[int, ...], entries: Any = slice(None)) -> Vector:
    """The given entries, in Fortran order, of the limit broadcast to `shape`."""
    if type(limit) is float and not shape:
        return np.array([limit])[entries]
    value = dense(dense_value(limit) if isinstance(limit, cp.Expression) else limit)
    if np.ndim(value) == 0 and isinstance(entries, slice):
        return np.full(shape, value).ravel()[entries]
    return np.broadcast_to(value, shape).T.flat[entries]


class Bounds:
    """`with_parameters=False` leaves out the bounds that a parameter can move."""

    def __init__(self, constraints: Iterable[cp.Constraint], with_parameters: bool = True) -> None:
        self._with_parameters = with_parameters
        self._written: dict[cp.Variable, list[Any]] = defaultdict(list)
        self._boxes: dict[cp.Variable, tuple[Vector, Vector]] = {}
        self.parameters: set[int] = set()
        """The ids of the parameters in the boxes given out so far."""
        for constraint in constraints:
            if isinstance(constraint, Inequality | Equality):
                left, right = constraint.args
                sides = ((left, right, UPPER), (right, left, LOWER))
            elif isinstance(constraint, cp.NonNeg):
                sides = ((constraint.args[0], cp.Constant(0.0), LOWER),)  # type: ignore[assignment]
            else:
                continue
            for bounded, limit, side in sides:
                picked = selected(bounded) if bounded.size == constraint.size else None
                if picked and not variables_of(limit):
                    for end in (LOWER, UPPER) if isinstance(constraint, Equality) else (side,):
                        self._written[picked[0]].append((end, limit, picked[1], constraint.shape))

    def box(self, variable: cp.Variable) -> tuple[Vector, Vector]:
        if variable not in self._boxes:
            size = math.prod(variable.shape)
            box = _UNBOUNDED[LOWER].repeat(size), _UNBOUNDED[UPPER].repeat(size)
            for side, limit in attribute_bounds(variable):
                if self._reads(limit):
                    _TIGHTER[side](box[side], limit_values(limit, variable.shape), out=box[side])
            for side, limit, entries, shape in self._written.get(variable, ()):
                if self._reads(limit):
                    _TIGHTER[side].at(box[side], entries, limit_values(limit, shape))
            self._boxes[variable] = box
        return self._boxes[variable]

    def _reads(self, limit: Any) -> bool:
        """Whether this limit counts. Its parameters are noted if so."""
        parameters = parameters_of(limit) if isinstance(limit, cp.Expression) else []
        if self._with_parameters:
            self.parameters.update(parameter.id for parameter in parameters)
        return self._with_parameters or not parameters

    def signs(self, variable: cp.Variable) -> dict[str, bool]:
        """The sign, as a keyword for a `cp.Variable` or a `cp.Parameter`."""
        lower, upper = self.box(variable)
        if variable.is_nonneg() or (lower >= 0).all():
            return {"nonneg": True}
        return {"nonpos": True} if variable.is_nonpos() or (upper <= 0).all() else {}
