"""The size against which each variable is judged, in that variable's own units."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from .feasible_set import Region
from .point import Point, flat, probed

_SMALL_ENTRY = 2e-2  # of its variable's largest: the default tolerances of solve and verify are 100 apart
_NOTICED = 1e-2  # of a row's other terms: a variable that adds less to every row is nearly 0
_NEAR_ORIGIN = 10.0  # lengths are this much longer when every variable is nearly 0
_ACTIVE = 1e-3  # of its terms: an inequality with less slack says as much about sizes as an equation
_ROUNDING = 1e-14  # of the largest offset in an expression: a smaller one is a computed zero
_MOVES = 10.0 ** np.arange(-2, 22, 0.25)  # in units of the variable's largest entry
_MOST_VARIABLES = 60  # measuring each of more would take quadratic time, so they share one unit
_SWEEPS = 3  # rows through which a size is passed from one variable to the next


class _Rows(NamedTuple):
    expression: cp.Expression
    value: np.ndarray
    size: np.ndarray
    """Of the offset, and of the terms in the variables that are known not to be nearly 0."""
    binds: np.ndarray
    """Which entries hold the point in place. The others, such as a far limit, can only shorten a length."""


def lengths(point: Point, region: Region, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, the length of its variable, and the size below which the entry counts as 0."""
    variables = [variable for variable in point.places if variable.size]
    groups = [[v] for v in variables] if len(variables) <= _MOST_VARIABLES else [variables]
    gauge, size = _Gauge(point, region, signs), np.abs(point.x)
    moves: dict[int, tuple[float, float]] = {}
    sized: set[int] = set()
    places = [np.concatenate([point.positions(v) for v in group]) for group in groups]
    for _ in range(_SWEEPS):
        moves |= {k: gauge.least_moves(groups[k], places[k]) for k in range(len(groups)) if k not in sized}
        found = {k for k in moves if min(moves[k]) <= size[places[k]].max()} - sized
        sized |= found
        if not found or len(sized) == len(groups):
            break
        gauge.add_terms_of(np.concatenate([places[k] for k in sized]))

    longest, stretch = size.max(initial=0.0), 1.0 if sized else _NEAR_ORIGIN
    # With no data to go by, only the other variables and the number 1 are left.
    guess = max(_NOTICED * longest, 0.0 if sized or longest >= 1 else 1 / stretch)
    length, small = np.empty(size.size), np.empty(size.size)
    for number, group in enumerate(groups):
        binding, loose = moves[number]
        floor = min(binding if np.isfinite(binding) else guess, loose)
        floor = floor if len(group) == 1 else max(floor, _NOTICED * longest)
        for place in map(point.places.__getitem__, group):
            length[place] = size[place].max(initial=stretch * floor)
            small[place] = max(_SMALL_ENTRY * size[place].max(), floor)
    return length, small


