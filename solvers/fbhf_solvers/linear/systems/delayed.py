"""An elimination in which an unknown with no diagonal of its own waits for a neighbour to give it one.

A free variable or an equality row would otherwise be divided by its tiny proximal term. That loses most of the
factor's digits, and refinement then costs more than the factorisation.
"""

import numpy as np

from ...runtime.arrays import Indices, Mask
from ...runtime.jit import kernel
from .elimination import Elimination
from .graph import Nodes

# Sound pivots save about ten solves, so they may cost as much: so many seconds for each unknown and each entry.
_SAVED_PER_UNKNOWN, _SAVED_PER_ENTRY = 1e-6, 2e-8


@kernel
def _delay(starts: Indices, neighbours: Nodes, order: Indices, weak: Mask, out: Indices) -> None:
    """Each unknown that is eliminated lends its pivot to one weak neighbour. Those that get none come last."""
    done, lent, waiting = (
        np.zeros(order.size, np.bool_),
        np.zeros(order.size, np.bool_),
        np.zeros(order.size, np.bool_),
    )
    count = 0
    for node in order:
        partner = -1
        for p in range(starts[node], starts[node + 1]):
            other = neighbours[p]
            if (done[other] and not lent[other]) if weak[node] else waiting[other]:
                partner = other
                break
        if weak[node] and partner < 0:
            waiting[node] = True
            continue
        out[count], done[node], count = node, True, count + 1
        if weak[node]:
            lent[partner] = True
        elif partner >= 0:
            out[count], done[partner], count = partner, True, count + 1
            waiting[partner], lent[node] = False, True
    for node in order:
        if waiting[node]:
            out[count], count = node, count + 1


class Delayed(Elimination):
    def __init__(
        self, weak: Mask, extra: int, rows: Indices, columns: Indices, symmetric: bool, budget: float
    ) -> None:
        """The unknowns from `extra` on stand for low-rank terms."""
        self._weak, self._extra = weak, extra
        super().__init__(weak.size, rows, columns, symmetric, budget)

    def _extras_later(self, starts: Indices, neighbours: Nodes) -> Indices:
        """The order with each low-rank term after its rows, if they are firm. Before them, it is multiplied out."""
        places, first = self._rank.astype(float), starts[self._extra]
        rows, each = neighbours[first:], starts[self._extra : -1] - first
        last = np.maximum.reduceat(np.where(self._weak[rows], np.inf, places[rows]), each) + 0.5
        own = places[self._extra :]
        np.maximum(own, last, out=own, where=last < np.inf)
        return places.argsort(kind="stable")

    def _consider(self, starts: Indices, neighbours: Nodes, order: Indices, room: float, reach: int) -> bool:
        if not super()._consider(starts, neighbours, order, room, reach):
            return False
        delayed, seconds = np.empty_like(order), self._seconds
        _delay(starts, neighbours, self._extras_later(starts, neighbours), self._weak, delayed)
        if self.head and not np.array_equal(delayed[: self.head], order[: self.head]):
            self._seconds += _SAVED_PER_UNKNOWN * self.size + _SAVED_PER_ENTRY * float(self._counts.sum())
            if not super()._consider(starts, neighbours, delayed, room, reach):
                self._seconds = seconds
        return True
