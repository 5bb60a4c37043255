"""The natural residual: how far a forward-backward step, solved accurately, moves the point."""

import contextlib

import cvxpy as cp
import numpy as np

from ...expressions.errors import ModelError
from .feasible_set import Region
from .point import Point, joined
from .scales import Scales
from .subproblem import Program, Unsolved

_LIGHTEST = 1e-1  # of the heaviest coupled entry: a lighter one would be dragged along by its neighbours
_SHORTFALL = 10.0  # a step that gains this many times less than an exact one must is the solver's error
_ROUNDING = 1e-13  # of the penalties' value: a gain that small cannot be seen
_DOUBTFUL = 30.0  # times the tolerance: a residual up to this may be the first solver's own error
_SOLVER_ERROR = 1e-3  # and so may one up to this, whatever the tolerance
_ROUNDS = 500  # of ADMM, after which what is unsettled counts towards the residual
_SETTLED = 1e-3  # of the residual: more rounds of ADMM would not change the verdict


class Step:
    """Minimises <F, y> + penalties(y) + Σ stiffness (y - centre)² / (2 step) over the region.

    With `stiffness = magnitude / length`, a relative error of 1e-4 in F moves an entry by 1e-4 of its length.
    """

    def __init__(
        self,
        point: Point,
        region: Region,
        length: np.ndarray,
        magnitude: np.ndarray,
        row_sizes: list[np.ndarray],
    ) -> None:
        self._point, self._region = point, region
        weights = magnitude * length
        coupled = region.coupled()
        resolved = [variable for _, variable in point.model.resolvents if variable.size]
        for variables in filter(None, [coupled, *([variable] for variable in resolved)]):
            places = np.concatenate([point.positions(variable) for variable in variables])
            heaviest = (magnitude * np.abs(point.x))[places].max()
            floor = _LIGHTEST * max(heaviest, np.median(weights[places])) or weights.max() or 1.0
            weights[places] = np.maximum(weights[places], floor)
        for variable in resolved:  # a resolvent takes one step size
            weights[point.places[variable]] = weights[point.places[variable]].max()
        self.weights = np.where(weights > 0, weights, weights.max(initial=0.0) or 1.0)
        self.stiffness = self.weights / length**2
        self.program = Program(point, region, coupled, length, row_sizes) if coupled else None
        if self.program is not None:
            self._pose(self.program)

    def _pose(self, program: Program) -> None:
        weights = self.weights[program.places]
        self._unit = float(np.median(weights))
        self._slope, self._weight = cp.Parameter(weights.size), cp.Parameter(nonneg=True)
        move = program.vector - self._point.x[program.places] / program.length
        distance = cp.sum_squares(cp.multiply(np.sqrt(weights / self._unit / 2), move))
        penalties = [program.copy(penalty) / self._unit for penalty in self._point.model.penalties]
        objective = sum(penalties, self._slope @ program.vector + self._weight * distance)
        self._problem = cp.Problem(cp.Minimize(objective), program.constraints)
        if not self._problem.is_dcp():
            raise ModelError("The objective, penalties and constraints must follow CVXPY's DCP rules.")

    def __call__(
        self, centre: np.ndarray, operator: np.ndarray, step: float = 1.0, second_opinion: bool = False
    ) -> np.ndarray:
        result = self._region.clip(centre - step * operator / self.stiffness)
        if (program := self.program) is not None:
            slope = operator - self.stiffness * (centre - self._point.x) / step
            self._slope.value = slope[program.places] * program.length / self._unit
            self._weight.value = 1 / step
            solution = program.solve(self._problem, second_opinion)
            assert solution is not None
            result[program.places] = solution[program.places]
        return result


