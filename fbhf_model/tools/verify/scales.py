"""How large the terms of a model are at a point, found by nudging the point and watching the values."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...expressions.summands import summands
from .feasible_set import Region
from .point import Point, flat, joined

_PATTERNS = 3
_NUDGE = 1e-4
_SMALL_VARIABLE = 1e-2  # of the longest variable
_SMALL_ENTRY = (2e-3, 1e-1)  # of its variable's length: 1, brought into this range
_DATA_LENGTH = 1e-1
_CANCELLED = 5e-3  # of the terms of a sum that cancel
_CONSTANT = 5e-2  # of a force that a constraint bears, which would hide the forces that move the point
_PENALTY = 1e-1
_SECANT = 0.3

Function = Callable[[], np.ndarray]


class Response(NamedTuple):
    """How much each entry of a function changes when the point does."""

    radial: np.ndarray
    """|Jx|."""
    spread: np.ndarray
    """|Jx| with random signs in x, so that nothing cancels."""
    floor: np.ndarray
    """The change when the entries that are nearly 0 move by a small length."""


class Scales:
    """`length` is the largest entry of each entry's variable. An entry below `small` counts as that large."""

    def __init__(self, point: Point, region: Region) -> None:
        self._point, self._region = point, region
        random = np.random.default_rng(0)
        self._signs = [self._symmetric(random.choice([-1.0, 1.0], point.x.size)) for _ in range(_PATTERNS)]
        size = np.abs(point.x)
        longest = size.max(initial=0.0)
        if longest < 1:
            longest = max(longest, min(1.0, _DATA_LENGTH * self._data_length()))
        self.length = np.empty(size.size)
        for place in point.places.values():
            self.length[place] = size[place].max(initial=_SMALL_VARIABLE * longest)
        self.small = np.clip(1.0, *(share * np.maximum(self.length, 0.1 * longest) for share in _SMALL_ENTRY))

    def _symmetric(self, signs: np.ndarray) -> np.ndarray:
        for variable, place in self._point.places.items():
            if variable.ndim == 2 and variable.shape[0] == variable.shape[1]:
                square = signs[place].reshape(variable.shape)
                signs[place] = (np.triu(square) + np.triu(square, 1).T).ravel()
        return signs

    def _at(self, function: Function, x: np.ndarray) -> np.ndarray | float:
        self._point.show(x)
        try:
            return function()
        except Exception:  # a probe may leave the domain of a user's function
            return np.nan
        finally:
            self._point.show(self._point.x)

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
            self._change(function, x, [_NUDGE * x * signs for signs in self._signs]) / _NUDGE,
            self._change(function, x, [lift, *(lift * signs for signs in self._signs[1:])]),
        )

    def _data_length(self) -> float:
        """The least distance from 0 at which a bound or an offset in the model starts to matter."""
        point, region = self._point, self._region
        items = [*point.model.penalties, *(row for row, _, _ in region.rows), *region.cones]
        parts = [row for row, _, _ in region.rows] + list(_affine_parts(items))

        def values() -> np.ndarray:
            return np.concatenate([point.operator(), joined(parts)])

        zero = region.clip(np.zeros(point.x.size))
        lengths = np.abs(self._at(values, zero)) / self._change(values, zero, [1 + 0 * zero, *self._signs])
        groups = np.split(lengths, np.cumsum([zero.size, *(part.size for part in parts)]))
        groups += [np.abs(region.lower), np.abs(region.upper)]
        usable = (group[np.isfinite(group) & (group > 1e-14)] for group in groups)
        return min((float(np.median(group)) for group in usable if group.size), default=np.inf)

    def term_sizes(self, expressions: list[cp.Expression]) -> list[np.ndarray]:
        """The size of the terms in each entry of each expression."""
        if not expressions:
            return []
        values = np.nan_to_num(np.abs(joined(expressions)), nan=0.0, posinf=0.0)
        sizes = np.max([values, *self.response(lambda: joined(expressions))], axis=0)
        return np.split(sizes, np.cumsum([expression.size for expression in expressions])[:-1])

    @cached_property
    def row_sizes(self) -> list[np.ndarray]:
        return self.term_sizes([row for row, _, _ in self._region.rows])

    @cached_property
    def force(self) -> np.ndarray:
        """The size of the forces on each entry: the operator's terms, and the penalties' slopes."""
        point = self._point
        radial, spread, floor = self.response(point.operator)
        force = np.max([radial, _CANCELLED * spread, floor, _CONSTANT * np.abs(point.operator())], axis=0)
        for term in (term for penalty in point.model.penalties for term in summands(penalty)):
            if variables := point.own(term):
                places = np.concatenate([point.positions(variable) for variable in variables])
                slope = _PENALTY * self._work(term, variables, places) / self.length[places]
                force[places] = np.maximum(force[places], slope)
        return force

    def _work(self, term: cp.Expression, variables: list[cp.Variable], places: np.ndarray) -> float:
        """About how much `term` changes when one typical entry moves by its length."""
        x, length = self._point.x[places], self.length[places]
        ends = np.cumsum([variable.size for variable in variables])[:-1]

        def value(move: np.ndarray) -> float:
            # Only the term's own variables are set, so that a sum of many terms takes linear time.
            for variable, entries in zip(variables, np.split(x + move, ends)):
                variable.save_value(entries.reshape(variable.shape, order="F"))
            try:
                return float(flat(term)[0])
            except Exception:
                return np.nan

        here, found = value(0 * x), []
        # Scaling the entries keeps signs and kinks at 0, but tells nothing if they are all small.
        patterns = [x, self.small[places]] if np.any(np.abs(x) > self.small[places]) else [length, x]
        for pattern in filter(np.any, patterns):
            weight = np.sum((pattern / length) ** 2)
            for signs in self._signs:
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


def _affine_parts(items: list[cp.Expression | cp.Constraint]) -> Iterator[cp.Expression]:
    """The largest affine subexpressions that hold variables."""
    stack = [argument for item in items for argument in item.args]
    while stack:
        node = stack.pop()
        if not isinstance(node, cp.Expression) or not node.is_affine():
            stack.extend(getattr(node, "args", ()))
        elif node.args and not node.is_constant():
            yield node
