"""A computation on arrays, linearised at the values that it ran with.

Every step has one rule forwards and its transpose backwards, so the two sweeps are adjoint to rounding, and
neither costs more for having many inputs.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Indices

from ...expressions.values import dense
from .bilinear import Bilinear, gathered

POINT, PARAMETERS = 1, 2
"""What a cell may depend on."""


class Cell:
    """`push(tangents)` takes None for an argument that stays. `pull(weights, k)` gives argument k's weights."""

    __slots__ = ("arguments", "pull", "push", "reach", "value")

    def __init__(self, value: Any, reach: int = 0) -> None:
        self.value, self.reach = value, reach
        self.arguments: Sequence[Cell] = ()
        self.push: Callable[[list[Any]], Any]
        self.pull: Callable[[Any, int], Any]


class _Product(Cell):
    __slots__ = ("rule",)
    rule: Bilinear

    def push(self, tangents: list[Any]) -> Any:  # type: ignore[override]
        (a, b), (da, db), value = self.arguments, tangents, self.rule.value
        if da is None:
            return value(a.value, db)
        return value(da, b.value) if db is None else value(da, b.value) + value(a.value, db)

    def pull(self, weights: Any, position: int) -> Any:  # type: ignore[override]
        a, b = self.arguments
        return (self.rule.right if position else self.rule.left)(weights, a.value, b.value)


Sweep = dict[Cell, Any]


def flat(array: Any) -> Any:
    return dense(array).ravel(order="F")


def shaped(vector: Any, shape: tuple[int, ...]) -> Any:
    return np.reshape(vector, shape, order="F")


def add_to(sweep: Sweep, cell: Cell, amount: Any) -> None:
    sweep[cell] = sweep[cell] + amount if cell in sweep else amount


class Graph:
    def __init__(self) -> None:
        self._cells: list[Cell] = []

    def step(self, value: Any, arguments: Sequence[Cell], push: Any, pull: Any, reach: int = -1) -> Cell:
        """The result depends on what its arguments do, as far as that is within `reach`."""
        cell = Cell(value)
        for argument in arguments:
            cell.reach |= argument.reach & reach
        if cell.reach:
            cell.arguments, cell.push, cell.pull = arguments, push, pull
            self._cells.append(cell)
        return cell

    def push(self, tangents: Sweep, reach: int) -> Sweep:
        """Adds the tangent of every cell that the given ones move."""
        for cell in self._cells:
            if cell.reach & reach:
                given = [tangents.get(argument) for argument in cell.arguments]
                if any(tangent is not None for tangent in given):
                    tangents[cell] = cell.push(given)
        return tangents

    def pull(self, weights: Sweep, reach: int) -> Sweep:
        """Adds the weight of every cell within `reach` that the given ones depend on."""
        for cell in reversed(self._cells):
            if cell.reach & reach and (own := weights.get(cell)) is not None:
                for position, argument in enumerate(cell.arguments):
                    if argument.reach & reach:
                        add_to(weights, argument, cell.pull(own, position))
        return weights

    def bent(self, weights: Sweep, tangents: Sweep, reach: int) -> Sweep:
        """How `tangents` change the weights that each product hands down: a second derivative, once pulled."""
        changes: Sweep = {}
        for cell, own in weights.items():
            if type(cell) is _Product and cell.reach:
                a, b = cell.arguments
                if a.reach & reach and b in tangents:
                    add_to(changes, a, cell.rule.left(own, a.value, tangents[b]))
                if b.reach & reach and a in tangents:
                    add_to(changes, b, cell.rule.right(own, tangents[a], b.value))
        return changes

    def product(self, rule: Bilinear, a: Cell, b: Cell) -> Cell:
        cell = _Product(rule.value(a.value, b.value), a.reach | b.reach)
        if cell.reach:
            cell.arguments, cell.rule = (a, b), rule
            self._cells.append(cell)
        return cell

    def linear(self, cell: Cell, apply: Callable[[Any], Any], transposed: Callable[[Any], Any]) -> Cell:
        return self.step(apply(cell.value), (cell,), lambda t: apply(t[0]), lambda w, _: transposed(w))

    def sloped(
        self, value: Any, arguments: Sequence[Cell], slope: Callable[[int], Any], reach: int = -1
    ) -> Cell:
        """`slope(k)` is the Jacobian in argument k, over entries in Fortran order. A vector is a diagonal."""
        slope, shape = cache(slope), np.shape(value)

        def push(tangents: list[Any]) -> Any:
            return shaped(
                sum(_times(slope(k), flat(t)) for k, t in enumerate(tangents) if t is not None), shape
            )

        def pull(weights: Any, position: int) -> Any:
            return shaped(_times(slope(position).T, flat(weights)), np.shape(arguments[position].value))

        return self.step(value, arguments, push, pull, reach)

    def negated(self, cell: Cell) -> Cell:
        return self.linear(cell, _negative, _negative)

    def flattened(self, cell: Cell) -> Cell:
        return self.linear(cell, flat, lambda weights: shaped(weights, cell.value.shape))

    def picked(self, cell: Cell, entries: Indices, shape: tuple[int, ...]) -> Cell:
        """These entries, counted in Fortran order."""
        whole, size = cell.value.shape, int(np.prod(cell.value.shape))
        return self.linear(
            cell,
            lambda array: shaped(flat(array)[entries], shape),
            lambda weights: shaped(np.bincount(entries, flat(weights), size), whole),
        )

    def total(self, cells: Sequence[Cell]) -> Cell:
        value = np.asarray(sum(dense(cell.value) for cell in cells))
        return self.step(
            value,
            cells,
            lambda tangents: sum((dense(t) for t in tangents if t is not None), np.zeros(value.shape)),
            lambda weights, position: gathered(weights, cells[position].value.shape),
        )

    def joined(self, cells: Sequence[Cell]) -> Cell:
        """All their entries in one vector."""
        parts = [flat(cell.value) for cell in cells]
        stops = np.cumsum([0, *(part.size for part in parts)]).tolist()

        def push(tangents: list[Any]) -> Any:
            return np.concatenate(
                [np.zeros(p.size) if t is None else flat(t) for p, t in zip(parts, tangents)]
            )

        def pull(weights: Any, k: int) -> Any:
            return shaped(weights[stops[k] : stops[k + 1]], cells[k].value.shape)

        return self.step(np.concatenate([np.zeros(0), *parts]), cells, push, pull)


def _negative(array: Any) -> Any:
    return -array


def _times(slope: Any, vector: Any) -> Any:
    return slope @ vector if isinstance(slope, LinearMap) or slope.ndim == 2 else slope * vector
