"""From a solution to the one nearest a point.

Adding ε (x − point) on the listed entries gives a problem whose solution x(ε) is never farther from the point
than the nearest solution is, and tends to it as ε falls. The added term is in the user's units and touches
nothing else, so scaling, multipliers and unlisted variables cannot move the limit. x(ε) is usually linear in
a small ε, so two stages extrapolate to ε = 0, and a plain solve from there certifies the result.
"""

import math
from dataclasses import replace

import numpy as np

from ..linear import LinearMap
from ..problem.form import Candidate
from ..problem.options import AUTOMATIC
from ..problem.result import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, USER_LIMIT, Nearest, Start
from ..problem.workspace import Workspace
from ..runtime.arrays import Vector, peak
from .attempt import Role, Task, Verdict
from .feasibility import violation

_FIRST_PULL, _LAST_PULL = 1e-3, 1e-11  # the added term, as a share of the operator's size
_RATIO, _DISTANT = 50.0, 30.0
_TIGHTEST = 1e-12
_UNSURE_ROUNDS = 2  # a solution is known already, so a search that may never end gets no more
_SPREADS = (0.0, 0.3, 0.3, 0.6, 0.6, 0.9, 0.9)  # of the best distance so far: where other searches start

NEAREST_FOUND = (
    "The model is not known to be monotone, so this is the nearest solution found; a nearer one may exist."
)


def find_nearest(found: Verdict, nearest: Nearest) -> Verdict:
    """The verdict with its solution moved to the nearest one, and the distance among its statistics."""
    work, options = found.monitor.work, found.monitor.log.options
    # Method 2 measures all of (x, y). Only a gradient's solutions and multipliers are independent of each other.
    same_distance = (
        nearest.indices.size == work.n and np.ptp(nearest.weights) == 0 and (work.symmetric or not work.m)
    )
    if options.algorithm == "method2" and not same_distance and found.status == USER_LIMIT:
        found.warning = (
            f"{found.warning} Method 2's distance here includes multipliers or unlisted variables."
        )
    if found.status == OPTIMAL and not work.problem.monotone and options.algorithm in AUTOMATIC:
        found = _nearest_found(found, nearest)
    elif found.status == OPTIMAL and not (options.algorithm == "method2" and same_distance):
        found = _Continuation(found, nearest).settle()
    found.stats["distance"] = _norm(found.monitor.best.x[nearest.indices] - nearest.point, nearest)
    return found


def _nearest_found(found: Verdict, nearest: Nearest) -> Verdict:
    """Searches from the point itself and from around it, since solutions may lie apart from each other."""
    work, log, tol = found.monitor.work, found.monitor.log, found.monitor.test.tol

    def distance(verdict: Verdict) -> float:
        return _norm(verdict.monitor.best.x[nearest.indices] - nearest.point, nearest)

    generator = np.random.default_rng(0)
    for spread in _SPREADS if work.problem.monotone is False else _SPREADS[:1]:
        x, noise = found.monitor.best.x.copy(), generator.normal(size=nearest.indices.size)
        x[nearest.indices] = nearest.point + spread * distance(found) / _norm(noise, nearest) * noise
        other = _solve_from(found, work, Start(x), tol)
        if log.interrupted:
            return Verdict(USER_LIMIT, found.attempt, other.warning)
        if other.status == OPTIMAL and distance(other) < distance(found):
            found = other
    settled = _Continuation(found, nearest).settle()
    if settled.status == USER_LIMIT:
        return settled
    if distance(settled) < distance(found) or settled.status == OPTIMAL and work.problem.monotone is None:
        found = settled
    return Verdict(OPTIMAL, found.attempt, NEAREST_FOUND)


def _solve_from(found: Verdict, work: Workspace, start: Start, tol: float) -> Verdict:
    """Solves a problem like the one that `found` solved, from near a solution."""
    rounds = math.inf if found.attempt.is_sure else _UNSURE_ROUNDS
    return found.attempt.beside(work, start, Task(Role.VARIANT, tol, warm=True, rounds=rounds)).solve()


def _norm(listed: Vector, nearest: Nearest) -> float:
    return math.sqrt(nearest.weights @ listed**2)


