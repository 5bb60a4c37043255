"""One step of a bisection: is this set empty, and if not, which point is well inside it?

Near the optimal level the set is barely empty or barely not, and a plain solve is slow to tell which. It also
ends on the boundary, where `ceil`, `floor` and `sign` jump. Maximising the margin by which the constraints
hold has neither fault.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.problem.options import Options
from fbhf_solvers.problem.result import INFEASIBLE, OPTIMAL, USER_LIMIT
from fbhf_solvers.runtime.arrays import Vector

from ...expressions.cvxpy_internals import ConeSolution, SolverStats
from .cone_data import ConeData
from .cone_session import Session

_WIDEST_MARGIN = 1.0  # keeps the problem bounded, and is a whole step of `ceil`
_FIRST_TURN = 250  # iterations, which are enough for most small problems
_SECOND_OPINION = 50  # iterations in which a plain solve may show that a set with no interior is not empty


def decide(given: dict[str, Any], options: Options, started: float) -> ConeSolution:
    """The widest margin may not be attained, so its search takes turns with a plain solve from its point."""
    data, plain = ConeData.of(given), Session()
    if data.contradiction() is not None:
        return plain.run(data, options, started)[1]
    widened, widening = _with_margin(data), Session()
    spent: list[SolverStats] = []

    def run(session: Session, program: ConeData, turn: int, point: Vector | None = None) -> ConeSolution:
        left = max(options.max_iters - sum(stats.num_iters for stats in spent), 0)
        solution = session.run(program, replace(options, max_iters=min(turn, left)), started, point)[1]
        spent.append(solution.stats)
        return solution

    turn = _FIRST_TURN
    while True:
        widest = run(widening, widened, turn)
        if widest.status == INFEASIBLE:
            solution = widest._replace(duals=None)
            break
        is_empty = widest.status == OPTIMAL and widest.x[-1] < 0
        allowed = _SECOND_OPINION if is_empty else turn
        solution = run(plain, data, allowed, widest.x[:-1])
        if solution.status != USER_LIMIT or solution.stats.num_iters < allowed:  # or the user's own limit
            break
        if is_empty:
            solution = solution._replace(status=INFEASIBLE, duals=None)
            break
        turn *= 4
    last = next((stats for stats in reversed(spent) if stats.num_iters), solution.stats)
    totals = {name: sum(getattr(stats, name) for stats in spent) for name in ("num_iters", "solve_time")}
    return solution._replace(stats=replace(last, **totals))


def _with_margin(data: ConeData) -> ConeData:
    """Maximise s, with b - A x - s e in the cones. The row that caps s is the last inequality."""
    size, split = data.c.size, data.linear_rows
    matrix = sp.hstack([data.A, sp.csc_array(_inward(data)[:, None])], format="csr")
    cap = sp.csr_array(([1.0], ([0], [size])), shape=(1, size + 1))
    return replace(
        data,
        P=None,
        c=np.append(np.zeros(size), -1.0),
        A=sp.csc_array(sp.vstack([matrix[:split], cap, matrix[split:]])),
        b=np.insert(data.b, split, _WIDEST_MARGIN),
        linear_rows=split + 1,
    )


def _inward(data: ConeData) -> Vector:
    """A direction e into each cone, as long as that cone's longest row, so that s is a distance in x."""
    second_order, semidefinite, exponential, powers = data.cone_starts()
    direction = np.zeros(data.b.size)
    direction[data.equalities : data.linear_rows] = direction[second_order] = 1.0
    for start, order in zip(semidefinite, data.semidefinite):
        direction[start + np.cumsum([0, *range(order, 1, -1)])] = 1.0
    direction[exponential[:, None] + np.arange(3)] = -1.0, 1.0, 1.0
    direction[powers[:, None] + np.arange(2)] = 1.0
    if not direction.size:
        return direction
    starts = np.concatenate([np.arange(data.linear_rows), second_order, semidefinite, exponential, powers])
    lengths = np.sqrt(np.ravel(data.A.power(2).sum(axis=1)))
    return direction * np.repeat(np.maximum.reduceat(lengths, starts), np.diff([*starts, direction.size]))
