"""The compiler's recorded arithmetic as vertices of a graph.

The record leads from expressions to the matrices and data of each convex term. A matrix becomes the vertex of its
product with the point.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ...compiler.affine.entries import Entries
from ...compiler.affine.extraction import Form
from ...compiler.affine.parametric import Live, is_live
from ...expressions.values import dense
from .atom_slopes import checked_slope
from .bilinear import MATMUL, MULTIPLY
from .graph import Graph, Vertex
from .snapshot import Snapshot
from .trees import Leaves, Trees, root, with_mirror


class Recorded:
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
        function, inputs = snapshot.calls[item]
        if (rule := _RULES.get(getattr(function, "__qualname__", ""))) is not None:
            return rule(graph, self.vertex, function, *inputs)
        return self.call(function, inputs)

    def call(self, function: Callable[..., Any], inputs: Any, *fixed: Any) -> Vertex:
        """Any function of recorded arrays, or of objects that were made from them, and then of `fixed`."""
        snapshot, arrays = self._snapshot, []

        def rebuilder(item: Live) -> Callable[[Any], Any]:
            value = snapshot.value(item)
            if not is_live(item):
                return lambda _: value
            if hasattr(value, "shape") or np.isscalar(value):
                arrays.append(item)
                return operator.itemgetter(len(arrays) - 1)
            make, parts = snapshot.calls[item][0], [rebuilder(part) for part in snapshot.calls[item][1]]
            return lambda values: make(*[part(values) for part in parts])

        parts = [rebuilder(item) for item in inputs]

        def of_arrays(*values: Any) -> Any:
            return function(*[part(values) for part in parts], *fixed)

        values = [dense(snapshot.value(item)) for item in arrays]
        vertices = [self.vertex(item) for item in arrays]

        def slope(position: int) -> Any:
            return checked_slope(of_arrays, values, position, lambda: snapshot.name_of(arrays[position]))

        return self._graph.sloped(dense(of_arrays(*values)), vertices, slope)


def _picked(graph: Graph, vertex: Any, _: Any, whole: Live, key: Any) -> Vertex:
    entries = np.arange(vertex(whole).value.size)[key]
    return graph.picked(vertex(whole), entries, entries.shape)


def _summed(graph: Graph, vertex: Any, _: Any, whole: Live, targets: Any, count: int) -> Vertex:
    return graph.linear(
        vertex(whole), lambda v: np.bincount(targets, v, count), lambda weights: weights[targets]
    )


def _offset_summed(graph: Graph, vertex: Any, function: Any, whole: Live) -> Vertex:
    return _summed(graph, vertex, None, whole, **inspect.getclosurevars(function).nonlocals)


def _hessian(graph: Graph, vertex: Any, _: Any, matrix: Live, weight: Live) -> Vertex:
    return graph.product(MULTIPLY, with_mirror(graph, vertex(matrix)), vertex(weight))


def _each(*names: str, rule: Any) -> dict[str, Any]:
    return dict.fromkeys(names, rule)


# By the recorded function's name. Any other function of arrays is differenced, which is only slower.
_RULES: dict[str, Callable[..., Vertex]] = {
    **_each("Entries.take", "getitem", rule=_picked),
    **_each(
        "Entries.scaled", "mul", rule=lambda g, vertex, _, a, b: g.product(MULTIPLY, vertex(a), vertex(b))
    ),
    **_each("Entries.total", "add", rule=lambda g, vertex, _, *parts: g.total([*map(vertex, parts)])),
    **_each(
        "Entries.stack", "joined.<locals>.<lambda>", rule=lambda g, vertex, _, *p: g.joined([*map(vertex, p)])
    ),
    **_each(
        "_flattened", "Constants.flat.<locals>.<lambda>", rule=lambda g, vertex, _, a: g.flattened(vertex(a))
    ),
    "Entries.times": lambda graph, vertex, _, a, matrix: graph.product(MATMUL, vertex(matrix), vertex(a)),
    "matmul": lambda graph, vertex, _, matrix, a: graph.product(MATMUL, vertex(matrix), vertex(a)),
    "neg": lambda graph, vertex, _, a: graph.negated(vertex(a)),
    **_each("_finite", "_true_entries", "_true_offset", rule=lambda graph, vertex, _, a, other: vertex(a)),
    "Entries.summed": _summed,
    "Form.summed.<locals>.<lambda>": _offset_summed,
    "_quad_form.<locals>.<lambda>": _hessian,
    "root_of_half": lambda graph, vertex, _, hessian: root(graph, vertex(hessian)),
}
