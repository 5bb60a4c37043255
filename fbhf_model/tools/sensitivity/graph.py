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
"""What a vertex may depend on."""


class Vertex:
    """`push(tangents)` takes None for an argument that stays. `pull(weights, k)` gives argument k's weights."""

    __slots__ = ("arguments", "pull", "push", "reach", "value")

    def __init__(self, value: Any, reach: int = 0) -> None:
        self.value, self.reach = value, reach
        self.arguments: Sequence[Vertex] = ()
        self.push: Callable[[list[Any]], Any]
        self.pull: Callable[[Any, int], Any]


class _Product(Vertex):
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


Sweep = dict[Vertex, Any]


def flat(array: Any) -> Any:
    return dense(array).ravel(order="F")


def shaped(vector: Any, shape: tuple[int, ...]) -> Any:
    return np.reshape(vector, shape, order="F")


def add_to(sweep: Sweep, vertex: Vertex, amount: Any) -> None:
    sweep[vertex] = sweep[vertex] + amount if vertex in sweep else amount


class Graph:
    def __init__(self) -> None:
        self._vertices: list[Vertex] = []
        self.rough: list[Any] = []
        """The steps that may be on a kink, or were found to have no slope."""

    def step(self, value: Any, arguments: Sequence[Vertex], push: Any, pull: Any, reach: int = -1) -> Vertex:
        """The result depends on what its arguments do, as far as that is within `reach`."""
        vertex = Vertex(value)
        for argument in arguments:
            vertex.reach |= argument.reach & reach
        if vertex.reach:
            vertex.arguments, vertex.push, vertex.pull = arguments, push, pull
            self._vertices.append(vertex)
        return vertex

    def push(self, tangents: Sweep, reach: int) -> Sweep:
        """Adds the tangent of every vertex that the given ones move."""
        for vertex in self._vertices:
            if vertex.reach & reach:
                given = [tangents.get(argument) for argument in vertex.arguments]
                if any(tangent is not None for tangent in given):
                    tangents[vertex] = vertex.push(given)
        return tangents

    def pull(self, weights: Sweep, reach: int) -> Sweep:
        """Adds the weight of every vertex within `reach` that the given ones depend on."""
        for vertex in reversed(self._vertices):
            if vertex.reach & reach and (own := weights.get(vertex)) is not None:
                for position, argument in enumerate(vertex.arguments):
                    if argument.reach & reach:
                        add_to(weights, argument, vertex.pull(own, position))
        return weights

    def bent(self, weights: Sweep, tangents: Sweep, reach: int) -> Sweep:
        """How `tangents` change the weights that each product hands down: a second derivative, once pulled."""
        changes: Sweep = {}
        for vertex, own in weights.items():
            if type(vertex) is _Product and vertex.reach:
                a, b = vertex.arguments
                if a.reach & reach and b in tangents:
                    add_to(changes, a, vertex.rule.left(own, a.value, tangents[b]))
                if b.reach & reach and a in tangents:
                    add_to(changes, b, vertex.rule.right(own, tangents[a], b.value))
        return changes

    def product(self, rule: Bilinear, a: Vertex, b: Vertex) -> Vertex:
        vertex = _Product(rule.value(a.value, b.value), a.reach | b.reach)
        if vertex.reach:
            vertex.arguments, vertex.rule = (a, b), rule
            self._vertices.append(vertex)
        return vertex

    def linear(self, vertex: Vertex, apply: Callable[[Any], Any], transposed: Callable[[Any], Any]) -> Vertex:
        return self.step(apply(vertex.value), (vertex,), lambda t: apply(t[0]), lambda w, _: transposed(w))

    def sloped(
        self, value: Any, arguments: Sequence[Vertex], slope: Callable[[int], Any], reach: int = -1
    ) -> Vertex:
        """`slope(k)` is the Jacobian in argument k, over entries in Fortran order. A vector is a diagonal."""
        slope, shape = cache(slope), np.shape(value)

        def push(tangents: list[Any]) -> Any:
            return shaped(
                sum(_times(slope(k), flat(t)) for k, t in enumerate(tangents) if t is not None), shape
            )

        def pull(weights: Any, position: int) -> Any:
            return shaped(_times(slope(position).T, flat(weights)), np.shape(arguments[position].value))

        return self.step(value, arguments, push, pull, reach)

    def negated(self, vertex: Vertex) -> Vertex:
        return self.linear(vertex, _negative, _negative)

    def flattened(self, vertex: Vertex) -> Vertex:
        return self.linear(vertex, flat, lambda weights: shaped(weights, vertex.value.shape))

    def picked(self, vertex: Vertex, entries: Indices, shape: tuple[int, ...]) -> Vertex:
        """These entries, counted in Fortran order."""
        whole, size = vertex.value.shape, int(np.prod(vertex.value.shape))
        return self.linear(
            vertex,
            lambda array: shaped(flat(array)[entries], shape),
            lambda weights: shaped(np.bincount(entries, flat(weights), size), whole),
        )

    def total(self, vertices: Sequence[Vertex]) -> Vertex:
        value = np.asarray(sum(dense(vertex.value) for vertex in vertices))
        return self.step(
            value,
            vertices,
            lambda tangents: sum((dense(t) for t in tangents if t is not None), np.zeros(value.shape)),
            lambda weights, position: gathered(weights, vertices[position].value.shape),
        )

    def joined(self, vertices: Sequence[Vertex]) -> Vertex:
        """All their entries in one vector."""
        parts = [flat(vertex.value) for vertex in vertices]
        stops = np.cumsum([0, *(part.size for part in parts)]).tolist()

        def push(tangents: list[Any]) -> Any:
            return np.concatenate(
                [np.zeros(p.size) if t is None else flat(t) for p, t in zip(parts, tangents)]
            )

        def pull(weights: Any, k: int) -> Any:
            return shaped(weights[stops[k] : stops[k + 1]], vertices[k].value.shape)

        return self.step(np.concatenate([np.zeros(0), *parts]), vertices, push, pull)


def _negative(array: Any) -> Any:
    return -array


def _times(slope: Any, vector: Any) -> Any:
    return slope @ vector if isinstance(slope, LinearMap) or slope.ndim == 2 else slope * vector
