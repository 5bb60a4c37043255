"""What each player would gain by a best response, with the others held fixed."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...compiler.model import Model
from ...expressions.cvxpy_internals import dense_value
from ...language.saddle_point import SaddlePointProblem
from .feasible_set import Region
from .point import Point, flat
from .residual import Step
from .scales import Scales
from .subproblem import Program, Unsolved

_DESCENT_STEPS = 100
_SLACK = 20  # a gain is first order in the residual, times forces that `Scales` scales down


class _Player(NamedTuple):
    name: str
    cost: cp.Expression
    variables: list[cp.Variable]


def _players(problem: Any) -> list[_Player]:
    if isinstance(problem, SaddlePointProblem):
        return [
            _Player("The minimising side", problem.function, problem.minimize),
            _Player("The maximising side", -problem.function, problem.maximize),
        ]
    return [
        _Player(f"Player {number}", player.cost, list(player.variables))
        for number, player in enumerate(getattr(problem, "players", ()))
    ]


def set_stand_ins(problem: Any, model: Model) -> None:
    """Gives each variable that the rewriting put in place of a nonsmooth part the value of that part."""
    added = {variable for _, variables in model.players for variable in variables}
    added -= {variable for player in _players(problem) for variable in player.variables}
    for constraint in model.constraints if added else ():
        for side, part in zip(constraint.args, constraint.args[::-1]):
            if side in added and not added.intersection(part.variables()):
                side.save_value(dense_value(part))


def best_responses(
    problem: Any, point: Point, scales: Scales, tol: float
) -> Iterator[tuple[str, float, bool]]:
    """Each player's name and gain, and whether that is within the tolerance. A gain not found is NaN."""
    players = _players(problem)
    owned = {variable for player in players for variable in player.variables}
    constraints = defaultdict(list)
    for constraint in point.model.constraints if players else ():
        for variable in constraint.variables():
            constraints[variable].append(constraint)
    for player in players:
        if not player.variables:
            yield player.name, 0.0, True
            continue
        own = Point(_own_model(point.model, player.variables, owned, constraints))
        places = np.concatenate([point.positions(variable) for variable in own.model.variables])
        response = _Response(player.cost, own, scales.length[places], scales.force[places])
        # A force error within the tolerance still gains without limit along a flat direction, so the verdict
        # is on moves no longer than the variables themselves.
        try:
            gain = response.gain(response.region.within(response.length))
            negligible = gain <= tol * _SLACK * response.work
            gain = gain if negligible else max(gain, response.gain(response.region))
        except Unsolved:
            gain, negligible = np.nan, True
        own.show(own.x)
        yield player.name, gain, negligible


def _own_model(
    model: Model,
    variables: list[cp.Variable],
    owned: set[cp.Variable],
    constraints: dict[cp.Variable, list[cp.Constraint]],
) -> Model:
    """The model over a player's variables, and those in the same constraints that belong to no player."""
    free, waiting, kept = dict.fromkeys(variables), list(variables), {}
    while waiting:
        for constraint in constraints[waiting.pop()]:
            kept[id(constraint)] = constraint
            for variable in constraint.variables():
                if variable not in owned and variable not in free:
                    free[variable] = None
                    waiting.append(variable)
    return replace(
        model,
        variables=tuple(free),
        operators=tuple(pair for pair in model.operators if pair[1].variables()[0] in free),
        penalties=tuple(p for p in model.penalties if any(v in free for v in p.variables())),
        constraints=tuple(kept.values()),
    )


class _Response:
    def __init__(self, cost: cp.Expression, point: Point, length: np.ndarray, force: np.ndarray) -> None:
        self._cost, self._point, self.length, self._force = cost, point, length, force
        self.region = Region(point)
        self._row_sizes = Scales(point, self.region).row_sizes if self.region.rows else []
        self._now = self._cost_at(point.x)
        self.work = float(force @ length) or abs(self._now) or 1.0

    def _cost_at(self, x: np.ndarray) -> float:
        self._point.show(x)
        return float(flat(self._cost)[0])

    def gain(self, region: Region) -> float:
        point = self._point
        point.show(point.x)
        if not np.isfinite(self._now):
            raise Unsolved
        program = Program(point, region, list(point.model.variables), self.length, self._row_sizes)
        cost = program.copy(self._cost)
        if not cost.is_convex():
            return self._now - self._descend(region)
        unit = self.work / point.x.size
        problem = cp.Problem(cp.Minimize(cost / unit), program.constraints)
        best = program.solve(problem)
        if best is None:
            return np.inf
        least = self._cost_at(best)
        return max(self._now - (least if np.isfinite(least) else unit * problem.solution.opt_val), 0.0)

    def _descend(self, region: Region) -> float:
        """The least cost that proximal gradient steps reach. Only a real fall in the cost is accepted."""
        point = self._point
        step = Step(point, region, self.length, self._force, self._row_sizes)
        x, least, slope, size = point.x, self._now, point.operator(), 1.0
        for _ in range(_DESCENT_STEPS):
            trial = step(x, slope, size)
            move = trial - x
            if np.max(np.abs(move) / self.length) <= 1e-7 * min(size, 1.0) or size < 1e-6:
                break
            cost, turned = self._cost_at(trial), point.operator()
            if not (cost < least and np.isfinite(cost) and np.isfinite(turned).all()):
                if np.max(np.abs(move) / self.length) <= 1e-6:
                    break
                size /= 4
                continue
            bend = move @ (turned - slope)
            size = min((step.stiffness @ move**2) / bend if bend > 0 else np.inf, 10 * size, 1e6)
            x, least, slope = trial, cost, turned
        return least
