"""Greedy pursuit of a sparse minimiser, for a quadratic whose Hessian is only applied.

Under a wide blur neighbouring columns are nearly equal, and gradient steps take thousands of products to tell
them apart. Here the entry that most wants to move is given its column, for one product, and moved. That quietens
its neighbours, so the next choice is elsewhere. A Newton step then settles the few entries that were chosen.
"""

from dataclasses import replace

import numpy as np

from ...linear import Dense, LinearMap
from ...problem.scaling import Scaling
from ...problem.workspace import Workspace
from ...resolvents.kinks import kinks_of
from ...runtime.arrays import Vector
from ..restriction import restricted
from .support_newton import SupportNewton

_MOST_ENTRIES = 2000  # beyond this, the factorisations cost more than the products
_SPARSE = 0.1  # of the entries: with more, gradient steps do as well
# So many entries may move in a gradient method's iterate: times the support, and as a share of all.
_SMEAR, _WIDEST_SMEAR = 40, 0.75
_FEWEST_CHOICES, _GROWTH = 20, 0.5  # in a round: entries, and their share of those already chosen
_FAINT = 1e-3  # of a round's first move: a smaller one is better found after the Newton step


def applies(work: Workspace) -> bool:
    kinks = [(kinks_of(resolvent), resolvent.size) for resolvent, _ in work.g.blocks]
    polyhedral = all(found and found.face(np.zeros(size)) for found, size in kinks)
    return bool(kinks) and polyhedral and not work.m and work.g.groups is None


class Pursuit:
    """`x` is its own iterate, which begins at `start` if that is sparse, and else at rest."""

    def __init__(self, work: Workspace, start: Vector, steps: Vector) -> None:
        self._work, self._steps, self._scale = work, steps.copy(), work.scaling.primal
        self.x, self._most = start.copy(), min(_MOST_ENTRIES, _SPARSE * work.n)
        if self.moving(start).size > self._most:
            work.g.prox(np.zeros(work.n), steps, self.x)
        self._chosen, self._hessian = np.zeros(0, np.intp), np.zeros((0, 0))
        nothing = LinearMap((work.n, work.n))
        self._sets = replace(work.problem, psd=nothing, terms=(), optimisation=True, monotone=True)
        self.exhausted = False
        self.seconds = 0.0
        """The estimated cost of the last round's Newton step."""

    def moving(self, x: Vector) -> np.ndarray:
        """The entries that are off their kinks and bounds."""
        free = np.ones(x.size, bool)
        for resolvent, place in self._work.g.blocks:
            face = (kinks := kinks_of(resolvent)) and kinks.face(x[place])
            assert face
            free[place] = face.lower < face.upper
        return np.flatnonzero(free)

    def may_reach(self, x: Vector) -> bool:
        """Whether a gradient method's iterate looks like the smear of a sparse point."""
        return self.moving(x).size <= min(_SMEAR * _MOST_ENTRIES, _WIDEST_SMEAR * x.size)

    def objective(self, x: Vector) -> float:
        work = self._work
        penalty = sum(resolvent.value(x[place]) for resolvent, place in work.g.blocks)
        return penalty + float(x @ (work.offset + work.matrix.apply(x) / 2))

    def advance(self, most_products: int) -> int:
        """One round. Gives the number of products that it took."""
        work, x, known = self._work, self.x, self._chosen.size
        room = min(max(_FEWEST_CHOICES, int(_GROWTH * known)), most_products - 1)
        chosen, hessian = self._chosen.tolist(), np.pad(self._hessian, (0, room))
        gradient, unit, target = work.offset + work.matrix.apply(x), np.zeros(work.n), np.empty(work.n)
        weights, least = 1 / self._scale, 0.0
        weights[self._chosen] = 0.0
        for count in range(known, known + room):
            work.g.prox(x - self._steps * gradient, self._steps, target)
            moves = weights * np.abs(target - x)
            entry = int(moves.argmax())
            if not moves[entry] > least:
                break
            least, weights[entry], unit[entry] = least or _FAINT * moves[entry], 0.0, 1.0
            column, unit[entry] = work.matrix.apply(unit), 0.0
            chosen.append(entry)
            hessian[count, : count + 1] = hessian[: count + 1, count] = column[chosen]
            if column[entry] > 0:
                self._move(entry, column, gradient)
        order = np.argsort(chosen)
        if chosen:
            self._settle(np.array(chosen)[order], hessian[np.ix_(order, order)], gradient)
        self.exhausted = len(chosen) == known or self._chosen.size > self._most
        return 1 + len(chosen) - known

    def _move(self, entry: int, column: Vector, gradient: Vector) -> None:
        """To the minimum along one entry."""
        x, steps, target = self.x, self._steps, np.empty(self.x.size)
        point, usual = x.copy(), steps[entry]
        steps[entry] = 1 / column[entry]
        point[entry] -= steps[entry] * gradient[entry]
        self._work.g.prox(point, steps, target)
        gradient += (target[entry] - x[entry]) * column
        x[entry], steps[entry] = target[entry], usual

    def _settle(self, chosen: np.ndarray, hessian: Vector, gradient: Vector) -> None:
        """The Newton step. Entries that it leaves at rest give up their columns."""
        x, kept = self.x, np.zeros(self.x.size, bool)
        kept[chosen] = True
        psd, offset = LinearMap.of(Dense(hessian)), gradient[chosen] - hessian @ x[chosen]
        part = Workspace(replace(restricted(self._sets, kept, x), psd=psd, offset=offset))
        part.keep("scaling", Scaling(self._scale[chosen], np.zeros(0), 0.0))
        newton = SupportNewton(part)
        if (point := newton.step(x[chosen])) is not None:
            x[chosen] = point
        self.seconds, stay = newton.seconds, np.isin(chosen, self.moving(x))
        self._chosen, self._hessian = chosen[stay], hessian[np.ix_(stay, stay)]
