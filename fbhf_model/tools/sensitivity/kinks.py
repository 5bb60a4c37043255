"""Which rows are on a kink, and the piece of the solution map that a direction enters there.

A row is on a kink if its resolvent has another slope at a point where every condition still holds, to a small share
of its own terms. Those points come from the linearised conditions, so no length is shared between rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fbhf_solvers import resolvents
from fbhf_solvers.algorithm.linearisation import Linearisation, signed_probe
from fbhf_solvers.algorithm.solution_point import Point
from fbhf_solvers.driver.solver import Solver
from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.options import Options
from fbhf_solvers.problem.result import Start
from fbhf_solvers.problem.workspace import Workspace
from fbhf_solvers.runtime.arrays import Vector
from fbhf_solvers.runtime.errors import NumericalError

TIE = 1e-13
"""Of a row's size: enough to pick a side at an exact tie, and too little to disturb the polishing."""
_KINK = 1e-8  # of its own terms, by which a condition may miss and still hold
_DOUBT = 100.0  # times what a condition misses by now, which is uncertain too
_NUDGE = 1e-30  # of a row's size, for a row in which everything is exactly 0
_BENT = 1e-5  # the relative mismatch that shows another slope
_NOISE = 1e-9  # of the fastest relative rate in a block: what the linear solve may leave in the others
_PAST = 10.0  # widths, by which a direction is followed past a kink
_MOST_PIECES = 12  # that Newton's method tries, before the solver is asked
_MOVE = 1e-6  # relative: well past the kink's own width, and short of the next kink
_JUMP = 1e3 * _MOVE  # a relative change that is no longer in proportion to the move
_POLYHEDRAL = (
    resolvents.Box,
    resolvents.PiecewiseLinear,
    resolvents.L1Ball,
    resolvents.NormInf,
    resolvents.SumLargest,
)


class OneSided(NamedTuple):
    dz: Vector
    ambiguous: Vector
    lost: np.ndarray
    """Marks the blocks that have no one-sided derivative, where dz is the least-squares one."""


