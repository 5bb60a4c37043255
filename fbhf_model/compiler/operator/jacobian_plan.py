"""A tape's Jacobian, by forward differentiation on a pattern that is worked out once.

Each node's derivative is a sparse row, and all rows lie in one array. A long row that many nodes use, as a total or
a price index is, would be copied into each of them. Such a node is a *hub* instead: it gets a column of its own,
and the Jacobian stays a product through it. So does the result of any map that is not sparse.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Indices, Vector

from .steps import Argument, Step
from .tape_graph import MOST_FILL, Mapped, Summed, TapeGraph

_FEW_COPIES = 4096  # entries; copying this many costs less than one more product


class _Rows(NamedTuple):
    """Where each of some rows starts in the array, and its length."""

    starts: Indices
    lengths: Indices

    def places(self) -> Indices:
        ends = self.lengths.cumsum()
        return np.arange(ends[-1] if ends.size else 0) + np.repeat(
            self.starts - ends + self.lengths, self.lengths
        )


@dataclass(frozen=True)
class _Fill:
    """Computes the entries of one block's rows. Each is a sum of terms: an edge's slope times an earlier entry."""

    step: Step | None
    weights: Vector
    slots: Indices
    """Of each edge's slope, among those of the step's arguments."""
    edges: Indices
    earlier: Indices
    firsts: Indices | None
    """The first term of each entry, unless each has just one."""
    result: slice

    def __call__(self, work: Vector, entries: Vector) -> None:
        weights = self.weights
        if self.step is not None:
            weights = weights * np.concatenate([slope for _, slope in self.step.slopes(work)])[self.slots]
        terms = weights[self.edges] * entries[self.earlier]
        entries[self.result] = terms if self.firsts is None else np.add.reduceat(terms, self.firsts)


class _Pattern(NamedTuple):
    """The part of some rows that lies in one group of columns."""

    group: int
    places: Indices
    matrix: sp.csr_array

    def filled(self, entries: Vector) -> LinearMap:
        arrays = entries[self.places], self.matrix.indices.copy(), self.matrix.indptr.copy()
        return LinearMap.of(sp.csr_array(arrays, shape=self.matrix.shape))


class JacobianPlan:
    """Columns come in groups: the inputs, the hubs of each depth, and each `Mapped` block."""

    def __init__(self, inputs: int, steps: list[Step], output: Argument) -> None:
        graph = TapeGraph(steps, output)
        planner = _Planner(graph, inputs)
        self._inputs, self._fills, self._size = inputs, planner.fills, planner.size
        self._groups = [
            (group, by, [(rows.starts.size, planner.patterns(rows)) for rows in arguments])
            for group, by, arguments in planner.groups()
        ]
        self._output = output.linear.shape[0], planner.patterns(planner.rows(graph.output))

    def at(self, work: Vector) -> LinearMap:
        entries = np.ones(self._size)
        for fill in self._fills:
            fill(work, entries)
        known: dict[int, LinearMap] = {}

        def derivative(count: int, patterns: list[_Pattern]) -> LinearMap:
            parts = [p.filled(entries) @ known[p.group] if p.group else p.filled(entries) for p in patterns]
            return LinearMap.sum(parts or [LinearMap((count, self._inputs))])

        for group, by, arguments in self._groups:
            inner = [derivative(*argument) for argument in arguments]
            if isinstance(by, Step):
                slopes = [
                    s if isinstance(s, LinearMap) else LinearMap.diagonal(s) for _, s in by.slopes(work)
                ]
                none = LinearMap((by.result.stop - by.result.start, self._inputs))
                known[group] = LinearMap.sum([none, *(slope @ part for slope, part in zip(slopes, inner))])
            else:
                known[group] = inner[0] if by is None else by @ inner[0]
        return derivative(*self._output)


class _Planner:
    """Finds the rows' patterns. A column is a group's number and a place in the group, packed into one integer."""

    def __init__(self, graph: TapeGraph, inputs: int) -> None:
        self._stride = graph.size
        self._starts, self._lengths = np.zeros((2, graph.size), np.intp)
        self._columns, self.size = np.empty(graph.size, np.intp), 0
        """Of each entry of the array."""
        self.fills: list[_Fill] = []
        self._widths, self._depths = [0], [0]
        """Of each group. It follows from shallower ones alone."""
        self._hub_group: dict[int, int] = {}
        self._hubs: dict[int, list[_Rows]] = defaultdict(list)
        self._mapped: list[tuple[int, LinearMap | Step | None, list[_Rows]]] = []
        used = [
            edges.nodes for block in graph.blocks if isinstance(block, Summed) for edges in block.arguments
        ]
        self._uses = np.bincount(np.concatenate(used), minlength=graph.size)
        self._give_columns(np.arange(inputs), 0)
        for block in graph.blocks:
            if isinstance(block, Mapped):
                self._add_mapped(block)
            elif block.arguments:
                self._add_summed(block)
                self._make_hubs(block.nodes)

    def rows(self, nodes: slice | Indices) -> _Rows:
        return _Rows(self._starts[nodes].copy(), self._lengths[nodes].copy())

    def groups(self) -> list[tuple[int, LinearMap | Step | None, list[_Rows]]]:
        """Each after those that it follows from, with the map and the rows that give its derivative."""
        hubs = [
            (group, None, [_Rows(*map(np.concatenate, zip(*rows)))]) for group, rows in self._hubs.items()
        ]
        return sorted([*hubs, *self._mapped], key=lambda item: self._depths[item[0]])

    def patterns(self, rows: _Rows) -> list[_Pattern]:
        places, count = rows.places(), rows.starts.size
        owners = np.repeat(np.arange(count), rows.lengths)
        groups, columns = np.divmod(self._columns[places], self._stride)
        found = []
        for group in np.flatnonzero(np.bincount(groups)).tolist():
            own = np.flatnonzero(groups == group)
            starts = np.append(0, np.bincount(owners[own], minlength=count).cumsum())
            arrays = np.ones(own.size, dtype=bool), columns[own].astype(np.int32), starts.astype(np.int32)
            found.append(
                _Pattern(group, places[own], sp.csr_array(arrays, shape=(count, self._widths[group])))
            )
        return found

    def _store(self, nodes: slice | Indices, lengths: Indices, columns: Indices) -> slice:
        start, self.size = self.size, self.size + columns.size
        if self.size > self._columns.size:
            self._columns = np.concatenate([self._columns[:start], np.empty(self.size, np.intp)])
        self._columns[start : self.size] = columns
        self._starts[nodes], self._lengths[nodes] = start + lengths.cumsum() - lengths, lengths
        return slice(start, self.size)

    def _give_columns(self, nodes: Indices, group: int) -> None:
        first = group * self._stride + self._widths[group]
        self._store(nodes, np.ones(nodes.size, np.intp), np.arange(first, first + nodes.size))
        self._widths[group] += nodes.size

    def _new_group(self, depth: int) -> int:
        self._widths.append(0)
        self._depths.append(depth)
        return len(self._widths) - 1

    def _depth_after(self, arguments: list[_Rows]) -> int:
        groups = [self._columns[rows.places()] // self._stride for rows in arguments]
        return 1 + max((int(np.take(self._depths, own).max(initial=0)) for own in groups), default=0)

    def _add_mapped(self, block: Mapped) -> None:
        arguments = [self.rows(nodes) for nodes in block.arguments]
        group = self._new_group(self._depth_after(arguments))
        self._mapped.append((group, block.by, arguments))
        self._give_columns(np.arange(block.nodes.start, block.nodes.stop), group)

    def _add_summed(self, block: Summed) -> None:
        count = block.nodes.stop - block.nodes.start
        rows, nodes, weights = map(np.concatenate, zip(*(edges[1:] for edges in block.arguments)))
        slots = np.concatenate([edges.rows + k * count for k, edges in enumerate(block.arguments)])
        read = _Rows(self._starts[nodes], self._lengths[nodes])
        edges, earlier = np.repeat(np.arange(nodes.size), read.lengths), read.places()
        width = self._stride * len(self._widths)
        keys, firsts = rows[edges] * width + self._columns[earlier], None
        if (keys[1:] <= keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            keys, edges, earlier = keys[order], edges[order], earlier[order]
            if not (new := keys[1:] != keys[:-1]).all():
                firsts = np.flatnonzero(np.append(True, new))
                keys = keys[firsts]
        owners, columns = np.divmod(keys, width)
        result = self._store(block.nodes, np.bincount(owners, minlength=count), columns)
        self.fills.append(_Fill(block.step, weights, slots, edges, earlier, firsts, result))

    def _make_hubs(self, nodes: slice) -> None:
        lengths, uses = self._lengths[nodes], self._uses[nodes]
        copies, apart = lengths * uses, lengths + uses
        if copies.sum() <= max(_FEW_COPIES, MOST_FILL * apart.sum()):
            return
        hubs = nodes.start + np.flatnonzero(copies > MOST_FILL * apart)
        rows = self.rows(hubs)
        depth = self._depth_after([rows])
        if depth not in self._hub_group:
            self._hub_group[depth] = self._new_group(depth)
        self._hubs[self._hub_group[depth]].append(rows)
        self._give_columns(hubs, self._hub_group[depth])
