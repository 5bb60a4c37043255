"""A tape as a graph of single numbers, joined by sparse matrices wherever it can be."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import Factor, Kronecker, LinearMap, Sparse
from fbhf_solvers.linear.maps import Chain
from fbhf_solvers.runtime.arrays import Indices, Vector

from .operations import Elementwise
from .steps import Argument, Step

MOST_FILL = 2  # a product is multiplied out only if it has at most this many times its factors' entries


class Edges(NamedTuple):
    """A sparse matrix from the graph's nodes to `count` rows. Edges may repeat."""

    count: int  # type: ignore[assignment]
    rows: Indices
    nodes: Indices
    weights: Vector


@dataclass(frozen=True, eq=False)
class Summed:
    """Nodes whose changes are sums of earlier ones' changes, times the slopes of `step` if there is one."""

    nodes: slice
    arguments: list[Edges]
    step: Step | None = None


@dataclass(frozen=True, eq=False)
class Mapped:
    """Nodes whose changes follow from those of `arguments` by a constant map, or by the slopes of a step."""

    nodes: slice
    arguments: list[slice]
    by: LinearMap | Step


class TapeGraph:
    """The nodes are the work vector's entries, then the inner results of factored maps. `blocks` are in order."""

    def __init__(self, steps: list[Step], output: Argument) -> None:
        self._work = self.size = output.linear.shape[1]
        self.blocks: list[Summed | Mapped] = []
        self._inner: dict[tuple[Factor, ...], slice] = {}
        for step in steps:
            arguments = [self._edges(argument.linear) for argument in step.arguments if argument.varies]
            if isinstance(step.operation, Elementwise):
                self.blocks.append(Summed(step.result, arguments, step))
            else:
                self.blocks.append(Mapped(step.result, [self._summed(edges) for edges in arguments], step))
        self.output = self._summed(self._edges(output.linear))

    def _new(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def _summed(self, edges: Edges) -> slice:
        self.blocks.append(Summed(self._new(edges.count), [edges]))
        return self.blocks[-1].nodes

    def _edges(self, linear: LinearMap) -> Edges:
        parts = [self._of_chain(chain) for chain in linear.chains]
        if len(parts) == 1:
            return parts[0]
        none = np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
        return Edges(linear.shape[0], *map(np.concatenate, zip(none, *(part[1:] for part in parts))))

    def _of_chain(self, chain: Chain) -> Edges:
        first, rest = chain[0], chain[1:]
        if isinstance(first, LinearMap) and not rest:
            return self._edges(first)
        if (matrix := _as_sparse(first)) is None:
            return _edges_of(sp.eye_array(first.shape[0], format="csr"), self._nodes_of(chain).start)
        # A selection from a repetition, say, is one matrix.
        while len(rest) > 1 and (second := _as_sparse(rest[0])) is not None and _is_thin(second):
            matrix, rest = matrix @ second, rest[1:]
        return _edges_of(matrix, self._nodes_of(rest).start)

    def _nodes_of(self, chain: Chain) -> slice:
        """Those that hold its result. Maps that end in the same factors share them."""
        if not chain:
            return slice(0, self._work)
        if chain not in self._inner:
            first = chain[0]
            if _is_sparse(first) or (isinstance(first, LinearMap) and len(chain) == 1):
                self._inner[chain] = self._summed(self._of_chain(chain))
            else:
                argument = self._nodes_of(chain[1:])
                self._inner[chain] = self._new(first.shape[0])
                self.blocks.append(Mapped(self._inner[chain], [argument], LinearMap.of(first)))
        return self._inner[chain]


def _is_sparse(factor: Factor) -> bool:
    """Whether it is a sparse matrix, or a Kronecker product that only repeats or adds up entries."""
    if isinstance(factor, Kronecker):
        matrix = factor.matrix
        stored = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
        return stored <= MOST_FILL * sum(matrix.shape)
    return isinstance(factor, Sparse)


def _as_sparse(factor: Factor) -> sp.csr_array | None:
    return sp.csr_array(factor.tosparse()) if _is_sparse(factor) else None


def _is_thin(matrix: sp.csr_array) -> bool:
    return np.diff(matrix.indptr).max(initial=0) <= 1


def _edges_of(matrix: sp.csr_array, start: int) -> Edges:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return Edges(matrix.shape[0], rows, np.add(matrix.indices, start, dtype=np.intp), matrix.data)
