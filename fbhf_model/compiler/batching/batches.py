"""From a graph of scalars to array expressions. Like operations at one depth become one node."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ...expressions.atoms import Pointwise
from ...expressions.building import reshaped, stacked, total
from ...expressions.combination import Combination, Triplets
from ...expressions.cvxpy_internals import DivExpression
from ...expressions.deadline import check_deadline
from .graph import AFFINE, CONSTANT, NO_BASE, NONLINEAR, ONE, Graph, Kind, Listed, Operand, Scalar

SMALL = 32  # entries of an array, up to which they cost less one by one than the array's node does

# How a node is used: added to the outputs, inside a nonlinear node, or inside an entrywise one that is so added.
_OUTER, _INNER, _ALIGNED = 1, 2, 4


class Batches:
    """`outputs` are the given operands as expressions.

    The monotonicity rules look at the outermost nonlinear nodes, and know those that act on one affine array
    entry by entry. So outermost nodes are kept apart from others, and entrywise ones keep their whole form.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Operand]) -> None:
        self._graph = graph
        self.members: dict[int, list[int]] = {}
        """The graph's nodes in each batch, by the `id()` of its expression."""
        self._sources: list[tuple[cp.Expression, int]] = []
        """Each batch, and its degree."""
        self._source_of, self._place_of = np.zeros((2, len(graph.degrees)), np.intp)
        self._arrays: dict[int, cp.Expression] = {}
        self._aligned: dict[tuple[int, ...], cp.Expression] = {}
        self._entries: dict[int, list[int]] = defaultdict(list)
        for node in graph.places:
            self._entries[graph.arguments[node][0][0]].append(node)
        groups = self._groups(self._uses(outputs))
        for key in sorted(groups, key=lambda key: key[0]):
            check_deadline()
            self._add_batch(groups[key], aligned=key[1])
        self.outputs = [self._expression(output) for output in outputs]

    def _uses(self, outputs: Sequence[Operand]) -> list[int]:
        graph = self._graph
        uses = [0] * len(graph.degrees)
        uses[ONE] = _INNER
        for output in outputs:
            if not isinstance(output, cp.Expression):
                for node, _ in output.entries if isinstance(output, Listed) else [(output, 1.0)]:
                    uses[node] = _OUTER
        for node in range(len(uses) - 1, -1, -1):
            if not (use := uses[node]):
                continue
            if graph.degrees[node] == CONSTANT or graph.bases[node] == node:
                use = uses[node] = _INNER
            elif not graph.is_linear(node):
                if graph.bases[node] != NO_BASE and use & _OUTER:
                    use = _ALIGNED
                elif use & _OUTER:
                    use = _INNER
            for argument, _ in graph.arguments[node]:
                uses[argument] |= use
        return uses

    def _groups(self, uses: list[int]) -> dict[tuple[Any, ...], list[int]]:
        """Keyed by depth, by whether they keep their whole form, and by what else they must share."""
        graph, degrees = self._graph, self._graph.degrees
        groups: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        forms: dict[Any, int] = {}
        form_of: dict[int, int] = {}
        for node, use in enumerate(uses):
            operation, arguments, degree = graph.operations[node], graph.arguments[node], degrees[node]
            if not use or operation is Kind.ENTRY:
                continue
            aligned = bool(use & _OUTER) and graph.bases[node] != NO_BASE and not graph.is_linear(node)
            if aligned or use & _ALIGNED:
                form = operation, *[form_of.get(a, -1 - degrees[a]) for a, _ in arguments]
                form_of[node] = forms.setdefault(form, len(forms))
            if not (use := use & ~_ALIGNED):
                continue
            like: Any = None
            if aligned:
                like = form_of[node]
            elif operation is Kind.ARRAY:
                like = None if graph.arrays[node].size <= SMALL and self._entries[node] else node
            elif operation is not Kind.SUM:
                like = operation, *[not degrees[a] for a, _ in arguments]
            kind = operation is Kind.ARRAY, node == ONE, degree, degree == NONLINEAR and use
            groups[graph.depths[node], aligned, like, kind].append(node)
        return groups

    def _add_batch(self, nodes: list[int], aligned: bool) -> None:
        graph = self._graph
        operation, arguments = graph.operations[nodes[0]], [graph.arguments[node] for node in nodes]
        self._source_of[nodes], self._place_of[nodes] = len(self._sources), np.arange(len(nodes))
        if aligned:
            batch = self._whole_form(tuple(nodes))
        elif operation is Kind.ARRAY:
            batch = self._joined_arrays(nodes)
        elif operation is Kind.SUM:
            rows = np.repeat(np.arange(len(nodes)), [len(terms) for terms in arguments])
            batch = self._combined([term for terms in arguments for term in terms], rows, len(nodes))
        else:
            batch = _applied(operation, [self._gathered(column) for column in zip(*arguments)])
        if operation is not Kind.ARRAY:
            self.members[id(batch)] = nodes
        self._sources.append((batch, graph.degrees[nodes[0]]))

    def _joined_arrays(self, nodes: list[int]) -> cp.Expression:
        graph, start = self._graph, 0
        for node in nodes:
            array, entries = graph.arrays[node], self._entries[node]
            made = self._arrays[node] = array.make([self._expression(operand) for operand in array.operands])
            self.members[id(made)] = [node]
            self._source_of[entries] = len(self._sources)
            self._place_of[entries] = [start + graph.places[entry] for entry in entries]
            start += array.size
        return stacked([self._arrays[node] for node in nodes]) if len(nodes) > 1 else made

    def _whole_form(self, nodes: tuple[int, ...]) -> cp.Expression:
        """For nodes that are alike all the way down to their bases."""
        graph = self._graph
        if nodes not in self._aligned:
            if graph.bases[nodes[0]] == nodes[0]:
                batch = self._gathered([(node, 1.0) for node in nodes])
            else:
                operation, arguments = graph.operations[nodes[0]], []
                for column in zip(*[graph.arguments[node] for node in nodes]):
                    below, weights = zip(*column)
                    if graph.degrees[below[0]] == CONSTANT:
                        arguments.append(self._gathered(column))
                    elif set(weights) == {1.0}:
                        arguments.append(self._whole_form(below))
                    else:
                        arguments.append(cp.multiply(np.array(weights), self._whole_form(below)))
                batch = total(arguments) if operation is Kind.SUM else _applied(operation, arguments)
            self._aligned[nodes] = batch
        return self._aligned[nodes]

    def _expression(self, operand: Operand) -> cp.Expression:
        if isinstance(operand, Listed):
            return reshaped(self._gathered(operand.entries), operand.shape)
        return self._arrays[operand] if isinstance(operand, int) else operand

    def _gathered(self, scalars: Sequence[Scalar]) -> cp.Expression:
        if all(node == ONE for node, _ in scalars):
            return cp.Constant(np.array([number for _, number in scalars]))
        return self._combined(scalars, np.arange(len(scalars)), len(scalars))

    def _combined(self, terms: Sequence[Scalar], rows: Any, length: int) -> cp.Expression:
        """Adds each term to its row."""
        nodes, weights = map(np.array, zip(*terms))
        sources, places = self._source_of[nodes], self._place_of[nodes]
        order = np.argsort(sources, kind="stable")
        runs = np.split(order, np.flatnonzero(np.diff(sources[order])) + 1)
        used = [self._sources[sources[run[0]]] for run in runs]
        nonlinear = any(degree == NONLINEAR for _, degree in used)
        arguments: list[cp.Expression] = []
        triplets: list[Triplets] = []
        for run, (source, degree) in zip(runs, used):
            entries = places[run]
            if nonlinear and degree == AFFINE:
                # A tape reads all of an affine argument, and should not seem to depend on the other entries.
                distinct, entries = np.unique(entries, return_inverse=True)
                source = picked_entries(source, distinct)
            arguments.append(source)
            triplets.append((rows[run], entries, weights[run]))
        return Combination(arguments, triplets, length)


def picked_entries(source: cp.Expression, entries: Any) -> cp.Expression:
    return Combination([source], [(np.arange(entries.size), entries, np.ones(entries.size))], entries.size)


def _applied(name: Any, arguments: list[cp.Expression]) -> cp.Expression:
    """Products and quotients are CVXPY's own, which are known to be affine where they are."""
    if name == "multiply":
        return cp.multiply(*arguments)
    return DivExpression(*arguments) if name == "divide" else Pointwise(arguments, name)
