"""Auxiliary problems that ask only whether the constraints can be met."""

from dataclasses import replace

import numpy as np

from ..linear import LinearMap
from ..problem.form import Block, Candidate, Problem
from ..problem.result import OPTIMAL, OPTIMAL_INACCURATE, UNBOUNDED, USER_LIMIT, Start
from ..problem.workspace import Workspace
from ..resolvents import Box, NegLogDet, PsdCone
from ..resolvents.resolvent import Resolvent
from ..runtime.arrays import Vector
from .attempt import Attempt, Role, Task, Verdict

_EXACT = 1e-11  # the tolerance at which multipliers are sharp enough for a certificate


def _domain(resolvent: Resolvent) -> Resolvent:
    if resolvent.indicator:
        return resolvent
    return PsdCone(resolvent.order) if isinstance(resolvent, NegLogDet) else Box(*resolvent.bounds())


def violation(work: Workspace, x: Vector) -> Vector:
    """Kx + b, less the nearest point in the domain of h."""
    rows = work.rows_at(x)
    return rows - np.concatenate([_domain(resolvent)(rows[place]) for resolvent, place in work.h.blocks])


def least_violation(attempt: Attempt, work: Workspace, weights: Vector | None = None) -> Candidate:
    """Minimises Σ weights r² / 2 over (x, r), with Kx + b + r in the domain of h. The default weights equilibrate.

    It is always feasible, and if the least r is not zero its multipliers are a Farkas certificate.
    """
    problem, n, size = work.problem, work.n, work.n + work.m
    x, r = (LinearMap.selection(part, size) for part in np.split(np.arange(size), [n]))
    weights = work.scaling.dual**2 if weights is None else weights
    psd = LinearMap.diagonal(np.concatenate([np.zeros(n), weights]))
    direct = tuple(Block(_domain(block.resolvent), block.indices) for block in problem.direct)
    composed = tuple(map(_domain, problem.composed))
    zero, K = LinearMap((size, size)), problem.K @ x + r
    relaxed = Workspace(Problem(np.zeros(size), psd, zero, (), direct, K, problem.b, composed))
    task = Task(Role.HELPER, _EXACT, rounds=1, shown=None)
    return attempt.beside(relaxed, Start(np.zeros(size)), task).solve().monitor.best


def confirm_feasible(verdict: Verdict) -> Verdict:
    """Keeps `unbounded` only if the constraints can be met, since a ray proves only that there is no solution."""
    monitor, work = verdict.monitor, verdict.monitor.work
    if verdict.status != UNBOUNDED:
        return verdict
    assert monitor.certificate is not None
    stats = {"ray": monitor.certificate.ray}
    if all(resolvent.finite for resolvent in work.problem.composed):
        return replace(verdict, stats=stats)
    # With the identity as its operator, the problem has a solution exactly if it is feasible.
    pull, zero = (
        LinearMap.diagonal(monitor.sizes.weight / work.scaling.primal**2),
        LinearMap((work.n, work.n)),
    )
    rows = work.problem.K, work.problem.b, work.problem.composed
    least_norm = Workspace(Problem(np.zeros(work.n), pull, zero, (), work.problem.direct, *rows))
    task = Task(Role.VARIANT, monitor.test.tol)
    found = verdict.attempt.beside(least_norm, Start(np.zeros(work.n)), task).solve()
    if found.status == OPTIMAL:
        return replace(found, status=UNBOUNDED, stats=stats)
    if found.status in (USER_LIMIT, OPTIMAL_INACCURATE):
        warning = f"The problem has no solution, but it is not known whether it is feasible. {found.warning}"
        return Verdict(USER_LIMIT, verdict.attempt, warning)
    return found
