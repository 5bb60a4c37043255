"""What is differentiated: an expression, or a constraint's multiplier, as a function of (x, y, parameters)."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fbhf_solvers.algorithm.solution_point import Point
from fbhf_solvers.runtime.arrays import Vector

from ...compiler.convex import kinds
from ...compiler.convex.convex_terms import Dual, Use
from ...expressions.building import spread, stacked
from ...expressions.degree import Survey
from ...expressions.errors import ModelError
from ...expressions.printing import label
from ...expressions.values import dense
from ...expressions.walking import parameters_of
from .drift import BALLS
from .graph import PARAMETERS, POINT, Graph, Vertex, flat
from .slopes import slope_of
from .snapshot import conditions_of
from .solution import Solution
from .trees import Leaves, Trees


class Outputs:
    def __init__(self, solution: Solution, point: Point) -> None:
        self._problem, self._snapshot = solution
        self._graph, self.leaves = Graph(), Leaves(self._snapshot.parameters)
        self._x, self._y, self._u = Vertex(point.x, POINT), Vertex(point.y, POINT), point.u
        self._trees = Trees(self._graph, self.leaves, self._snapshot.layout, self._x)

    def vertex(self, item: Any) -> Vertex:
        if isinstance(item, cp.Constraint):
            return self._multiplier(item)
        if not isinstance(item, cp.Expression) or item.is_complex():
            raise ModelError(f"Expected a variable, a real expression or a constraint, not {label(item)}.")
        vertex = self._trees.vertex(item)
        if np.isnan(dense(vertex.value)).any():
            raise ModelError(f"{label(item)} is undefined at the solution.")
        return vertex

    def forward(self, vertex: Vertex, dx: Vector, dy: Vector, changes: Mapping[cp.Parameter, Any]) -> Any:
        moved = {self.leaves[p]: change for p, change in changes.items() if p in self.leaves}
        tangents = self._graph.push({self._x: dx, self._y: dy, **moved}, POINT | PARAMETERS)
        return dense(tangents.get(vertex, np.zeros(vertex.value.shape)))

    def backward(self, weights: dict[Vertex, Any]) -> tuple[Vector, Vector, dict[cp.Parameter, Any]]:
        """The weights on dx, on dy, and on the parameters themselves."""
        found = self._graph.pull(dict(weights), POINT | PARAMETERS)
        on_x, on_y = (np.zeros(vertex.value.size) + found.get(vertex, 0.0) for vertex in (self._x, self._y))
        return (
            on_x,
            on_y,
            {parameter: found[vertex] for parameter, vertex in self.leaves.items() if vertex in found},
        )

    def _multiplier(self, constraint: cp.Constraint) -> Vertex:
        dual = self._snapshot.duals.get(id(constraint))
        coupled = [each.multipliers for each in self._snapshot.model.coupled if each.constraint is constraint]
        conditions = conditions_of(self._problem)
        if len(coupled) == 1:
            return self._trees.vertex(coupled[0][0] if len(coupled[0]) == 1 else stacked(coupled[0]))
        if not coupled and dual is not None and dual.pieces:
            return self._read(dual)
        if conditions is not None and (value := conditions.multiplier_of(constraint)) is not None:
            return self._trees.vertex(
                spread(value, constraint.shape) if value.size == constraint.size else value
            )
        raise ModelError(
            f"{label(constraint)} has no multiplier: it is a bare equation, is in several players' lists, or is "
            "not among this problem's constraints."
        )

    def _read(self, dual: Dual) -> Vertex:
        """The compiler's own reading of the multiplier from those of the rows, differenced."""
        snapshot, graph, constraint = self._snapshot, self._graph, dual.constraint
        rows = np.concatenate([np.r_[snapshot.places[piece]] for piece in dual.pieces])
        vertices = [graph.picked(self._y, rows, rows.shape)]
        first = dual.pieces[0]
        if isinstance(first, Use) and first.kind is kinds.LEVEL_SET:  # whose matrix is constant
            argument = snapshot.value(first.form.entries).map(self._x.value.size)
            vertices.append(graph.sloped(self._u[rows], (self._x,), lambda _: argument))
        values, scale = [vertex.value for vertex in vertices], snapshot.row_scale(constraint)

        def read(*arguments: Any) -> Any:
            return _as_stored(constraint, dual.read(*arguments)) / scale

        def slope(position: int) -> Any:
            if (
                not position
                and isinstance(first, Use)
                and isinstance(ball := snapshot.resolvent(first), BALLS)
            ):
                return _of_dual_norm(ball, self._u[rows], values[0], value)
            if position < len(values):
                with snapshot.replayed():
                    return slope_of(read, values, position)
            parameter = parameters[position - len(values)]

            def at(value: Any) -> Any:
                with snapshot.replayed(parameter, value):
                    return read(*values)

            return slope_of(at, [dense(snapshot.parameters[parameter])], 0)

        # Only a nonlinear constraint's multiplier is divided by data.
        parameters = [] if all(map(Survey().is_affine, constraint.args)) else parameters_of(constraint)
        with snapshot.replayed():
            value = read(*values)
        return graph.sloped(value, [*vertices, *(self.leaves[parameter] for parameter in parameters)], slope)


def _of_dual_norm(ball: Any, u: Vector, y: Vector, multipliers: Any) -> sp.csr_array:
    """A ball's multiplier is a multiple of the dual norm of y. That has ties, but u is always along its slope."""
    groups = ball.groups()
    products = np.bincount(groups, u * y)
    rates = np.where(products > 0, flat(multipliers) / products, 0.0)
    return sp.csr_array((u * rates[groups], (groups, np.arange(u.size))))


def _as_stored(constraint: cp.Constraint, multiplier: Any) -> Any:
    """In the shape of `dual_value`, or end to end if that is a list."""
    if len(constraint.dual_variables) == 1:
        return np.asarray(multiplier)
    copy = constraint.copy()
    copy.save_dual_value(multiplier)
    return np.concatenate([flat(part) for part in copy.dual_value])
