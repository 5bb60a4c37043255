"""What each player would gain by a best response, with the others held fixed."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np

from ...compiler.model import Model
from ...expressions.summands import summands
from .feasible_set import Region
from .objective import light_term_gains, term_sizes
from .point import Point, chosen_in, flat, joined, probed
from .residual import Step
from .scales import Scales
from .statement import Statement
from .subproblem import Program, Unsolved

_DESCENT_STEPS = 100  # a gain need only be shown, not found in full
_SLACK = 20  # a gain is first order in the residual, times terms that `Scales` scales down
_HEAVY = 10.0  # times a cost's value: where it varies by more, the allowed gain can be a large part of it
_STILL = 1e-7  # of a length: a descent whose steps are shorter has ended
_STEP_RANGE = 1e6  # the step size stays within this factor of the residual's
_DISTANCES = (0.3, 1.0, 3.0, 10.0, 100.0)  # in lengths, at which a cost that may not be convex is sampled
_ENTRIES_TRIED = 8  # entries that are moved alone; random directions cover the rest
_PROJECTED = 4  # of the cheapest samples: a projection on more than bounds costs a solve


def best_responses(
    statement: Statement, point: Point, scales: Scales, tol: float
) -> Iterator[tuple[str, float, bool]]:
    """Each player's name and gain, and whether that is within the tolerance. A gain not found is NaN."""
    players = statement.choosers
    owned = {variable for player in players for variable in player.variables}
    constraints = defaultdict(list)
    for constraint in statement.choices.constraints if players else ():
        for variable in chosen_in(constraint):
            constraints[variable].append(constraint)
    for player in players:
        if not player.variables:
            yield player.name, 0.0, True
            continue
        own = Point(_own_model(statement.choices, point, player.variables, owned, constraints))
        cost = point.held(player.cost)
        places = np.concatenate([point.positions(variable) for variable in own.model.variables])
        response = _Response(cost, own, scales.length[places], scales.magnitude[places])
        allowed = tol * _SLACK * response.variation
        # An error within the tolerance still gains without limit along a flat direction, so the verdict
        # is on moves no longer than the variables themselves, or on the gain for each such length.
        try:
            gain = response.gain(response.region.within(response.length))
            negligible = gain <= allowed and not _gains_in_light_term(cost, point, scales, response, tol)
            if negligible and (rival := response.distant_rival(allowed)) is not None:
                gain, negligible = response.gain(response.region, rival), False
            elif not negligible:
                gain = max(gain, response.gain(response.region))
        except Unsolved:
            gain, negligible = np.nan, True
        own.show(own.x)
        yield player.name, gain, negligible


def _gains_in_light_term(
    cost: cp.Expression, point: Point, scales: Scales, response: "_Response", tol: float
) -> bool:
    """Whether a heavy term in the player's own variables hides a gain in the others."""
    terms = summands(cost) if response.may_hide_costs() else []
    if len(terms) < 2 or all(term.is_affine() or not response.owns(term) for term in terms):
        return False
    before, after = response.terms_before_and_after(terms)
    if not light_term_gains(before - after, 0 * before, before.sum(), tol):
        return False
    sizes = term_sizes(point, scales, terms)
    # The other players' errors, within the tolerance, give gains in the terms that hold their variables.
    shared = [size for term, size in zip(terms, sizes) if not response.owns(term)]
    return light_term_gains(before - after, np.maximum(sizes, max(shared, default=0.0)), before.sum(), tol)


def _own_model(
    model: Model,
    point: Point,
    variables: list[cp.Variable],
    owned: set[cp.Variable],
    constraints: dict[cp.Variable, list[cp.Constraint]],
) -> Model:
    """The model over a player's variables, and those in the same constraints that belong to no player."""
    free, waiting, kept = dict.fromkeys(variables), list(variables), {}
    while waiting:
        for constraint in constraints[waiting.pop()]:
            kept[id(constraint)] = constraint
            for variable in chosen_in(constraint):
                if variable not in owned and variable not in free:
                    free[variable] = None
                    waiting.append(variable)
    return replace(
        model,
        variables=tuple(free),
        operators=tuple((point.held(F), x) for F, x in model.operators if x.variables()[0] in free),
        penalties=tuple(point.held(p) for p in model.penalties if any(v in free for v in chosen_in(p))),
        constraints=tuple(kept.values()),
        conditions=(),
    )


