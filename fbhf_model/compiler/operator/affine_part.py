"""Adds up the pieces' matrices, judges the sum, and finds how much of it is cocoercive."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Indices, Mask

from ..affine.map_sums import map_sum
from ..monotonicity.probes import is_skew, is_symmetric
from ..monotonicity.semidefinite import Decision, decide, gram_form
from .verdicts import Proof


@dataclass(frozen=True)
class Matrix:
    map: LinearMap
    label: str
    known: Proof | None = None


@dataclass(frozen=True)
class Division:
    """Symmetric semidefinite matrices, and others whose sum is monotone by itself."""

    psd: list[Matrix] = field(default_factory=list)
    linear: list[Matrix] = field(default_factory=list)


def added(matrices: Sequence[Matrix], size: int) -> LinearMap:
    return map_sum([matrix.map for matrix in matrices] or [LinearMap((size, size))])


def joined(matrices: Sequence[Matrix], size: int) -> list[Matrix]:
    """The matrices as one, if there are any."""
    labels = "; ".join(dict.fromkeys(matrix.label for matrix in matrices))
    return [Matrix(added(matrices, size), labels)] if matrices else []


class AffinePart:
    """`side` holds entries that may be the maximising side of a saddle problem."""

    def __init__(self, matrices: Sequence[Matrix], size: int, side: Indices | None) -> None:
        self.matrices, self._size, self._side = [m for m in matrices if m.map.chains], size, side
        self._on_free: tuple[Mask, Decision] = np.zeros(size, dtype=bool), Decision(True)

    @cached_property
    def whole(self) -> LinearMap:
        return added(self.matrices, self._size)

    @cached_property
    def decision(self) -> Decision:
        return Decision(True) if all(matrix.known for matrix in self.matrices) else decide(self.whole)

    def decision_on(self, free: Mask) -> Decision:
        """For moves of these entries alone."""
        if not np.array_equal(free, self._on_free[0]):
            mask = LinearMap.of(sp.diags_array(1.0 * free).tocsr())
            found = decide(mask @ self.whole @ mask)
            self._on_free = (
                free,
                found if found.direction is None else Decision(False, free * found.direction),
            )
        return self._on_free[1]

    @cached_property
    def division(self) -> Division | None:
        """None unless the sum is proved monotone."""
        symmetric: list[Matrix] = []
        others: list[Matrix] = []
        for matrix in self.matrices:
            (symmetric if matrix.known is Proof.CONVEX or is_symmetric(matrix.map) else others).append(matrix)
        if not others or (len(others) > 1 and is_symmetric(added(others, self._size))):
            apart = all(matrix.known for matrix in self.matrices)
            psd = self.matrices if apart else joined(self.matrices, self._size)
            return Division(psd) if self.decision.proved else None
        if blocks := self._by_sides(joined(others, self._size)[0]):
            symmetric, others = [*symmetric, blocks[0]], [blocks[1]]
        if symmetric and self._is_monotone(others) and self._is_monotone(symmetric):
            return Division(joined(symmetric, self._size), joined(others, self._size))
        return Division([], joined(self.matrices, self._size)) if self.decision.proved else None

    def _is_monotone(self, matrices: list[Matrix]) -> bool:
        return all(matrix.known for matrix in matrices) or decide(added(matrices, self._size)).proved

    @cached_property
    def _masks(self) -> tuple[LinearMap, ...]:
        inside = np.zeros(self._size, dtype=bool)
        inside[self._side] = True
        picks = (LinearMap.selection(np.flatnonzero(mask), self._size) for mask in (~inside, inside))
        return tuple(pick.T @ pick for pick in picks)

    def _by_sides(self, matrix: Matrix) -> tuple[Matrix, Matrix] | None:
        """Symmetric diagonal blocks and a skew coupling, if that is what the matrix consists of."""
        if self._side is None or is_skew(matrix.map):
            return None
        (low, high), whole = self._masks, matrix.map
        own, coupling = low @ whole @ low + high @ whole @ high, low @ whole @ high + high @ whole @ low
        if not (is_symmetric(own) and is_skew(coupling)):
            return None
        return (
            Matrix(own, f"each side's own block of {matrix.label}", matrix.known),
            Matrix(coupling, f"the coupling in {matrix.label}"),
        )

    @cached_property
    def psd(self) -> LinearMap:
        """Its products Aᵀ W A are spelt with one A, which is how the backend knows them."""
        assert self.division is not None
        total = added(self.division.psd, self._size)
        maps = [LinearMap(total.shape, [chain]) for chain in total.chains]
        for place, chain in enumerate(total.chains):
            if form := gram_form(chain):
                maps[place] = form[0].T @ (LinearMap.diagonal(form[1]) @ form[0])
        return LinearMap.sum(maps) if total.structured_chains else total

    @cached_property
    def linear(self) -> LinearMap:
        assert self.division is not None
        return added(self.division.linear, self._size)

    @cached_property
    def maximised(self) -> Indices | None:
        """The side, if `linear` is skew and only couples it with the other entries."""
        if self._side is None or not self.linear.chains or not is_skew(self.linear):
            return None
        ones = np.ones(self._size)
        within = (mask @ self.linear.magnitudes(mask @ ones) for mask in self._masks)
        return None if any(block.any() for block in within) else self._side
