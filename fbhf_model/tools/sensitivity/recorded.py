"""The compiler's recorded arithmetic as cells of a graph.

The record leads from expressions to the matrices and data of each convex term. A matrix becomes the cell of its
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
from .bilinear import MATMUL, MULTIPLY
from .graph import Cell, Graph
from .slopes import slope_of
from .snapshot import Snapshot
from .trees import Leaves, Trees, root, with_mirror


class Recorded:
    def __init__(self, snapshot: Snapshot, graph: Graph, leaves: Leaves, point: Cell) -> None:
        self._snapshot, self._graph = snapshot, graph
        self._at_point, self._at_origin = (
            Trees(graph, leaves, snapshot.layout, at, snapshot.fixed_affine)
            for at in (point, Cell(np.zeros(point.value.size)))
        )
        self._cells: dict[Any, Cell] = {}

    def form(self, form: Form) -> Cell:
        return self._graph.total([self.cell(form.entries), self.cell(form.offset)])

    def cell(self, item: Live) -> Cell:
        if type(item) is Entries:
            return self._at_point.affine(item, None, (item.count,))
        if not is_live(item):
            return Cell(np.asarray(item) if np.isscalar(item) else item)
        if item not in self._cells:
            self._cells[item] = self._made(item)
        return self._cells[item]

    def _made(self, item: Live) -> Cell:
        snapshot, graph = self._snapshot, self._graph
        if (node := snapshot.expressions.get(item)) is not None:
            offset = self._at_origin.cell(node)
            if type(snapshot.value(item)) is not Entries:
                return offset
            return graph.flattened(graph.total([self._at_point.cell(node), graph.negated(offset)]))
        function, inputs = snapshot.calls[item]
        if (rule := _RULES.get(getattr(function, "__qualname__", ""))) is not None:
            return rule(graph, self.cell, function, *inputs)
        return self.call(function, inputs)

    def call(self, function: Callable[..., Any], inputs: Any, *fixed: Any) -> Cell:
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
        cells = [self.cell(item) for item in arrays]
        return self._graph.sloped(dense(of_arrays(*values)), cells, lambda k: slope_of(of_arrays, values, k))


def _picked(graph: Graph, cell: Any, _: Any, whole: Live, key: Any) -> Cell:
    entries = np.arange(cell(whole).value.size)[key]
    return graph.picked(cell(whole), entries, entries.shape)


def _summed(graph: Graph, cell: Any, _: Any, whole: Live, targets: Any, count: int) -> Cell:
    return graph.linear(
        cell(whole), lambda v: np.bincount(targets, v, count), lambda weights: weights[targets]
    )


def _offset_summed(graph: Graph, cell: Any, function: Any, whole: Live) -> Cell:
    return _summed(graph, cell, None, whole, **inspect.getclosurevars(function).nonlocals)


def _hessian(graph: Graph, cell: Any, _: Any, matrix: Live, weight: Live) -> Cell:
    return graph.product(MULTIPLY, with_mirror(graph, cell(matrix)), cell(weight))


def _each(*names: str, rule: Any) -> dict[str, Any]:
    return dict.fromkeys(names, rule)


# By the recorded function's name. Any other function of arrays is differenced, which is only slower.
_RULES: dict[str, Callable[..., Cell]] = {
    **_each("Entries.take", "getitem", rule=_picked),
    **_each("Entries.scaled", "mul", rule=lambda g, cell, _, a, b: g.product(MULTIPLY, cell(a), cell(b))),
    **_each("Entries.total", "add", rule=lambda g, cell, _, *parts: g.total([*map(cell, parts)])),
    **_each(
        "Entries.stack", "joined.<locals>.<lambda>", rule=lambda g, cell, _, *p: g.joined([*map(cell, p)])
    ),
    **_each(
        "_flattened", "Constants.flat.<locals>.<lambda>", rule=lambda g, cell, _, a: g.flattened(cell(a))
    ),
    "Entries.times": lambda graph, cell, _, a, matrix: graph.product(MATMUL, cell(matrix), cell(a)),
    "matmul": lambda graph, cell, _, matrix, a: graph.product(MATMUL, cell(matrix), cell(a)),
    "neg": lambda graph, cell, _, a: graph.negated(cell(a)),
    "_finite": lambda graph, cell, _, a, pieces: cell(a),
    "Entries.summed": _summed,
    "Form.summed.<locals>.<lambda>": _offset_summed,
    "_quad_form.<locals>.<lambda>": _hessian,
    "root_of_half": lambda graph, cell, _, hessian: root(graph, cell(hessian)),
}
