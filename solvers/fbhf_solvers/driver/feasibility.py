"""Auxiliary problems that ask only whether the constraints can be met."""

from dataclasses import replace

import numpy as np

from ..linear import LinearMap
from ..problem.form import Block, Problem
from ..problem.workspace import Workspace
from ..resolvents import Box, NegLogDet, PsdCone
from ..resolvents.resolvent import Resolvent
from ..runtime.arrays import Vector


def _domain(resolvent: Resolvent) -> Resolvent:
    if resolvent.indicator:
        return resolvent
    return PsdCone(resolvent.order) if isinstance(resolvent, NegLogDet) else Box(*resolvent.bounds())


def violation(work: Workspace, x: Vector) -> Vector:
    """Kx + b, less the nearest point in the domain of h."""
    rows = work.rows_at(x)
    return rows - np.concatenate([_domain(resolvent)(rows[place]) for resolvent, place in work.h.blocks])


def least_violation(work: Workspace, weights: Vector | None = None) -> Problem:
    """Minimise Σ weights r² / 2 over (x, r), with Kx + b + r in the domain of h. The default weights equilibrate.

    It is always feasible, and if the least r is not zero its multipliers are a Farkas certificate.
    """
    problem, n, size = work.problem, work.n, work.n + work.m
    x, r = (LinearMap.selection(part, size) for part in np.split(np.arange(size), [n]))
    weights = work.scaling.dual**2 if weights is None else weights
    psd = LinearMap.diagonal(np.concatenate([np.zeros(n), weights]))
    direct = tuple(Block(_domain(block.resolvent), block.indices) for block in problem.direct)
    composed = tuple(map(_domain, problem.composed))
    return Problem(
        np.zeros(size), psd, LinearMap((size, size)), (), direct, problem.K @ x + r, problem.b, composed
    )


def least_norm(work: Workspace, weight: float) -> Problem:
    """With the identity as its operator, the problem has a solution exactly if it is feasible."""
    pull, zero = LinearMap.diagonal(weight / work.scaling.primal**2), LinearMap((work.n, work.n))
    return replace(
        work.problem,
        offset=np.zeros(work.n),
        psd=pull,
        linear=zero,
        terms=(),
        optimisation=False,
        maximised=None,
    )
