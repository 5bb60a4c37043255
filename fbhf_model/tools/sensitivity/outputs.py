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
from ...expressions.given_values import Multiplier
from ...expressions.printing import label
from ...expressions.values import dense
from ...expressions.walking import parameters_of, subexpressions
from .atom_slopes import checked_slope
from .drift import BALLS
from .graph import PARAMETERS, POINT, Graph, Sweep, Vertex, flat
from .snapshot import conditions_of
from .solution import Solution
from .trees import Leaves, Trees


class Outputs:
    def __init__(self, solution: Solution, point: Point) -> None:
        self._problem, self._snapshot = solution
        self.graph, self.leaves = Graph(), Leaves(self._snapshot.parameters)
        self._x, self._y, self._u = Vertex(point.x, POINT), Vertex(point.y, POINT), point.u
        self._trees = Trees(self.graph, self.leaves, self._snapshot.layout, self._x)

    def vertex(self, item: Any) -> Vertex:
        if isinstance(item, cp.Constraint):
            return self._multiplier(item)
        if not isinstance(item, cp.Expression) or item.is_complex():
            raise ModelError(f"Expected a variable, a real expression or a constraint, not {label(item)}.")
        for node in subexpressions([item]) if item.args else ():
            if (
                isinstance(node, Multiplier) and node.args[0] not in self._snapshot.layout
            ):  # which only `item` holds
                read = self._multiplier(node.constraint)
                self._trees.give(node, self.graph.picked(read, np.arange(node.size), node.shape))
        vertex = self._trees.vertex(item)
        if not np.isfinite(dense(vertex.value)).all():
            raise ModelError(f"{label(item)} is undefined at the solution.")
        return vertex

    def pushed(self, dz: Vector, changes: Mapping[cp.Parameter, Any]) -> Sweep:
        dx, dy = np.split(dz, [self._x.value.size])
        return self.graph.push({self._x: dx, self._y: dy, **self.leaves.moved(changes)}, POINT | PARAMETERS)

    def forward(self, vertex: Vertex, dz: Vector, changes: Mapping[cp.Parameter, Any]) -> Any:
        return dense(self.pushed(dz, changes).get(vertex, np.zeros(vertex.value.shape)))

    def pulled(self, weights: Sweep) -> Sweep:
        return self.graph.pull(dict(weights), POINT | PARAMETERS)

    def on_unknowns(self, pulled: Sweep) -> Vector:
        """The weights on (dx, dy)."""
        return np.concatenate([np.zeros(v.value.size) + pulled.get(v, 0.0) for v in (self._x, self._y)])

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
        snapshot, graph, constraint = self._snapshot, self.graph, dual.constraint
        rows = np.concatenate([np.r_[snapshot.places[piece]] for piece in dual.pieces])
        vertices = [graph.picked(self._y, rows, rows.shape)]
        first = dual.pieces[0]
        if isinstance(first, Use) and first.kind is kinds.LEVEL_SET:  # whose matrix is constant
            argument = snapshot.value(first.form.entries).map(self._x.value.size)
            vertices.append(graph.sloped(self._u[rows], (self._x,), lambda _: argument))
        values, scale = [vertex.value for vertex in vertices], snapshot.row_scale(constraint)

        def read(*arguments: Any) -> Any:
            return _as_stored(constraint, dual.read(*arguments)) / scale

        def name() -> str:
            return f"The multiplier of {label(constraint)}"

        def slope(position: int) -> Any:
            if (
                not position
                and isinstance(first, Use)
                and isinstance(ball := snapshot.resolvent(first), BALLS)
            ):
                return _of_dual_norm(ball, self._u[rows], values[0], value)
            if position < len(values):
                with snapshot.replayed():
                    return checked_slope(read, values, position, name)
            parameter = parameters[position - len(values)]

            def at(value: Any) -> Any:
                with snapshot.replayed(parameter, value):
                    return read(*values)

            return checked_slope(at, [dense(snapshot.parameters[parameter])], 0, name)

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