class _Response:
    def __init__(self, cost: cp.Expression, point: Point, length: np.ndarray, magnitude: np.ndarray) -> None:
        self._cost, self._point, self.length, self._magnitude = cost, point, length, magnitude
        self.region = Region(point)
        self._row_sizes = Scales(point, self.region).row_sizes if self.region.rows else []
        self._now, self._best = self._cost_at(point.x), point.x
        self._convex = True
        self.variation = float(magnitude @ length) or abs(self._now) or 1.0

    def _cost_at(self, x: np.ndarray) -> float:
        self._point.show(x)
        return float(probed(flat, self._cost).sum())

    def may_hide_costs(self) -> bool:
        return self.variation > _HEAVY * abs(self._now) > 0

    def owns(self, term: cp.Expression) -> bool:
        return len(self._point.own(term)) == len(term.variables())

    def terms_before_and_after(self, terms: list[cp.Expression]) -> tuple[np.ndarray, np.ndarray]:
        self.gain(self.region, unit=abs(self._now))
        self._point.show(self._best)
        after = joined(terms)
        self._point.show(self._point.x)
        return joined(terms), after

    def distant_rival(self, allowed: float) -> np.ndarray | None:
        """A cheaper choice that no descent reaches, as from a point of inflection or a local minimum."""
        if self._convex:
            return None
        x, random = self._point.x, np.random.default_rng(0)
        entries = random.permutation(x.size)[:_ENTRIES_TRIED]
        directions = [np.eye(1, x.size, entry)[0] for entry in entries]
        if x.size > 1:
            directions += [np.ones(x.size), *random.uniform(-1, 1, (_ENTRIES_TRIED, x.size))]
        moves = (side * far * self.length * d for d in directions for far in _DISTANCES for side in (1, -1))

        def excess(y: np.ndarray) -> float:
            gain = np.nan_to_num(self._now - self._cost_at(y), nan=0.0, posinf=0.0)
            return float(gain / max(np.max(np.abs(y - x) / self.length), 1.0) - allowed)

        samples = sorted((self.region.clip(x + move) for move in moves), key=excess, reverse=True)
        samples = [sample for sample in samples[:_PROJECTED] if excess(sample) > 0]
        if samples and (self.region.rows or self.region.cones):
            self._point.show(x)
            program = Program(
                self._point, self.region, list(self._point.places), self.length, self._row_sizes
            )
            samples = [program.projection(sample) for sample in samples]
        return next((sample for sample in samples if excess(sample) > 0), None)

    def gain(self, region: Region, start: np.ndarray | None = None, unit: float = 0.0) -> float:
        point = self._point
        point.show(point.x)
        if not np.isfinite(self._now):
            raise Unsolved
        if not point.x.size:
            return 0.0
        program = Program(point, region, list(point.model.variables), self.length, self._row_sizes)
        cost = program.copy(self._cost)
        self._convex = cost.is_convex()
        if not self._convex:
            return self._now - self._descend(region, point.x if start is None else start)
        unit = unit or self.variation / point.x.size
        problem = cp.Problem(cp.Minimize(cost / unit), program.constraints)
        best = program.solve(problem)
        if best is None:
            return np.inf
        least, self._best = self._cost_at(best), best
        return max(self._now - (least if np.isfinite(least) else unit * problem.solution.opt_val), 0.0)

    def _descend(self, region: Region, x: np.ndarray) -> float:
        """The least cost that proximal gradient steps reach. Only a real fall in the cost is accepted."""
        point = self._point
        step = Step(point, region, self.length, self._magnitude, self._row_sizes)
        least, slope, size = self._cost_at(x), point.operator(), 1.0
        for _ in range(_DESCENT_STEPS):
            trial = step(x, slope, size)
            move = trial - x
            if np.max(np.abs(move) / self.length) <= _STILL * min(size, 1.0) or size < 1 / _STEP_RANGE:
                break
            cost, turned = self._cost_at(trial), point.operator()
            if not (cost < least and np.isfinite(cost) and np.isfinite(turned).all()):
                if np.max(np.abs(move) / self.length) <= 10 * _STILL:
                    break
                size /= 4
                continue
            bend = move @ (turned - slope)
            size = min((step.stiffness @ move**2) / bend if bend > 0 else np.inf, 10 * size, _STEP_RANGE)
            x, least, slope = trial, cost, turned
        self._best = x
        return least
