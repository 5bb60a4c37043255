"""Differentiates the arithmetic that the compiler recorded, by turning it into vertices of a graph.

The record leads from expressions to the matrices and data of each convex term. A matrix becomes the vertex of its
product with the point. A call that states its meaning has an exact rule in `RULES`, and any other is differenced.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ...compiler.affine.entries import Entries
from ...compiler.affine.extraction import Form
from ...compiler.affine.meanings import Arithmetic
from ...compiler.affine.parametric import Live, is_live
from ...expressions.values import dense
from .atom_slopes import checked_slope
from .bilinear import MATMUL, MULTIPLY
from .graph import Graph, Vertex
from .snapshot import Snapshot
from .trees import Leaves, Trees, root, with_mirror


class Recorded:
    """Makes the vertex of each recorded value once, when it is first asked for."""

    def __init__(self, snapshot: Snapshot, graph: Graph, leaves: Leaves, point: Vertex) -> None:
        self._snapshot, self._graph = snapshot, graph
        self._at_point, self._at_origin = (
            Trees(graph, leaves, snapshot.layout, at, snapshot.fixed_affine)
            for at in (point, Vertex(np.zeros(point.value.size)))
        )
        self._vertices: dict[Any, Vertex] = {}

    def form(self, form: Form) -> Vertex:
        return self._graph.total([self.vertex(form.entries), self.vertex(form.offset)])

    def vertex(self, item: Live) -> Vertex:
        if type(item) is Entries:
            return self._at_point.affine(item, None, (item.count,))
        if not is_live(item):
            return Vertex(np.asarray(item) if np.isscalar(item) else item)
        if item not in self._vertices:
            self._vertices[item] = self._made(item)
        return self._vertices[item]

    def _made(self, item: Live) -> Vertex:
        snapshot, graph = self._snapshot, self._graph
        if (node := snapshot.expressions.get(item)) is not None:
            offset = self._at_origin.vertex(node)
            if type(snapshot.value(item)) is not Entries:
                return offset
            return graph.flattened(graph.total([self._at_point.vertex(node), graph.negated(offset)]))
        call = snapshot.calls[item]
        if isinstance(call.meaning, Arithmetic):
            return RULES[call.meaning](graph, self.vertex, *call.inputs)
        return self.call(call.function, call.inputs)

    def call(self, function: Callable[..., Any], inputs: Any) -> Vertex:
        """Differences any function of recorded arrays, or of objects that were made from them."""
        snapshot, arrays = self._snapshot, []

        def rebuilder(item: Live) -> Callable[[Any], Any]:
            value = snapshot.value(item)
            if not is_live(item):
                return lambda _: value
            if hasattr(value, "shape") or np.isscalar(value):
                arrays.append(item)
                return operator.itemgetter(len(arrays) - 1)
            call = snapshot.calls[item]
            parts = [rebuilder(part) for part in call.inputs]
            return lambda values: call.function(*[part(values) for part in parts])

        parts = [rebuilder(item) for item in inputs]

        def of_arrays(*values: Any) -> Any:
            return function(*[part(values) for part in parts])

        values = [dense(snapshot.value(item)) for item in arrays]
        vertices = [self.vertex(item) for item in arrays]

        def slope(position: int) -> Any:
            return checked_slope(of_arrays, values, position, lambda: snapshot.name_of(arrays[position]))

        return self._graph.sloped(dense(of_arrays(*values)), vertices, slope)


def _picked(graph: Graph, vertex: Any, whole: Live, key: Any) -> Vertex:
    entries = np.arange(vertex(whole).value.size)[key]
    return graph.picked(vertex(whole), entries, entries.shape)


def _summed(graph: Graph, vertex: Any, whole: Live, targets: Any, count: int) -> Vertex:
    return graph.linear(
        vertex(whole), lambda v: np.bincount(targets, v, count), lambda weights: weights[targets]
    )


def _hessian(graph: Graph, vertex: Any, matrix: Live, weight: Live) -> Vertex:
    return graph.product(MULTIPLY, with_mirror(graph, vertex(matrix)), vertex(weight))


RULES: dict[Arithmetic, Callable[..., Vertex]] = {
    Arithmetic.PICK: _picked,
    Arithmetic.MULTIPLY: lambda graph, vertex, a, b: graph.product(MULTIPLY, vertex(a), vertex(b)),
    Arithmetic.ADD: lambda graph, vertex, *terms: graph.total([*map(vertex, terms)]),
    Arithmetic.NEGATE: lambda graph, vertex, a: graph.negated(vertex(a)),
    Arithmetic.JOIN: lambda graph, vertex, *parts: graph.joined([*map(vertex, parts)]),
    Arithmetic.FLATTEN: lambda graph, vertex, a: graph.flattened(vertex(a)),
    Arithmetic.APPLY_MATRIX: lambda graph, vertex, a, M: graph.product(MATMUL, vertex(M), vertex(a)),
    Arithmetic.SUM_GROUPS: _summed,
    Arithmetic.KEEP: lambda graph, vertex, a, _: vertex(a),
    Arithmetic.HESSIAN: _hessian,
    Arithmetic.ROOT_OF_HALF: lambda graph, vertex, hessian: root(graph, vertex(hessian)),
}
"""Each takes the graph, the function that gives an input's vertex, and the call's inputs."""
