"""How large the terms of a model are at a point, found by nudging the point and watching the values."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...expressions import building
from ...expressions.summands import summands
from .feasible_set import Region
from .lengths import lengths
from .point import Point, flat, joined, probed

_PATTERNS = 3  # of random signs: terms seldom cancel under all of them
_UNEVEN = (0.6, 1.2)  # the signs' sizes: with equal ones, x[0] - x[1] would cancel in every pattern too often
_NUDGE = 1e-4  # of an entry: small enough to give slopes, and far above rounding
_CANCELLED = 5e-3  # of the terms of a sum that cancel: in full they would excuse a large error in the point
_CONSTANT = 5e-2  # of an operator's value that a constraint bears: in full it would hide the other terms
_PENALTY = 1e-1  # of a penalty's slope, for the same reason
_SECANT = 0.3  # of an entry: long enough to see a nearby kink, and short enough to keep its sign

Function = Callable[[], np.ndarray]


class Response(NamedTuple):
    """How much each entry of a function changes when the point does."""

    radial: np.ndarray
    """|Jx|."""
    spread: np.ndarray
    """|Jx| with random signs in x, so that nothing cancels."""
    floor: np.ndarray
    """The change when the entries that are nearly 0 move by a small length."""


def _constant_part(expression: cp.Expression) -> np.ndarray:
    """The summed magnitudes of the constants that are added at the top of an expression."""
    addends = expression.args if isinstance(expression, cp.AddExpression) else []
    sizes = [
        np.abs(flat(building.spread(addend, expression.shape))) for addend in addends if addend.is_constant()
    ]
    return np.nan_to_num(sum(sizes, np.zeros(expression.size)), posinf=0.0)


class Scales:
    """`length` is the largest entry of each entry's variable. An entry below `small` counts as that large."""

    def __init__(self, point: Point, region: Region) -> None:
        self._point, self._region = point, region
        random = np.random.default_rng(0)
        shape = _PATTERNS, point.x.size
        patterns = random.choice([-1.0, 1.0], shape) * random.uniform(*_UNEVEN, shape)
        self.signs = [self._symmetric(pattern) for pattern in patterns]
        self.length, self.small = lengths(point, region, self.signs[0])

    def _symmetric(self, signs: np.ndarray) -> np.ndarray:
        for variable, place in self._point.places.items():
            if variable.ndim == 2 and variable.shape[0] == variable.shape[1]:
                square = signs[place].reshape(variable.shape)
                signs[place] = (np.triu(square) + np.triu(square, 1).T).ravel()
        return signs

    def _at(self, function: Function, x: np.ndarray) -> np.ndarray:
        self._point.show(x)
        value = probed(function)
        self._point.show(self._point.x)
        return value

    def _change(self, function: Function, x: np.ndarray, moves: list[np.ndarray]) -> np.ndarray:
        """The largest finite change of each entry, over the moves and their opposites."""
        largest, here = np.zeros_like(function()), self._at(function, x)
        for move in filter(np.any, moves):
            for probe in (x + move, x - move):
                change = np.abs(self._at(function, self._region.clip(probe)) - here)
                largest = np.maximum(largest, np.where(np.isfinite(change), change, 0.0))
        return largest

    def response(self, function: Function) -> Response:
        x = self._region.clip(self._point.x)
        lift = np.maximum(self.small - np.abs(x), 0.0)
        return Response(
            self._change(function, x, [_NUDGE * x]) / _NUDGE,
            self._change(function, x, [_NUDGE * x * signs for signs in self.signs]) / _NUDGE,
            self._change(function, x, [lift, *(lift * signs for signs in self.signs[1:])]),
        )

    def term_sizes(self, expressions: list[cp.Expression]) -> list[np.ndarray]:
        """The size of the terms in each entry of each expression."""
        if not expressions:
            return []

        def affine_values() -> np.ndarray:
            return np.concatenate([flat(e) if e.is_affine() else np.zeros(e.size) for e in expressions])

        values = np.nan_to_num(np.abs(joined(expressions)), nan=0.0, posinf=0.0)
        # Entries that are fixed do not move, so the terms that hold only them show in the constants alone.
        constants = np.concatenate([_constant_part(expression) for expression in expressions])
        sizes = np.max([values, constants, *self.response(lambda: joined(expressions))], axis=0)
        if any(variable.ndim >= 2 for variable in self._point.places):
            # Symmetric moves do not show the terms of X - X.T.
            x = self._region.clip(self._point.x)
            move = (
                _NUDGE * np.maximum(np.abs(x), self.small) * np.random.default_rng(0).uniform(-1, 1, x.size)
            )
            sizes = np.maximum(sizes, self._change(affine_values, x, [move]) / _NUDGE)
        return np.split(sizes, np.cumsum([expression.size for expression in expressions])[:-1])

    @cached_property
    def row_sizes(self) -> list[np.ndarray]:
        return self.term_sizes([row for row, _, _ in self._region.rows])

    @cached_property
    def magnitude(self) -> np.ndarray:
        """The size of the terms in each entry's condition: the operator's terms, and the penalties' slopes."""
        point = self._point
        radial, spread, floor = self.response(point.operator)
        magnitude = np.max([radial, _CANCELLED * spread, floor, _CONSTANT * np.abs(point.operator())], axis=0)
        for term in (term for penalty in point.model.penalties for term in summands(penalty)):
            if variables := point.chosen(term):
                places = np.concatenate([point.positions(variable) for variable in variables])
                held = point.held(term)
                variation = self._variation(held, variables, places)
                if held is not term:  # given weights may balance so that the term is flat
                    variation = max(variation, self.response(partial(flat, term)).spread.max())
                magnitude[places] = np.maximum(magnitude[places], _PENALTY * variation / self.length[places])
        return magnitude

    def _variation(self, term: cp.Expression, variables: list[cp.Variable], places: np.ndarray) -> float:
        """About how much `term` changes when one typical entry moves by its length."""
        x, length = self._point.x[places], self.length[places]
        ends = np.cumsum([variable.size for variable in variables])[:-1]

        def value(move: np.ndarray) -> float:
            # Only the term's own variables are set, so that a sum of many terms takes linear time.
            for variable, entries in zip(variables, np.split(x + move, ends)):
                variable.save_value(entries.reshape(variable.shape, order="F"))
            return float(probed(flat, term).sum())

        here, found = value(0 * x), []
        # Scaling the entries keeps signs and kinks at 0, but tells nothing if they are all small.
        patterns = [x, self.small[places]] if np.any(np.abs(x) > self.small[places]) else [length, x]
        for pattern in filter(np.any, patterns):
            weight = np.sum((pattern / length) ** 2)
            for signs in self.signs:
                for step in _SECANT * 0.1 ** np.arange(4):
                    up, down = (value(side * step * signs[places] * pattern) - here for side in (1, -1))
                    if np.isfinite(up + down):
                        slope, bend = abs(up - down) / (2 * step), abs(up + down) / step**2
                        found.append(max(slope / np.sqrt(weight), bend / weight))
                        break
            if any(found):
                break
        value(0 * x)
        return max(found, default=0.0)
