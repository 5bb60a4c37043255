"""The feasible set: a box, rows, and cones."""

import copy

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from ...expressions.cvxpy_internals import atom_domain, is_slice_of_variable, sparsity_pattern
from ...expressions.given_values import givens_of, with_givens_held
from ...expressions.walking import subexpressions
from .point import Point, flat


def _spread(value: object, shape: tuple[int, ...]) -> np.ndarray:
    expression = value if isinstance(value, cp.Expression) else cp.Constant(value)
    return np.broadcast_to(flat(expression).reshape(expression.shape, order="F"), shape).ravel(order="F")


def is_symmetric_matrix(variable: cp.Variable) -> bool:
    return bool(variable.ndim >= 2 and variable.is_symmetric())


class Region:
    """The constraints, the variables' attributes, and the domains of the constraints and penalties."""

    def __init__(self, point: Point) -> None:
        self._point, model = point, point.model
        self.lower, self.upper = np.full(point.x.size, -np.inf), np.full(point.x.size, np.inf)
        self.rows: list[tuple[cp.Expression, bool, cp.Constraint]] = []
        """(e, whether e == 0 rather than e <= 0, the constraint as written)."""
        self.cones: list[cp.Constraint] = []
        for variable in model.variables:
            self._add_attributes(variable)
        for constraint in model.constraints:
            self._add(constraint)
        for expression in [*model.penalties, *(side for c in model.constraints for side in c.args)]:
            for constraint in _atom_domains(expression):
                self._add(constraint)

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def within(self, radius: np.ndarray) -> "Region":
        near, x = copy.copy(self), self._point.x
        near.lower, near.upper = np.maximum(self.lower, x - radius), np.minimum(self.upper, x + radius)
        return near

    def coupled(self) -> list[cp.Variable]:
        """The variables that a penalty or anything but the box acts on."""
        items = [*self._point.model.penalties, *self.cones, *(row for row, _, _ in self.rows)]
        return list(
            dict.fromkeys(
                variable for item in items for variable in self._point.chosen(item) if variable.size
            )
        )

    def _bound(self, selection: cp.Expression, lower: object = None, upper: object = None) -> None:
        positions = self._point.positions(selection)
        if lower is not None:
            np.maximum.at(self.lower, positions, _spread(lower, selection.shape))
        if upper is not None:
            np.minimum.at(self.upper, positions, _spread(upper, selection.shape))

    def _add_attributes(self, variable: cp.Variable) -> None:
        attributes = variable.attributes
        self._bound(variable, *(variable.bounds or ()))
        if attributes["nonneg"] or attributes["pos"]:
            self._bound(variable, lower=0.0)
        if attributes["nonpos"] or attributes["neg"]:
            self._bound(variable, upper=0.0)
        if attributes["diag"] or sparsity_pattern(variable) is not None:
            room = np.zeros(variable.shape)
            room[np.diag_indices(len(room)) if attributes["diag"] else sparsity_pattern(variable)] = np.inf
            self._bound(variable, -room, room)
        elif variable.size > 1 and is_symmetric_matrix(variable):
            self._add(variable == cp.swapaxes(variable, -1, -2))
        if attributes["PSD"] or attributes["NSD"]:
            self._add(variable >> 0 if attributes["PSD"] else variable << 0)

    def _add(self, constraint: cp.Constraint) -> None:
        if not constraint.size:
            return
        equality = isinstance(constraint, Equality | Zero)
        if isinstance(constraint, Equality | Inequality):
            (left, right), row = constraint.args, constraint.expr
        elif isinstance(constraint, Zero | NonPos):
            left, right, row = constraint.expr, cp.Constant(0.0), constraint.expr
        elif isinstance(constraint, NonNeg):
            left, right, row = cp.Constant(0.0), constraint.expr, -constraint.expr
        else:
            self.cones.append(constraint)
            return
        if self._is_bound(left, right, row):
            self._bound(left, right if equality else None, right)
        elif self._is_bound(right, left, row):
            self._bound(right, left, left if equality else None)
        else:
            self.rows.append((row, equality, constraint))

    def _is_bound(self, side: cp.Expression, other: cp.Expression, row: cp.Expression) -> bool:
        own = self._point.own
        if side.shape != row.shape or not is_slice_of_variable(side) or not own(side):
            return False
        return not own(other) and not givens_of(other)


def _atom_domains(expression: cp.Expression) -> list[cp.Constraint]:
    """`expression.domain` without the variables' attributes, which it repeats for every occurrence."""
    if expression.is_affine():
        return []
    domain = (constraint for node in subexpressions([expression]) for constraint in atom_domain(node))
    # In a DCP expression, a domain that is not DCP, such as norm(x) >= 0, holds everywhere.
    return [c for c in domain if c.variables() and with_givens_held(c).is_dcp()]