def natural_residual(point: Point, region: Region, scales: Scales, tol: float, feasible: bool) -> np.ndarray:
    """The move of each entry, relative to its variable's length."""
    if not point.x.size:
        return point.x
    operator = point.operator()
    if not np.isfinite(operator).all():
        raise Unsolved(f"The operator is not finite for {point.name(int(np.isfinite(operator).argmin()))}.")
    step = Step(point, region, scales.length, scales.magnitude, scales.row_sizes)
    # An entry that only its own bounds hold is judged on its own size.
    length = np.maximum(np.abs(point.x), scales.small)
    alone = np.ones(length.size, dtype=bool)
    for variable in [*region.coupled(), *(v for _, v in point.model.resolvents)]:
        alone[point.places[variable]] = False
    length = np.where(alone, length, scales.length)
    operator = operator * length / scales.length

    if point.model.resolvents:
        moves = _moves_with_resolvents(point, step, operator, length, tol)
    else:
        reached = step(point.x, operator)
        moves = (reached - point.x) / length
        if step.program is not None and feasible and _longest(moves) > tol:
            moves *= _share_earned(point, step, operator, reached)
        if step.program is not None and tol < _longest(moves) < max(_DOUBTFUL * tol, _SOLVER_ERROR):
            with contextlib.suppress(Unsolved):  # the first solver's own error may be that large
                again = (step(point.x, operator, second_opinion=True) - point.x) / length
                moves = min(moves, again, key=_longest)
    return moves


def _longest(moves: np.ndarray) -> float:
    return float(np.abs(moves).max())


def _share_earned(point: Point, step: Step, operator: np.ndarray, reached: np.ndarray) -> float:
    """An exact step d gains at least Σ stiffness d². What it falls short by is the standard solver's error."""
    move, penalties = reached - point.x, [point.held(penalty) for penalty in point.model.penalties]
    before = joined(penalties).sum()
    point.show(reached)
    gain = before - joined(penalties).sum() - operator @ move
    point.show(point.x)
    due, rounding = step.stiffness @ move**2 / _SHORTFALL, _ROUNDING * abs(before)
    rounding = rounding if due > 2 * rounding else 0.0
    if not np.isfinite(gain / due):
        return 1.0
    return float(np.sqrt(np.clip((gain - rounding) / due, 0.0, 1.0)))


def _moves_with_resolvents(
    point: Point, step: Step, operator: np.ndarray, length: np.ndarray, tol: float
) -> np.ndarray:
    """The step needs the resolvent of a sum, which consensus ADMM finds from those of its terms."""
    x, terms = point.x, [pair for pair in point.model.resolvents if pair[1].size]
    places = [point.places[variable] for _, variable in terms]
    copies, duals = [x[place] for place in places], [np.zeros(variable.size) for _, variable in terms]
    count = len(terms)
    z = x
    for _ in range(_ROUNDS):
        pulls = np.tile(z, (count, 1))
        for pull, place, own, dual in zip(pulls, places, copies, duals):
            pull[place] = own - dual
        previous, z = z, step((x + pulls.sum(axis=0)) / (count + 1), operator, 1 / (count + 1))
        apart = np.zeros(x.size)
        for number, ((resolvent, variable), place) in enumerate(zip(terms, places)):
            argument = (z[place] + duals[number]).reshape(variable.shape, order="F")
            image = np.array(resolvent(argument, float(1 / step.stiffness[place.start])), dtype=float)
            if image.size != variable.size or not np.isfinite(image).all():
                raise ModelError(
                    f"The resolvent on {variable.name()} must return a finite array of its shape."
                )
            own = image.ravel(order="F")
            change = np.maximum(np.abs(z[place] - own), np.abs(own - copies[number]))
            apart[place] = np.maximum(apart[place], change)
            copies[number], duals[number] = own, duals[number] + z[place] - own
        unsettled = np.maximum(apart, np.abs(z - previous)) / length
        moves = np.abs(z - x) / length
        if unsettled.max() <= _SETTLED * max(tol, moves.max()) or (moves + unsettled).max() <= tol / 10:
            break
    return moves + unsettled
