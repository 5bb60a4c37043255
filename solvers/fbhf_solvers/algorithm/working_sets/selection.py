"""Chooses the entries of a working set.

One evaluation of the whole operator shows which resting entries want to move. The worst of them join the set.
"""

import math

import numpy as np

from ...problem.form import Candidate
from ...problem.sizes import Sizes
from ...problem.workspace import Workspace
from ...resolvents.kinks import Mask, kinks_of
from ...runtime.arrays import Vector
from ..restriction import restricted
from .outlook import FIRST_SIZE, Outlook, Survey

_FIRST_SHARE = 0.1  # of the likely support, in the first set
_FREE_SECONDS = 5e-5  # of arithmetic in a step, which its calls hide
_ROOM = 3  # places for each violator, since those that nearly violate often do next
_NOISE = 1e-3  # of the tolerance: a smaller excess is a tie
_SLOW = 0.7  # a round that lowers the violation by less doubles the set, so that sets cannot cycle
_SHORT_STEP = 1e-3  # of an ordinary step; it finds a subgradient, and barely moves the point
FEW = 0.05  # of the support: with fewer violators, the next set is likely the last


class Selection:
    """The whole point, the set within it, and what each survey of the whole operator found."""

    def __init__(self, work: Workspace, sizes: Sizes, tol: float, x: Vector, y: Vector) -> None:
        self.work, self.outlook, self.x, self.y = work, Outlook(work), x.copy(), y
        self._noise, self._weight = _NOISE * tol * sizes.operator.low, sizes.weight
        self._kinks = [(kinks, at) for resolvent, at in work.g.blocks if (kinks := kinks_of(resolvent))]
        self.kept: Mask = np.zeros(work.n, bool)
        self._violation = math.inf
        """When the set was chosen."""
        self.part: Candidate | None = None
        self.surveys: list[Survey] = []
        self.survey()

    def put_to_rest(self) -> None:
        """Moves every entry to a kink, and begins again."""
        for kinks, place in self._kinks:
            self.x[place] = kinks.at_rest(self._pull[place])
        self.surveys.clear()
        self.survey()

    def adopt(self, part: Candidate) -> None:
        """Takes the point to which the set was solved."""
        self.part, self.x[self.kept], self.y = part, part.x, part.y
        self.survey()

    def survey(self) -> None:
        """Evaluates the whole operator, and finds how hard it pulls each resting entry off its kink."""
        work = self.work
        pull = work.operator(self.x)
        work.problem.K.T.add_to(self.y, pull)
        self._pull, excess = np.negative(pull, out=pull), np.full(work.n, math.inf)
        for kinks, place in self._kinks:
            excess[place] = kinks.excess(self.x[place], pull[place])
        self._excess = np.multiply(excess, work.scaling.primal, out=excess)
        outside = np.flatnonzero(excess > self._noise)
        moving = excess[outside] == math.inf
        violations = excess[outside[~moving & ~self.kept[outside]]]
        size = int(np.count_nonzero(self.kept))
        self.surveys.append(
            Survey(size, int(np.count_nonzero(moving)), violations.size, float(violations.sum()))
        )

    def choose(self) -> None:
        """Makes the next set: the entries that have left their kinks, and up to as many that most want to."""
        work, (size, moving, violators, violation) = self.work, self.surveys[-1]
        if self.part is None:
            size = max(FIRST_SIZE, int(_FIRST_SHARE * min(violators, self.outlook.rank)), 2 * work.m)
            size = max(size, int(work.n * min(_FIRST_SHARE, _FREE_SECONDS / self.outlook.step_seconds)))
        elif violation > _SLOW * self._violation:
            size *= 2
        size = min(max(size, moving + min(moving, _ROOM * violators + int(FEW * moving))), work.n)
        kept = np.zeros(work.n, bool)
        kept[np.argpartition(self._excess, -size)[-size:]] = True
        for kinks, place in self._kinks:
            kept[place] = kinks.whole_groups(kept[place])
        self.kept, self._violation = kept, violation
        self.restricted = Workspace(restricted(work.problem, kept, self.x))

    def candidate(self) -> Candidate:
        """The set's last point, as a point of the whole problem."""
        work, part, weight = self.work, self.part, self._weight
        assert part is not None
        normal = self._pull.copy()
        normal[self.kept] = part.normal
        tau, sigma = work.scaling.primal**2 * (_SHORT_STEP / weight), work.scaling.dual**2 * weight
        candidate = work.pair_at(self.x, normal, part.u, part.y, tau, sigma)
        candidate.found_by = part.found_by
        return candidate
