"""Scalar arithmetic, recorded in plain lists at a few microseconds an operation.

It knows nothing of where the arithmetic was written, so any modelling language can fill one.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp

Scalar = tuple[int, float]
"""A multiple of a node's value. Nodes are numbered from 0, each after its arguments."""

ONE = 0
"""The node whose multiples are the numbers."""

CONSTANT, AFFINE, NONLINEAR = range(3)
NO_BASE = -1


class Kind(Enum):
    """The operations other than those of `FUNCTIONS`, which go by their names there."""

    SUM = auto()
    ARRAY = auto()
    ENTRY = auto()


class Listed(NamedTuple):
    """An array, entry by entry in Fortran order."""

    entries: list[Scalar]
    shape: tuple[int, ...]


Operand: TypeAlias = cp.Expression | Listed | int
"""An expression that is used as it stands, one that is listed, or the node of an array."""


class Array(NamedTuple):
    """An operation on whole arrays, which the graph does not look into."""

    make: Callable[[list[cp.Expression]], cp.Expression]
    operands: Sequence[Operand]
    size: int
    linear: bool


class Graph:
    """Operations that are written alike are one node. Each list has an item for each node."""

    def __init__(self) -> None:
        self.operations: list[Kind | str] = []
        self.arguments: list[tuple[Scalar, ...]] = []
        self.degrees: list[int] = []
        self.depths: list[int] = []
        self.bases: list[int] = []
        """The affine node of which this one is a function alone, or `NO_BASE`."""
        self.arrays: dict[int, Array] = {}
        self.places: dict[int, int] = {}
        """Of each entry in its array."""
        self._known: dict[Any, int] = {}
        # The first node is an array, and stands for its own only entry.
        self.array(Array(lambda _: cp.Constant([1.0]), (), 1, True), CONSTANT)

    def array(self, array: Array, degree: int) -> int:
        inputs: list[Scalar] = []
        for operand in array.operands:
            if isinstance(operand, Listed):
                inputs += operand.entries
            elif isinstance(operand, int):
                inputs.append((operand, 1.0))
        depth = 1 + max([self.depths[node] for node, _ in inputs], default=-1)
        node = self._add(Kind.ARRAY, tuple(inputs), degree, depth, NO_BASE)
        self.arrays[node] = array
        return node

    def entry(self, array: int, place: int) -> Scalar:
        if (node := self._known.get((array, place))) is None:
            degree = self.degrees[array]
            base = len(self.bases) if degree == AFFINE else NO_BASE
            node = self._add(Kind.ENTRY, ((array, 1.0),), degree, self.depths[array], base)
            self._known[array, place], self.places[node] = node, place
        return node, 1.0

    def total(self, terms: Sequence[Scalar]) -> Scalar:
        if len(terms) <= 1:
            return terms[0] if terms else (ONE, 0.0)
        return self.apply(Kind.SUM, *terms)

    def product(self, left: Scalar, right: Scalar) -> Scalar:
        if left[0] == ONE or right[0] == ONE:
            return left[0] + right[0], left[1] * right[1]
        return self.apply("multiply", left, right)

    def quotient(self, above: Scalar, below: Scalar) -> Scalar:
        if below[0] == ONE and below[1]:
            return above[0], above[1] / below[1]
        return self.apply("divide", above, below)

    def apply(self, operation: Kind | str, *arguments: Scalar) -> Scalar:
        """A sum, or the function of `FUNCTIONS` with this name."""
        key = arguments if operation is Kind.SUM else (operation, arguments)
        if (node := self._known.get(key)) is not None:
            return node, 1.0
        degrees, depths, bases = self.degrees, self.depths, self.bases
        degree = depth = 0
        base = None
        for argument, _ in arguments:
            if depths[argument] > depth:
                depth = depths[argument]
            if own := degrees[argument]:
                degree = own if own > degree else degree
                base = bases[argument] if base is None or base == bases[argument] else NO_BASE
        if degree == AFFINE and not self._is_linear(operation, arguments):
            degree = NONLINEAR
        if base is None or base == NO_BASE:
            base = len(bases) if degree == AFFINE else NO_BASE
        node = self._known[key] = self._add(operation, arguments, degree, depth + 1, base)
        return node, 1.0

    def is_linear(self, node: int) -> bool:
        """Whether the node is linear in those of its arguments that vary."""
        if node in self.arrays:
            return self.arrays[node].linear
        return self._is_linear(self.operations[node], self.arguments[node])

    def _is_linear(self, operation: Kind | str, arguments: tuple[Scalar, ...]) -> bool:
        if operation == "multiply":
            return not (self.degrees[arguments[0][0]] and self.degrees[arguments[1][0]])
        if operation == "divide":
            return not self.degrees[arguments[1][0]]
        return type(operation) is Kind

    def _add(
        self, operation: Kind | str, arguments: tuple[Scalar, ...], degree: int, depth: int, base: int
    ) -> int:
        self.operations.append(operation)
        self.arguments.append(arguments)
        self.degrees.append(degree)
        self.depths.append(depth)
        self.bases.append(base)
        return len(self.bases) - 1
