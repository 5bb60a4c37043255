"""An elimination in which an unknown with no diagonal of its own waits for a neighbour to give it one.

A free variable or an equality row would otherwise be divided by its tiny proximal term. That loses most of the
factor's digits, and refinement then costs more than the factorisation.
"""

import numpy as np

from ...runtime.arrays import Indices, Mask
from ...runtime.jit import kernel
from .elimination import Elimination
from .graph import Nodes

_DEARER = 2.0  # times the seconds of the plain order: what the sounder pivots may cost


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
    def __init__(self, weak: Mask, rows: Indices, columns: Indices, symmetric: bool, budget: float) -> None:
        self._weak = weak
        super().__init__(weak.size, rows, columns, symmetric, budget)

    def _consider(self, starts: Indices, neighbours: Nodes, order: Indices, room: float, reach: int) -> bool:
        if not super()._consider(starts, neighbours, order, room, reach):
            return False
        delayed, seconds = np.empty_like(order), self._seconds
        _delay(starts, neighbours, order, self._weak, delayed)
        if self.head and not np.array_equal(delayed[: self.head], order[: self.head]):
            self._seconds *= _DEARER
            if not super()._consider(starts, neighbours, delayed, room, reach):
                self._seconds = seconds
        return True
