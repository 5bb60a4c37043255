"""One-sided derivatives, from the piece of the solution map that a direction enters at a kink.

The linearised conditions keep their resolvents and are moved a little way. Their solution says which rows are
tight. The derivative itself then comes from a linear system, as anywhere else.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbhf_solvers import resolvents
from fbhf_solvers.algorithm.linearisation import Linearisation
from fbhf_solvers.algorithm.solution_point import Point
from fbhf_solvers.driver.solver import Solver
from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.options import Options
from fbhf_solvers.problem.result import Start
from fbhf_solvers.problem.workspace import Workspace
from fbhf_solvers.runtime.arrays import Vector, peak
from fbhf_solvers.runtime.errors import NumericalError

_MOVE = 1e-6  # relative: well past the kink's own width, and short of the next kink
_SETTLED = 1e-4 * _MOVE
_NARROWER = 1e-2  # the moved conditions are exact, so a row must be this much nearer a kink to be on it
_JUMP = 1e3 * _MOVE  # a relative change that is no longer in proportion to the move
_POLYHEDRAL = (
    resolvents.Box,
    resolvents.PiecewiseLinear,
    resolvents.L1Ball,
    resolvents.NormInf,
    resolvents.SumLargest,
)


class OneSided(NamedTuple):
    dx: Vector
    unique: bool
    found: bool = True
    """False if there is no one-sided derivative, and dx is the least-squares one."""
    curved: bool = False
    """Whether the direction crosses a kink that is not polyhedral."""


def one_sided(
    here: Linearisation, moved: Callable[[Vector], tuple[Vector, Vector]], own: np.ndarray
) -> OneSided:
    """`moved(y)` gives the direction's r and s at the multipliers y. `own` marks the user's entries of x."""
    metric, point = here.metric, here.point
    drift, shift = moved(point.y)
    dx, dy = here.solve(drift, shift)
    unique = not here.ambiguous[own].any()
    if here.smooth or not (bent := here.bent_rows(dx, dy, shift)).any():
        return OneSided(dx, unique)
    length = _MOVE / max(
        metric.size(dx, shift), metric.size(dx, metric.steps * dy), peak(metric.primal * drift) / metric.slope
    )
    ahead = _piece_ahead(here, point.y, length * drift, length * shift)
    if ahead is not None and metric.size(0 * dx, metric.steps * (ahead.point.y - point.y)) > _JUMP:
        # The direction has picked other multipliers, on which the drift depends.
        drift, shift = moved(ahead.point.y)
        ahead = _piece_ahead(here, ahead.point.y, length * drift, length * shift)
    if ahead is None:
        return OneSided(dx, unique, found=False)
    rate = ahead.solve(drift, shift)[0]
    jumped = metric.size((ahead.point.x - point.x - length * rate) * own, 0 * dy) > _JUMP
    if jumped and unique:
        return OneSided(dx, unique, found=False)
    unique = not jumped and not ahead.ambiguous[own].any()
    return OneSided(rate, unique, curved=not _is_polyhedral(here.work, bent))


def _is_polyhedral(work: Workspace, rows: np.ndarray) -> bool:
    """Whether the marked rows all belong to polyhedral sets and functions."""
    marked = [resolvent for resolvent, place in work.h.blocks if rows[place].any()]
    return all(isinstance(getattr(resolvent, "function", resolvent), _POLYHEDRAL) for resolvent in marked)


def _piece_ahead(here: Linearisation, y: Vector, drift: Vector, shift: Vector) -> Linearisation | None:
    """None if the moved conditions have no solution. The search starts from the multipliers y."""
    metric, x, problem = here.metric, here.point.x, here.work.problem
    offset = here.work.operator(x) - here.jacobian.apply(x) + drift
    moved = replace(
        problem,
        offset=offset,
        psd=LinearMap(here.jacobian.shape),
        linear=here.jacobian,
        terms=(),
        b=problem.b + shift,
        optimisation=False,
        maximised=None,
    )
    work = Workspace(moved)

    def settled(x: Vector, y: Vector) -> Linearisation | None:
        point = Point(work, metric, x, y)
        found = Linearisation(work, metric, point, here.jacobian, _NARROWER * here.leaning).polished()
        return found if found.point.residual <= _SETTLED else None

    if (found := settled(x, y)) is not None:
        return found
    try:
        outcome = Solver().solve(
            moved, Options(tol=0.1 * _SETTLED, max_iters=20_000), Start(x.copy(), y.copy())
        )
    except NumericalError:
        return None
    return settled(outcome.x, outcome.y) if outcome.status not in ("infeasible", "unbounded") else None
