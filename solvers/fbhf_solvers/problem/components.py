"""The connected blocks of a problem: sets of unknowns that share no condition with the others."""

from dataclasses import replace

import numpy as np

from ..linear import LinearMap
from ..linear.links import Links
from ..linear.submaps import columns, principal
from ..runtime.arrays import Indices, Mask, Vector
from ..runtime.jit import kernel
from .form import Block, Problem, Term
from .workspace import Workspace


@kernel
def _gathered(labels: Indices, values: Vector, count: int, largest: bool) -> Vector:
    out = np.zeros(count + 1)
    for i in range(values.size):
        out[labels[i]] = max(out[labels[i]], values[i]) if largest else out[labels[i]] + values[i]
    return out[:count]


@kernel
def _typical(labels: Indices, values: Vector, count: int, default: float) -> Vector:
    logarithms, counts = np.zeros(count + 1), np.zeros(count + 1)
    for i in range(values.size):
        if 0 < values[i] < np.inf:
            logarithms[labels[i]] += np.log(values[i])
            counts[labels[i]] += 1
    for block in range(count):
        logarithms[block] = np.exp(logarithms[block] / counts[block]) if counts[block] else default
    return logarithms[:count]


class Components:
    """Each method takes a value for each entry of (x, y), and gives one for each block."""

    def __init__(self, work: Workspace) -> None:
        problem, links = work.problem, Links()
        x, rows = links.add(work.n), links.add(work.m)
        for linear, nodes in (problem.psd, x), (problem.linear, x), (problem.K, rows):
            links.join(nodes, linear, x)
        for groups, nodes in (work.g.groups, x), (work.h.groups, rows):
            if groups is not None:
                links.tie(nodes, nodes[groups])
        arguments = [links.add(term.offset.size) for term in problem.terms]
        for term, nodes in zip(problem.terms, arguments):
            links.join(nodes, term.inner, x)
            values = nodes
            if (shared := term.field.groups(nodes.size, term.left.shape[1])) is not None:
                hubs = links.add(1 + max(numbers.max(initial=0) for numbers in shared))
                links.tie(nodes, hubs[shared[0]])
                values = hubs[shared[1]]
            if term.outer is not None:
                links.join(x, term.outer, values)
        labels = links.labels()
        self.labels: Indices = labels[: work.n + work.m]
        self.count = int(self.labels.max()) + 1
        # An argument that holds no variable only adds a constant, and is in no block.
        self._of_terms = [np.minimum(labels[nodes], self.count) for nodes in arguments]

    def each(self, values: Vector) -> Vector:
        """From a value for each block, one for each entry. It broadcasts."""
        return values if self.count == 1 else values[self.labels]

    def total(self, values: Vector, term: int | None = None) -> Vector:
        """The sums. With `term`, the values are for the entries of that term's argument."""
        return _gathered(self.labels if term is None else self._of_terms[term], values, self.count, False)

    def largest(self, values: Vector) -> Vector:
        """The largest of nonnegative values."""
        return _gathered(self.labels, values, self.count, True)

    def least(self, values: Vector) -> Vector:
        """The least of the positive values, or inf."""
        return 1 / self.largest(np.where(values > 0, 1 / values, 0.0))

    def typical(self, values: Vector, default: float, term: int | None = None) -> Vector:
        """The geometric mean of the positive, finite values."""
        return _typical(self.labels if term is None else self._of_terms[term], values, self.count, default)


def components_of(work: Workspace) -> Components:
    return work.kept("components", lambda: Components(work))


def part_of(work: Workspace, kept: Mask, x: Vector) -> Problem:
    """The problem in some of its blocks, whose entries of (x, y) are marked. F is finite at x."""
    problem, mine, rows = work.problem, kept[: work.n], kept[work.n :]
    entries, place, held = np.flatnonzero(mine), np.cumsum(mine) - 1, np.where(mine, 0.0, x)

    def some_rows(linear: LinearMap, indices: Indices) -> LinearMap:
        return columns(linear.T, indices).T

    def renumbered(indices: Indices | None) -> Indices | None:
        return None if indices is None else place[indices[mine[indices]]]

    terms = [
        Term(
            t.label,
            t.field,
            columns(t.inner, entries),
            t.argument(held),
            t.outer and some_rows(t.outer, entries),
        )
        for t in problem.terms
    ]
    constants = None if problem.own_constants is None else problem.own_constants[entries]
    return replace(
        problem,
        offset=problem.offset[entries],
        psd=principal(problem.psd, entries),
        linear=principal(problem.linear, entries),
        terms=tuple(term for term in terms if term.left.chains),
        direct=tuple(
            Block(block.resolvent.part(mine[block.indices]), place[block.indices[mine[block.indices]]])
            for block in problem.direct
            if mine[block.indices].any()
        ),
        K=some_rows(columns(problem.K, entries), np.flatnonzero(rows)),
        b=problem.b[rows],
        composed=tuple(resolvent.part(rows[at]) for resolvent, at in problem.row_blocks if rows[at].any()),
        constant=0.0 if constants is None else float(constants.sum()),
        own_constants=constants,
        maximised=renumbered(problem.maximised),
        equations=renumbered(problem.equations),
    )
