"""Whether working sets are likely to beat a solve of the whole problem, and how long they may try."""

import math
from typing import NamedTuple

from ...linear import LinearMap
from ...linear.submaps import is_mostly_dense, narrowing_work, rank_bound
from ...problem.workspace import Workspace
from ...resolvents import Box
from ...resolvents.kinks import kinks_of

FIRST_SIZE = 100  # entries, below which a round costs no less

_FEWEST_ENTRIES = 3 * FIRST_SIZE
_HALF = 0.5  # of the entries: a larger support leaves too little out
_FEW = 0.1  # of the entries, or of the work
_CROWDED = 0.2  # of the entries: on sparse data, a first set of twice as many saves less than it costs
_WIDE = 30  # entries for each row, from which rounds beat one interior path on a linear program
_OVERGROWN = 3  # times the support that the rank allows
_THINNER = 0.8  # a trial goes on while each round leaves this share of the likely support, or less
_PATH_STEPS = 15  # what the interior path usually takes
_PATH_CALLS, _PATH_ENTRY, _PATH_FLOP = 1e-3, 5e-7, 1e-10  # seconds for each step, entry and multiplication
# In steps of the whole problem: what rounds may cost while many entries violate, and while few do.
_TRIAL, _PROMISING = 15, 100


def _operator_maps(work: Workspace) -> list[LinearMap]:
    problem = work.problem
    return [problem.psd, problem.linear, *(term.inner for term in problem.terms)]


def is_dense(work: Workspace) -> bool:
    """Whether dense matrices take most of the work, so that no sparse factorisation is quick."""
    return is_mostly_dense([*_operator_maps(work), work.problem.K])


def applies(work: Workspace) -> bool:
    """Whether most entries can rest, and leaving them out makes the products cheaper."""
    problem = work.problem
    if work.n < _FEWEST_ENTRIES or problem.monotone is False or problem.equations is not None:
        return False
    if sum(resolvent.size for resolvent, _ in work.g.blocks if kinks_of(resolvent)) < _HALF * work.n:
        return False
    maps = [*_operator_maps(work), problem.K]
    if not all(linear.explicit for linear in maps):
        return False
    narrows = sum(map(narrowing_work, maps)) > _HALF * sum(linear.work for linear in maps)
    # A user's function of every entry costs as much whatever the set is.
    local = all(term.field.differentiable or term.offset.size < work.n for term in problem.terms)
    return narrows and local and _rows_allow(work)


def _rows_allow(work: Workspace) -> bool:
    """Whether the rows only define a fit or add a side condition. A sparse system of them is factorised whole."""
    problem = work.problem
    if work.m > _HALF * work.n:
        return False
    if all(resolvent.finite for resolvent in problem.composed):
        return True
    if is_dense(work):
        return bool(work.scaling.curvature) or work.n >= _WIDE * work.m
    minor = problem.K.work < _FEW * sum(2 * term.inner.work for term in problem.terms)
    return minor or bool(work.g.free.any() and problem.K.magnitudes(work.g.free).all())


class Survey(NamedTuple):
    """What an evaluation of the whole operator found, after solving a set of this size."""

    size: int
    moving: int
    """Entries that are off their kinks."""
    violators: int
    """Entries outside the set that the operator pulls off theirs."""
    violation: float

    @property
    def support(self) -> int:
        """A guess at the solution's."""
        return self.moving + self.violators


class Outlook:
    def __init__(self, work: Workspace) -> None:
        problem, self._work = work.problem, work
        terms = sum(min(term.inner.shape) for term in problem.terms)
        self.rank = terms + rank_bound(problem.psd) + rank_bound(problem.linear) + work.m
        """About the most entries that leave their kinks, since each needs an equation."""
        self.largest_support = _HALF * work.n
        self.step_seconds = 1e-9 * (work.operator_work + 2 * problem.K.work + work.g.work + 20 * work.n)
        self._width = max(kinks.width for resolvent, _ in work.g.blocks if (kinks := kinks_of(resolvent)))
        self._has_low_rank = work.symmetric and 0 < self.rank <= self.largest_support
        # A fit within mere bounds may have many solutions, and a dense one is the easiest to find.
        costs_to_move = problem.offset.any() or not all(isinstance(r, Box) for r, _ in work.g.blocks)
        self.is_wide = bool(costs_to_move) and self._has_low_rank
        # Among the correlated columns of a fit, a few entries can satisfy most of the violators.
        self._worth_a_trial = work.symmetric and is_dense(work)

    def outgrew_rank(self, surveys: list[Survey]) -> bool:
        """Whether the set is far larger than a low rank can explain. The whole is then cheap to factorise."""
        if len(surveys) < 2 or not self._has_low_rank:
            return False
        last, most = surveys[-1], _OVERGROWN * (self.rank * self._width + surveys[0].moving)
        return last.size > most + (0 if last.moving == last.size else 2 * surveys[1].size)

    def _path_seconds(self) -> float:
        """The seconds of an interior path on the whole, which bound the rounds if each may need its own."""
        return _PATH_STEPS * (self._work.n * (_PATH_ENTRY + _PATH_FLOP * self.rank**2) + _PATH_CALLS)

    def allowance(self, surveys: list[Survey]) -> float:
        """The estimated seconds that all rounds may take."""
        first, last, size = surveys[0], surveys[-1], self._work.n
        if last.moving > self.largest_support or (first.moving > _CROWDED * size and not self._worth_a_trial):
            return 0.0
        if self.is_wide and not self.outgrew_rank(surveys):
            return self._path_seconds() if self._work.m else math.inf
        # A support that spreads from neighbour to neighbour would take a round for each.
        if last.support <= min(_FEW * size, 2 * first.support + FIRST_SIZE):
            return _PROMISING * self.step_seconds
        thinning = last is first or last.support < _THINNER * surveys[-2].support
        return _TRIAL * self.step_seconds if self._worth_a_trial and thinning else 0.0
