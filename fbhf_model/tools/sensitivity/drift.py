"""How the parameters move the conditions at a fixed point: the r and s of the backend's linearisation.

Each convex term is a function of an affine u, and adds Aᵀy to the operator, with y its slope or multiplier.
So r = dF + dAᵀy + Aᵀdy, where the middle term is a second derivative of Σ y·u, in the point and the parameters.
"""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.algorithm.solution_point import Point
from fbhf_solvers.resolvents import L1Ball, L2Ball, NuclearBall, PiecewiseLinear
from fbhf_solvers.resolvents.block_sum import BlockSum
from fbhf_solvers.resolvents.resolvent import Resolvent
from fbhf_solvers.runtime.arrays import Vector

from ...compiler.affine.entries import Entries
from ...compiler.affine.parametric import is_live
from ...compiler.convex.convex_terms import Piece, Use
from ...expressions.selections import selected
from .bilinear import MATMUL
from .graph import PARAMETERS, POINT, Graph, Sweep, Vertex, add_to
from .recorded import Recorded
from .snapshot import Snapshot
from .trees import Leaves, Trees

BALLS = (L1Ball, L2Ball, NuclearBall)
_SHORT_STEP = 1e-7  # of a group's size: it passes no kink, and rounding leaves nine digits


class Drift:
    """At a solution, with the resolvents' steps."""

    def __init__(self, snapshot: Snapshot, point: Point, steps: Vector) -> None:
        x, y = point.x, point.y
        self._snapshot, self.leaves = snapshot, Leaves(snapshot.parameters)
        # The operator's slopes in x are the backend's. They are followed here only if there may be a kink to find.
        for reach in (0, POINT):
            self.graph, self._in_operator = Graph(), Vertex(x, reach)
            trees = Trees(self.graph, self.leaves, snapshot.layout, self._in_operator)
            self._operator = self._operator_vertex(trees, x)
            if not trees.may_have_kink:
                break
        graph, self._point, self._rows = self.graph, Vertex(x, POINT), y.size
        self._recorded = recorded = Recorded(snapshot, graph, self.leaves, self._point)
        arguments, slopes, shifts, places = [], [], [], [np.zeros(0, np.intp)]
        for piece, place in snapshot.places.items():
            if _follows_parameters(piece):
                u = recorded.form(piece.form)
                moved_u, moved_y = self._motion(piece, u.value, y[place], steps[place])
                arguments.append(u)
                slopes.append(moved_y)
                shifts.append(graph.total([u, graph.negated(moved_u)]) if moved_u.reach else u)
                places.append(np.arange(place.start, place.stop))
        parts = snapshot.parts
        for pieces, slope in (
            (parts.linear, self._weights),
            (parts.quadratic, self._product),
            (parts.smooth, self._field),
        ):
            for piece in filter(_follows_parameters, pieces):
                arguments.append(recorded.form(piece.form))
                slopes.append(slope(piece, self._held(arguments[-1])))
        self._u, self._y, self._shift = (graph.joined(vertices) for vertices in (arguments, slopes, shifts))
        self._places = np.concatenate(places)
        self._multipliers = graph.pull({self._u: self._y.value}, POINT)

    def _operator_vertex(self, trees: Trees, x: Vector) -> Vertex:
        snapshot, graph = self._snapshot, self.graph
        vertices = [
            (trees.vertex(operator), selected(target)) for operator, target in snapshot.model.operators
        ]
        vertices = [(vertex, picked) for vertex, picked in vertices if vertex.reach]
        if not vertices:
            return Vertex(x)
        rows = Entries.stack(
            *[snapshot.layout.entries(picked[0]).take(picked[1]) for _, picked in vertices if picked]
        )
        placing = rows.map(x.size).T
        placing = placing if snapshot.row_transform is None else snapshot.row_transform @ placing
        return graph.sloped(x, [graph.joined([vertex for vertex, _ in vertices])], lambda _: placing)

    def _held(self, vertex: Vertex) -> Vertex:
        """The same, as a function of the parameters alone."""
        return self.graph.step(vertex.value, (vertex,), lambda t: t[0], lambda w, _: w, PARAMETERS)

    def _weights(self, piece: Piece, u: Vertex) -> Vertex:
        return self._recorded.vertex(piece.data[0])

    def _product(self, piece: Piece, u: Vertex) -> Vertex:
        return self.graph.product(MATMUL, self._recorded.vertex(piece.data[0]), u)

    def _field(self, use: Any, u: Vertex) -> Vertex:
        of_data = self._recorded.call(lambda *data: use.kind.make(*data).value(u.value), use.data)
        field = use.kind.make(*map(self._snapshot.value, use.data))
        of_argument = self.graph.sloped(np.zeros(u.value.size), (u,), lambda _: field.jacobian(u.value))
        return self.graph.total([of_data, of_argument])

    def _motion(self, piece: Piece, u: Vector, y: Vector, steps: Vector) -> tuple[Vertex, Vertex]:
        """A way for the pair (u, y) to follow the term's graph as its data move. A corner stays a corner."""
        graph, still = self.graph, (Vertex(u), Vertex(y))
        if not isinstance(piece, Use) or not any(map(is_live, piece.data)):
            return still
        data = [self._snapshot.value(item) for item in piece.data]
        resolvent = self._snapshot.resolvent(piece)
        if isinstance(resolvent, PiecewiseLinear):
            left, right = data
            share = np.where(right > left, (y - left) / (right - left), u > 0).clip(0, 1)
            vertices = [self._recorded.vertex(item) for item in piece.data]
            return still[0], graph.sloped(y, vertices, lambda k: share if k else 1 - share)
        if isinstance(resolvent, BALLS):
            return self._in_proportion(piece, resolvent, u, u), still[1]
        if not resolvent.indicator:
            # At a weight of zero, the least subgradient at unit weight.
            sizes = BlockSum(u.size, [(resolvent, slice(None))]).pooled(np.abs(u))
            step = _SHORT_STEP * np.where(sizes > 0, sizes, 1.0)
            least = (u - piece.kind.make(*data[:-1], np.ones(data[-1].size))(u, step)) / step
            return still[0], self._in_proportion(piece, resolvent, y, least)
        v = u + steps * y
        moved = self._recorded.call(lambda *data: piece.kind.make(*data)(v, steps), piece.data)
        return moved, graph.sloped(y, (moved,), lambda _: -1 / steps)

    def _in_proportion(self, use: Use, resolvent: Resolvent, value: Vector, at_zero: Vector) -> Vertex:
        """`value` grows with the last datum, which has one entry for each group."""
        datum, groups = self._recorded.vertex(use.data[-1]), resolvent.groups()
        groups = np.arange(value.size) if groups is None else groups
        sizes = datum.value[groups]
        rates = np.where(sizes > 0, value / sizes, at_zero)
        return self.graph.sloped(value, (self.graph.picked(datum, groups, value.shape),), lambda _: rates)

    def forward(self, changes: Mapping[cp.Parameter, Any]) -> tuple[Vector, Vector]:
        """(r, s), and the part of (dx, dy) that the linearisation leaves out."""
        graph = self.graph
        tangents = graph.push(self.leaves.moved(changes), PARAMETERS)
        weights = graph.bent(self._multipliers, tangents, POINT)
        shift, carried = np.zeros(self._rows), np.zeros(self._rows)
        if self._y in tangents:
            add_to(weights, self._u, tangents[self._y])
            carried[self._places] = tangents[self._y][: self._places.size]
        shift[self._places] = tangents.get(self._shift, 0.0)
        drift = np.zeros(self._point.value.size) + tangents.get(self._operator, 0.0)
        drift += graph.pull(weights, POINT).get(self._point, 0.0)
        return np.concatenate([drift, shift]), np.concatenate([np.zeros(drift.size), carried])

    def pushed(self, dz: Vector, changes: Mapping[cp.Parameter, Any]) -> Sweep:
        """How every vertex moves if the solution does too."""
        moved = dict.fromkeys((self._point, self._in_operator), dz[: self._point.value.size])
        return self.graph.push({**moved, **self.leaves.moved(changes)}, POINT | PARAMETERS)

    def pulled(self, on_change: Vector, on_z: Vector, reach: int = PARAMETERS) -> Sweep:
        """The transpose of `forward`."""
        graph, n = self.graph, self._point.value.size
        on_drift, on_shift, on_carried = on_change[:n], on_change[n:], on_z[n:]
        tangents = graph.push({self._point: on_drift}, POINT)
        weights: Sweep = graph.bent(self._multipliers, tangents, PARAMETERS)
        on_slopes = np.zeros(self._y.value.size) + tangents.get(self._u, 0.0)
        on_slopes[: self._places.size] += on_carried[self._places]
        weights.update({self._y: on_slopes, self._shift: on_shift[self._places], self._operator: on_drift})
        return graph.pull(weights, reach)


def _follows_parameters(piece: Piece) -> bool:
    return bool(piece.form.size) and any(map(is_live, (piece.form.entries, piece.form.offset, *piece.data)))