class _Gauge:
    """Finds how far variables must move before the model's rows notice."""

    def __init__(self, point: Point, region: Region, signs: np.ndarray) -> None:
        self._point, self._region, self._signs = point, region, signs
        self._all: list[_Rows] = []
        self._rows: dict[cp.Variable, list[_Rows]] = defaultdict(list)
        self._origin = region.clip(np.zeros(point.x.size))
        listed = list(self._listed())
        values = [probed(flat, expression) for expression, _ in listed]
        point.show(self._origin)
        for (expression, kind), value in zip(listed, values):
            at_origin = np.broadcast_to(probed(flat, expression), expression.size)
            offset = np.nan_to_num(np.abs(at_origin), nan=0.0, posinf=0.0)
            offset[offset < _ROUNDING * offset.max(initial=0.0)] = 0.0
            rows = _Rows(expression, value, offset, self._binding(kind, at_origin))
            self._all.append(rows)
            for variable in point.own(expression):
                self._rows[variable].append(rows)
        point.show(point.x)

    def _listed(self) -> Iterator[tuple[cp.Expression, cp.Expression | bool]]:
        """Each expression with the entries that it is the operator of, or else with whether it binds."""
        model, region = self._point.model, self._region
        yield from model.operators
        yield from ((row, equality) for row, equality, _ in region.rows)
        for condition in (c for c in model.conditions if c.target is None):
            sides = (side for side in (condition.value, condition.other) if side is not None and side.args)
            yield from ((side, condition.other is None) for side in sides)
        yield from ((part, True) for part in _affine_parts(list(model.penalties)))
        yield from ((part, False) for part in _affine_parts([*(r for r, _, _ in region.rows), *region.cones]))

    def _binding(self, kind: cp.Expression | bool, at_origin: np.ndarray) -> np.ndarray:
        if isinstance(kind, bool):
            return np.full(at_origin.size, kind)
        places, region = self._point.positions(kind), self._region
        return np.where(at_origin > 0, region.lower[places], region.upper[places]) != self._origin[places]

    def add_terms_of(self, places: np.ndarray) -> None:
        self._point.show(self._moved(places, _NOTICED * (self._point.x * self._signs)[places]))
        for rows in self._all:
            np.maximum(rows.size, _change(rows) / _NOTICED, out=rows.size)
        self._point.show(self._point.x)

    def _moved(self, places: np.ndarray, move: np.ndarray | float) -> np.ndarray:
        x = self._point.x.copy()
        x[places] += move
        return x

    def least_moves(self, variables: list[cp.Variable], places: np.ndarray) -> tuple[float, float]:
        """The least move that the binding rows notice, and the least that any row or bound does."""
        every = list({id(r): r for v in variables for r in self._rows[v] if r.size.any()}.values())
        moves = (np.abs(self._point.x[places]).max() or 1 / np.sqrt(_MOVES[-1])) * _MOVES

        def least(only_binding: bool, stop: int) -> int:
            masks = [(r.size > 0) & (_binds(r) | (not only_binding)) for r in every]
            chosen = [(rows, mask) for rows, mask in zip(every, masks) if mask.any()]
            if not chosen:
                return stop
            return bisect_left(moves, True, hi=stop, key=lambda move: self._noticed(chosen, places, move))

        binding = least(True, moves.size)
        loose = least(False, binding)
        self._point.show(self._point.x)
        moves = np.append(moves, np.inf)
        bounds = (np.abs(bound[places]) for bound in (self._region.lower, self._region.upper))
        usable = (bound[np.isfinite(bound) & (bound > _ROUNDING * moves[0])] for bound in bounds)
        nearest = min((float(np.median(bound)) for bound in usable if bound.size), default=np.inf)
        return moves[binding], min(moves[loose], _NOTICED * nearest)

    def _noticed(self, chosen: list[tuple[_Rows, np.ndarray]], places: np.ndarray, move: float) -> bool:
        for direction in (self._signs[places], -self._signs[places], 1.0, -1.0)[: 2 * places.size]:
            self._point.show(self._region.clip(self._moved(places, move * direction)))
            for rows, mask in chosen:
                shares = _change(rows, undefined=np.inf)[mask] / rows.size[mask]
                if shares.any() and np.median(shares[shares > 0]) >= _NOTICED:
                    return True
        return False


def _binds(rows: _Rows) -> np.ndarray:
    return rows.binds | (np.abs(rows.value) <= _ACTIVE * rows.size)


def _change(rows: _Rows, undefined: float = 0.0) -> np.ndarray:
    change = np.broadcast_to(np.abs(probed(flat, rows.expression) - rows.value), rows.size.shape)
    return np.where(np.isfinite(change), change, np.where(np.isfinite(rows.value), undefined, 0.0))


def _affine_parts(items: list[cp.Expression | cp.Constraint]) -> Iterator[cp.Expression]:
    """The largest affine arguments that hold variables, of nonlinear atoms and of cones."""
    curved = [item for item in items if isinstance(item, cp.Constraint) or not item.is_affine()]
    stack = [argument for item in curved for argument in item.args]
    while stack:
        node = stack.pop()
        if not isinstance(node, cp.Expression) or not node.is_affine():
            stack.extend(getattr(node, "args", ()))
        elif node.args and not node.is_constant():
            yield node