class _Continuation:
    def __init__(self, found: Verdict, nearest: Nearest) -> None:
        self._found, self._nearest = found, nearest
        self._work, self._log, self._tol = found.monitor.work, found.monitor.log, found.monitor.test.tol
        self._b = self._work.problem.b
        self._weights = np.zeros(self._work.n)
        self._weights[nearest.indices] = nearest.weights
        self._point = np.zeros(self._work.n)
        self._point[nearest.indices] = nearest.point

    def _apart(self, a: Vector, b: Vector) -> float:
        """The distance between two points, relative to the size of the first."""
        nearest, scale = self._nearest, self._work.scaling.primal
        length = self._found.monitor.sizes.length.low * scale
        # A point that is far away must not loosen the test.
        size = np.maximum(np.abs(a), np.clip(1e-3 * np.abs(self._point), 1e-2 * length, length))
        return _norm((a - b)[nearest.indices], nearest) / _norm(size[nearest.indices], nearest)

    def settle(self) -> Verdict:
        best, work, tol = self._found, self._work, max(self._tol, 1e-9)
        current = best.monitor.best
        if self._apart(current.x, self._point) <= tol:
            return best
        sizes = best.monitor.sizes
        # Each block gets a pull of its own, in proportion to its own terms.
        conditions, scale = best.monitor.test.conditions(current), work.scaling.primal
        blocks, constants = conditions.blocks, scale * conditions.terms.constants[: work.n]
        usual = np.full(1, sizes.operator.low)
        if blocks.count > 1:
            usual = blocks.typical(scale * conditions.size[: work.n], sizes.operator.low)
            usual = np.minimum(usual, blocks.typical(constants, np.inf))
        strength = np.maximum(usual, blocks.largest(scale * np.abs(work.operator(current.x))))
        per_length = scale * self._weights
        distances = blocks.largest(per_length * np.abs(current.x - self._point))
        farthest = peak(distances)
        entries = per_length * np.maximum(np.abs(current.x), sizes.length.low * work.scaling.primal)
        # A pull sized for a very distant entry would not move the others, so then begin with a stronger one.
        boost = max(1.0, farthest / (_DISTANT * float(np.median(entries[self._nearest.indices]))))
        unit = blocks.each(strength / np.where(distances > 0, distances, farthest))[: work.n]
        earlier: Candidate | None = None
        estimate: Vector | None = None
        pull, reason = boost * _FIRST_PULL, "Its estimates did not agree."
        while pull > _LAST_PULL:
            stage = self._regularised(pull * unit, current, max(tol * pull / boost * 1e-2, _TIGHTEST))
            if stage.status != OPTIMAL and not (stage.stalled and stage.monitor.residual < 10 * tol * pull):
                reason = stage.warning or reason
                break
            current = stage.monitor.best
            if earlier is not None:
                x, y = (
                    new + (new - old) / (_RATIO - 1)
                    for new, old in ((current.x, earlier.x), (current.y, earlier.y))
                )
                change = min(
                    self._apart(x, current.x), math.inf if estimate is None else self._apart(x, estimate) / 4
                )
                if change <= tol:
                    solved = _solve_from(best, work, Start(x, y), min(self._tol, 1e-2 * tol))
                    if (
                        solved.monitor.residual <= self._tol
                        and self._apart(solved.monitor.best.x, x) <= 3 * tol
                    ):
                        return Verdict(OPTIMAL, solved.attempt)
                estimate = x
            earlier = current
            pull /= _RATIO
        return self._unsettled(current, reason)

    def _regularised(self, epsilon: Vector, start: Candidate, tol: float) -> Verdict:
        problem, added = self._work.problem, epsilon * self._weights
        offset = problem.offset - added * self._point
        work = Workspace(
            replace(
                problem,
                psd=problem.psd + LinearMap.diagonal(added),
                offset=offset,
                b=self._b,
                optimisation=False,
            )
        )
        work.borrow(self._work, "scaling", "newton system", "newton cost")
        verdict = _solve_from(self._found, work, Start(start.x, start.y), tol)
        self._work.borrow(work, "newton system", "newton cost")
        self._work.evaluations += work.evaluations
        if verdict.status == INFEASIBLE and self._b is problem.b:
            # Rounded data hold to the user's tolerance, but not to this one until their rows are moved.
            self._b = problem.b - violation(self._work, self._found.monitor.best.x)
            return self._regularised(epsilon, start, tol)
        return verdict

    def _unsettled(self, closest: Candidate, reason: str) -> Verdict:
        """The closest solution that is known, if the limits leave room to find it."""
        best = self._found
        if self._log.interrupted:
            return Verdict(USER_LIMIT, best.attempt, reason)
        solved = _solve_from(best, self._work, Start(closest.x, closest.y), self._tol)
        warning = f"The point solves the problem, but has not settled as the nearest. {reason}"
        return Verdict(OPTIMAL_INACCURATE, (solved if solved.status == OPTIMAL else best).attempt, warning)