class Kinks:
    """`here` is polished. A row on a kink counts as slack where `leaning` is −1, and tight where it is 1."""

    def __init__(self, here: Linearisation, leaning: Vector) -> None:
        self.here, self._leaning, self._n = here, leaning, here.work.n
        metric, point = here.metric, here.point
        self._widths = _KINK * metric.terms[self._n :]  # which is generous, and spares most models a solve
        self._rows = self._with_two_slopes()
        if self._rows.any():
            moves = here.work.h.pooled(np.abs(self._move(*self.errors)))
            self._widths = np.clip(moves, _NUDGE * metric.terms[self._n :], self._widths)
            self._rows = self._with_two_slopes()
            self.here = here.at(point, self._widths * leaning)

    @cached_property
    def errors(self) -> tuple[Vector, Vector]:
        """A random move of the solution that leaves every condition holding, and the conditions' misses after it."""
        here = self.here
        misses = _KINK * here.metric.own_terms(here.point.z) + _DOUBT * (
            np.abs(here.point.misses) + here.metric.noise
        )
        misses *= signed_probe(misses.size)
        return here.solve(misses, roughly=True), misses

    @cached_property
    def folded(self) -> np.ndarray:
        """Marks the blocks whose matrix may be singular within those errors, as at a double root."""
        here, metric, x = self.here, self.here.metric, self.here.point.x
        if not (here.work.nonlinear and here.system.factorised):
            return np.zeros(here.point.z.size, dtype=bool)
        dz, misses = self.errors
        above, at, below = (here.work.operator(x + side * dz[: x.size]) for side in (1, 0, -1))
        linear = np.abs(misses) + _BENT * metric.products(np.abs(dz))
        return metric.worst(np.append(np.abs(above - 2 * at + below), 0 * here.point.y) > linear) > 0

    def _with_two_slopes(self) -> np.ndarray:
        probe = signed_probe(self._widths.size)
        above, below = (self.here.slopes(side * probe * self._widths).apply(probe[::-1]) for side in (1, -1))
        return self.here.work.h.pooled(np.abs(above - below)) > _BENT

    def _move(self, dz: Vector, change: Vector) -> Vector:
        """The change of the resolvents' argument."""
        here, n = self.here, self._n
        return here.work.problem.K.apply(dz[:n]) + change[n:] + here.metric.steps * dz[n:]

    @cached_property
    def smooth(self) -> bool:
        """True if no direction can leave this piece of the solution map."""
        singular = self.here.system.factorised and self.here.system.null_vector.any()
        return not (self.here.repeated or singular or self._rows.any())

    def _ambiguous(self, piece: Linearisation) -> Vector:
        """The unknowns that are free on the piece, or with every kink tight, as at the edge of a set of solutions."""
        if not (piece.system.factorised and self._rows.any()):
            return piece.undetermined
        return piece.undetermined + self._tight.undetermined

    @cached_property
    def _tight(self) -> Linearisation:
        return self.here.at(self.here.point, self._widths * np.abs(self._leaning))

    def speed(self, dz: Vector, change: Vector) -> Vector:
        """The fastest relative rate in each block."""
        metric = self.here.metric
        return metric.worst(np.abs(dz) / metric.sizes + np.abs(change) / metric.terms)

    def _followed(self, dz: Vector, change: Vector) -> tuple[np.ndarray, Vector]:
        """The conditions that break along dz, each by its own terms; and the lean that leads onto dz's side."""
        here, metric, n = self.here, self.here.metric, self._n
        allowed = _BENT * metric.pooled(metric.products(np.abs(dz)) + np.abs(change))
        allowed += _NOISE * self.speed(dz, change) * metric.terms
        move = self._move(dz, change)
        lengths = here.work.h.pooled(np.abs(move))
        lean = np.where(
            self._rows & (lengths > allowed[n:]), _PAST * self._widths * move / lengths, here.lean
        )
        imbalance = change[:n] + here.jacobian.apply(dz[:n]) + here.work.problem.K.T.apply(dz[n:])
        gap = here.slopes(lean).apply(move) - (move - metric.steps * dz[n:])
        allowed[n:] += _BENT * lengths
        return np.abs(np.concatenate([imbalance, gap])) > allowed, lean

    def bent(self, dz: Vector, change: Vector) -> np.ndarray:
        """The rows that break if the move is made forwards or backwards, as they do across a kink."""
        broken = np.zeros(dz.size, dtype=bool)
        for sign in () if self.smooth else (1, -1):
            broken[self._n :] |= self._followed(sign * dz, sign * change)[0][self._n :]
        return broken

    def are_polyhedral(self, marked: np.ndarray) -> bool:
        """Whether the marked rows all belong to polyhedral sets and functions."""
        found = [resolvent for resolvent, place in self.here.work.h.blocks if marked[self._n :][place].any()]
        return all(isinstance(getattr(resolvent, "function", resolvent), _POLYHEDRAL) for resolvent in found)

    def one_sided(self, change_at: Callable[[Point], Vector], own: np.ndarray) -> OneSided:
        """`change_at` gives the direction's (r, s) at a solution. `own` marks the user's entries of z."""
        metric, point = self.here.metric, self.here.point
        change = change_at(point)
        dz = self.here.solve(change)
        bent = metric.worst(self.bent(dz, change)) > 0
        plain = OneSided(dz, self._ambiguous(self.here), bent)
        if not bent.any():
            return plain
        found = _mended(plain, self._entered(change * bent, self._followed(dz, change)[1]))
        if found.lost.any() and (ahead := self._ahead(dz, change, found.lost)) is not None:
            # The direction has picked other multipliers or auxiliary entries, on which the change depends.
            on_its_piece = np.append(ahead.x, (ahead.v - self.here.work.rows_at(ahead.x)) / metric.steps)
            start = Point(self.here.work, metric, np.where(found.lost, on_its_piece, point.z))
            other = Kinks(self.here.at(start, self.here.lean).polished(), self._leaning)
            there = other.here.point
            lean = _PAST * other._widths * np.sign(ahead.v - there.v) * other._rows
            second = other._entered(change_at(there) * found.lost, lean)
            jumped = (metric.worst((there.z - point.z) / metric.sizes * own) > _JUMP) | (
                there.residual > _KINK
            )
            found = _mended(found, second._replace(lost=second.lost | jumped))
        return found

    def _entered(self, change: Vector, lean: Vector) -> OneSided:
        """Newton's method on the linearised conditions, in which the rows on a kink keep both their slopes."""
        piece = self.here.at(self.here.point, lean)
        for _ in range(_MOST_PIECES):
            dz = piece.solve(change)
            broken, lean = self._followed(dz, change)
            if not broken.any() or (following := piece.at(piece.point, lean)).system is piece.system:
                break
            piece = following
        return OneSided(dz, self._ambiguous(piece), self.here.metric.worst(broken) > 0)

    def _ahead(self, dz: Vector, change: Vector, within: np.ndarray) -> Point | None:
        """The solution of these blocks' linearised conditions after a small move, or None if they have none."""
        here, n, problem, x = self.here, self._n, self.here.work.problem, self.here.point.x
        change, start = change * _MOVE / self.speed(dz, change), here.point.z * within
        # The other blocks are left empty, so that the solver need not meet its tolerance in them.
        idle = np.empty(here.work.m)
        here.work.h.prox(np.zeros(idle.size), here.metric.steps, idle)
        moved = replace(
            problem,
            offset=np.where(within[:n], here.work.operator(x) - here.jacobian.apply(x) + change[:n], 0.0),
            psd=LinearMap(here.jacobian.shape),
            linear=LinearMap.diagonal(1.0 * within[:n]) @ here.jacobian,
            terms=(),
            K=LinearMap.diagonal(1.0 * within[n:]) @ problem.K,
            b=np.where(within[n:], problem.b + change[n:], idle),
            optimisation=False,
            maximised=None,
        )
        try:
            options = Options(tol=_BENT * _MOVE, max_iters=20_000)
            outcome = Solver().solve(moved, options, Start(start[:n], start[n:]))
        except NumericalError:
            return None
        if outcome.status in ("infeasible", "unbounded"):
            return None
        work = Workspace(moved)
        point = Point(work, here.metric, np.concatenate([outcome.x, outcome.y]))
        return Linearisation(work, here.metric, point, moved.linear, 0 * here.lean).polished().point


def _mended(found: OneSided, other: OneSided) -> OneSided:
    """`found`, with `other`'s result in the blocks that only it has lost."""
    return OneSided(*(np.where(found.lost & ~other.lost, new, old) for new, old in zip(other, found)))
