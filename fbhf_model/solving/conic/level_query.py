"""One step of a bisection: a point of a set, or a certificate that it is empty, or neither.

A plain solve may end on the set's boundary, where `ceil`, `floor` and `sign` jump and a ratio may be 0 / 0.
Maximising the margin by which the constraints hold then gives a point well inside.
"""

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.problem.options import Options
from fbhf_solvers.problem.result import INFEASIBLE, OPTIMAL, USER_LIMIT
from fbhf_solvers.runtime.arrays import Vector, peak

from ...expressions.cvxpy_internals import ConeSolution, SolverStats
from .cone_data import ConeData
from .cone_session import Session
from .rotated_cones import RotatedCones

_WIDEST_MARGIN = 1.0  # keeps the problem bounded, and is a whole step of `ceil`
_MOST_TURNS = 6  # the cones are balanced again after each
_TURN, _SECOND_TRY = 350, 1000  # iterations; a narrow miss takes about 300 to prove
_SMALL, _LONG_TRY = 200, 20_000  # with more rows and columns than this, a solve may need many cheap steps
_CLEAR = 1e-3  # a margin that `ceil` and `floor` see, though CVXPY rounds their arguments to four decimals
_MARGIN_TURN = 1000  # iterations
_MOST_FACES = 8  # searches for a margin, each of which leaves out the rows that held the last one at 0
_MATTERS = 1e-3  # of a row's terms, or of the largest multiplier
_FAR = 8  # powers of 2 from 1, within which the solver's own scaling does well


class LevelQueries:
    """Each starts from the last point that was found, with the cones balanced as they were there."""

    def __init__(self, seeks_inside: bool) -> None:
        self.seeks_inside = seeks_inside
        self._point, self._exponents = np.zeros(0), np.zeros(0)
        self.has_no_interior = False
        """Whether the last set lies on some of its boundaries, and the point is clear of all the others."""

    def decide(self, given: dict[str, Any], options: Options, started: float) -> ConeSolution:
        """The status is `infeasible` only with a certificate, and `user_limit` if nothing was shown."""
        data, turns = ConeData.of(given), _Turns(options, started)
        if data.contradiction() is not None:
            return Session().run(data, options, started)[1]
        cones = RotatedCones(data)
        exponents = self._exponents if self._exponents.size == cones.count else np.zeros(cones.count)
        point = self._point if self._point.size == data.c.size else np.zeros(data.c.size)
        turn = _TURN
        for _ in range(_MOST_TURNS):
            balanced = cones.balanced(exponents)
            units = _units(balanced, point)
            scaled = replace(balanced, A=sp.csc_array(balanced.A @ sp.diags_array(units)))
            solution = turns.run(scaled, turn, point / units)
            point = solution.x * units
            if solution.status == INFEASIBLE:
                moves = cones.moves_for_certificate(solution.duals)
            else:
                moves = cones.moves_for_point(balanced, point)
            settled = solution.status in (OPTIMAL, INFEASIBLE) and not moves.any()
            if settled or turns.are_used_up() or (turn > _TURN and not moves.any()):
                break
            if not moves.any():  # a solve that stalls does better from the point of the widest margin
                widest = turns.run(_with_margin(scaled, _inward(scaled)), turn, None)
                point = widest.x[:-1] * units
                moves = cones.moves_for_point(balanced, point)
                turn = _SECOND_TRY if sum(data.A.shape) <= _SMALL else _LONG_TRY
            exponents = exponents + moves
        if solution.status == OPTIMAL:
            self._point, self._exponents = point, exponents
            if self.seeks_inside:
                solution, self.has_no_interior = _inside(scaled, solution, turns, options.tol)
        elif not settled:
            solution = solution._replace(status=USER_LIMIT)
        return solution._replace(x=solution.x * units, duals=None, stats=turns.stats())


def _units(data: ConeData, x: Vector) -> Vector:
    """Powers of 2 near the entries of x that are far from 1, and yet matter in some row."""
    matrix = data.A.tocoo()
    terms = np.abs(matrix.data * x[matrix.col])
    rows = np.abs(data.b) + np.bincount(matrix.row, terms, data.b.size)
    share = np.divide(terms, rows[matrix.row], out=np.zeros(terms.size), where=terms > 0)
    matters = np.bincount(matrix.col, (share > _MATTERS) & (share < 1), x.size) > 0
    exponents = np.round(np.log2(np.abs(np.where(matters, x, 1.0))))
    return np.exp2(exponents * (np.abs(exponents) > _FAR))


class _Turns:
    """Solves that share one set of limits."""

    def __init__(self, options: Options, started: float) -> None:
        self._options, self._started = options, started
        self._spent: list[SolverStats] = []

    def run(self, data: ConeData, iterations: int, point: Vector | None) -> ConeSolution:
        options = replace(self._options, max_iters=min(iterations, self._iterations_left()))
        solution = Session(strict=True).run(data, options, self._started, point)[1]
        self._spent.append(solution.stats)
        return solution

    def are_used_up(self) -> bool:
        return not self._iterations_left() or perf_counter() - self._started >= self._options.time_limit

    def stats(self) -> SolverStats:
        last = next((stats for stats in reversed(self._spent) if stats.num_iters), self._spent[-1])
        names = ("num_iters", "solve_time")
        return replace(last, **{name: sum(getattr(stats, name) for stats in self._spent) for name in names})

    def _iterations_left(self) -> int:
        return max(self._options.max_iters - sum(stats.num_iters for stats in self._spent), 0)


def _inside(data: ConeData, found: ConeSolution, turns: _Turns, tol: float) -> tuple[ConeSolution, bool]:
    """A point with a margin in the rows that allow one, and whether it was shown that the others do not."""
    inward = _inward(data)
    for face in range(_MOST_FACES):
        widest = turns.run(_with_margin(data, inward), _MARGIN_TURN, np.append(found.x, 0.0))
        x, margin = widest.x[:-1], widest.x[-1]
        is_flat = widest.status == OPTIMAL and face > 0 and margin > _CLEAR
        if widest.status != OPTIMAL or margin > tol * peak(x):
            break
        pressed = np.abs(np.delete(widest.duals, data.linear_rows) * inward)
        inward = inward * (pressed <= _MATTERS * peak(pressed))
    checked = turns.run(data, _MARGIN_TURN, x)
    return (checked, is_flat) if checked.status == OPTIMAL else (found, False)


def _with_margin(data: ConeData, inward: Vector) -> ConeData:
    """Maximise s, with b - A x - s e in the cones. The row that caps s is the last inequality."""
    size, split = data.c.size, data.linear_rows
    matrix = sp.hstack([data.A, sp.csc_array(inward[:, None])], format="csr")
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
