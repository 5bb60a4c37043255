"""Reads CVXPY expressions into a graph of scalars: small nodes entry by entry, and the others whole."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...expressions.atoms import Pointwise
from ...expressions.cvxpy_internals import atoms, index_key, is_plain_atom
from ...expressions.degree import Survey
from ...expressions.elementwise import NAMES
from ...expressions.selections import JOINS, joined_entries, numbered, output_of_entries, picked
from ...expressions.values import dense
from ...expressions.walking import postorder, rule_finder
from ..affine.layout import Layout
from .batches import SMALL
from .graph import AFFINE, NONLINEAR, ONE, Array, Graph, Listed, Operand, Scalar

Entries = list[Scalar]
_MOST_PRODUCTS = 8 * SMALL  # in a matrix product that is read entry by entry; each is only a term of a sum


class GraphReader:
    """Fills `graph`. Small variables become entries of `layout.whole()`."""

    def __init__(self, layout: Layout, survey: Survey) -> None:
        self.graph, self._layout, self._survey = Graph(), layout, survey
        self.listed = 0
        """How many atoms were read entry by entry."""
        self.written: dict[int, cp.Expression] = {}
        """For a node of the graph, the first expression that ended in it."""
        self._values: dict[int, Entries | int] = {}
        self._x = self.graph.array(Array(lambda _: layout.whole(), (), layout.size, True), AFFINE)

    def read(self, root: cp.Expression) -> Operand:
        values, nodes = self._values, self.graph.degrees
        for node in postorder(root, values, _arguments):
            rule, known = _rule(type(node)), len(nodes)
            value = rule(self, node) if rule and 0 not in node.shape else None
            if value is None:
                value = self._array(node)
            elif node.args:
                self.listed += 1
            values[id(node)] = value
            for new in range(known, len(nodes)):
                self.written[new] = node
        value = values[id(root)]
        return value if isinstance(value, int) else Listed(value, root.shape)

    def _array(self, node: Any) -> int:
        degree = int(min(self._survey.degree(node), NONLINEAR))
        operands = [self._operand(argument) for argument in _arguments(node)] if degree else []
        linear = degree < NONLINEAR or self._survey.is_linear(node)
        return self.graph.array(Array(partial(_remade, node), operands, _size(node), linear), degree)

    def _operand(self, argument: Any) -> Operand:
        value, survey = self._values[id(argument)], self._survey
        if survey.is_constant(argument):
            return argument
        if isinstance(value, int):
            return value
        plain = survey.is_affine(argument) and survey.depth(argument) <= 1 and len(argument.args) <= SMALL
        return argument if plain else Listed(value, argument.shape)

    def _entries(self, node: Any) -> Entries:
        value = self._values[id(node)]
        return [self.graph.entry(value, k) for k in range(_size(node))] if type(value) is int else value  # type: ignore[return-value]

    def _is_at_hand(self, node: Any) -> bool:
        """Whether listing its entries costs little more than has been spent on it."""
        return type(self._values[id(node)]) is list or _size(node) <= SMALL

    def _rows(self, node: Any, arguments: list[Any]) -> Any:
        """For each entry of an elementwise node, those of its arguments. None if it is large."""
        shape = node.shape
        if not shape:
            return [[self._entries(argument)[0] for argument in arguments]]
        if math.prod(shape) > SMALL:
            return None
        return zip(*[_spread(self._entries(argument), argument.shape, shape) for argument in arguments])

    def _by_entry(self, node: Any, function: Callable[..., Scalar], *data: Any) -> Entries | None:
        for datum in data:
            self.read(datum)
        rows = self._rows(node, [*node.args, *data] if data else node.args)
        return None if rows is None else [function(*row) for row in rows]

    def _constant(self, node: Any) -> Entries | None:
        value = node.value
        if _size(node) > SMALL or value.dtype.kind == "c":
            return None
        numbers = dense(value).ravel(order="F").tolist() if node.shape else (value.item(),)
        return [(ONE, float(number)) for number in numbers] if math.isfinite(sum(numbers)) else None

    def _variable(self, node: Any) -> Entries | None:
        place = self._layout.plain_place(node)
        if place is None or place.stop - place.start > SMALL:
            return None
        return [self.graph.entry(self._x, k) for k in range(place.start, place.stop)]

    def _add(self, node: Any) -> Entries | None:
        rows = self._rows(node, node.args)
        return None if rows is None else [self.graph.total(row) for row in rows]

    def _negate(self, node: Any) -> Entries | None:
        [argument] = node.args
        return [(k, -weight) for k, weight in self._entries(argument)] if self._is_at_hand(argument) else None

    def _power(self, node: Any) -> Entries | None:
        return self._by_entry(node, self._raised, node.p)

    def _raised(self, base: Scalar, exponent: Scalar) -> Scalar:
        if exponent == (ONE, 0.0):
            return ONE, 1.0
        return base if exponent == (ONE, 1.0) else self.graph.apply("power", base, exponent)

    def _named(self, node: Any, name: str, *data: Any) -> Entries | None:
        return self._by_entry(node, partial(self.graph.apply, name), *data)

    def _folded(self, node: Any, name: str) -> Entries | None:
        return self._by_entry(node, lambda *row: reduce(partial(self.graph.apply, name), row))

    def _same(self, node: Any) -> Entries | None:
        return self._entries(node.args[0]) if self._is_at_hand(node.args[0]) else None

    def _reshape(self, node: Any) -> Entries | None:
        return self._same(node) if node.order == "F" else self._pick(node)

    def _pick(self, node: Any) -> Entries | None:
        [argument] = node.args
        value = self._values[id(argument)]
        if _size(node) > max(SMALL, 0 if isinstance(value, int) else len(value)):
            return None
        if type(node) is atoms.index and not node.shape:
            places = [int(numbered(argument.shape)[index_key(node)])]
        else:
            places = picked([node], argument.shape).tolist()
        return [self.graph.entry(value, k) if isinstance(value, int) else value[k] for k in places]

    def _repeat(self, node: Any) -> Entries | None:
        return self._by_entry(node, lambda entry: entry)

    def _join(self, node: Any) -> Entries | None:
        if not all(map(self._is_at_hand, node.args)):
            return None
        entries = [entry for argument in node.args for entry in self._entries(argument)]
        return [entries[k] for k in joined_entries(node)[1].tolist()]

    def _reduce(self, node: Any, function: Callable[[Entries], Scalar]) -> Entries | None:
        [argument, *_] = node.args
        if not (self._is_at_hand(argument) and (entries := self._entries(argument))):
            return None
        if _size(node) == 1:
            return [function(entries)]
        groups: list[Entries] = [[] for _ in range(_size(node))]
        for group, entry in zip(output_of_entries(node).tolist(), entries):
            groups[group].append(entry)
        return [function(group) for group in groups]

    def _product(self, node: Any) -> Entries | None:
        # A long product is one step of a tape, but would be one for each factor here.
        return (
            self._reduce(node, partial(reduce, self.graph.product)) if _size(node.args[0]) <= SMALL else None
        )

    def _sum_of_squares(self, node: Any) -> Entries | None:
        graph, [below] = self.graph, self._entries(node.args[1])
        return self._reduce(
            node,
            lambda group: graph.quotient(graph.total([self._raised(u, (ONE, 2.0)) for u in group]), below),
        )

    def _matmul(self, node: Any) -> Entries | None:
        left, right = node.args
        if not (left.shape and right.shape):
            return self._by_entry(node, self.graph.product)
        inner, height = left.shape[-1], math.prod(left.shape[:-1])
        if max(len(left.shape), len(right.shape)) > 2 or not 0 < _size(node) * inner <= _MOST_PRODUCTS:
            return None
        factors = [self._factor(left), self._factor(right)]
        if factors[0] is None or factors[1] is None:
            return None
        rows = [factors[0][i::height] for i in range(height)]
        columns = [factors[1][k : k + inner] for k in range(0, len(factors[1]), inner)]
        products = (map(self.graph.product, row, column) for column in columns for row in rows)
        return [self.graph.total([term for term in terms if term[1]]) for terms in products]

    def _factor(self, node: Any) -> Entries | None:
        if type(node) is cp.Constant and not self._is_at_hand(node):
            value = node.value.toarray() if sp.issparse(node.value) else node.value
            numbers = value.ravel(order="F").astype(float)
            return [(ONE, number) for number in numbers.tolist()] if np.isfinite(numbers).all() else None
        return self._entries(node) if self._is_at_hand(node) else None


def _size(node: Any) -> int:
    return math.prod(node.shape)


def _arguments(node: Any) -> list[Any]:
    return node.args if is_plain_atom(node) else []


def _spread(entries: Entries, shape: tuple[int, ...], target: tuple[int, ...]) -> Entries:
    size = math.prod(target)
    if len(entries) in (1, size):
        return entries * (size // len(entries))
    return [entries[k] for k in np.broadcast_to(numbered(shape), target).ravel(order="F").tolist()]


def _remade(node: Any, arguments: list[cp.Expression]) -> cp.Expression:
    return node if all(new is old for new, old in zip(arguments, node.args)) else node.copy(arguments)


_rule = rule_finder(
    {
        **{atom: partial(GraphReader._named, name=name) for atom, name in NAMES.items()},
        **dict.fromkeys((atoms.index, atoms.special_index, cp.transpose), GraphReader._pick),
        **dict.fromkeys(JOINS, GraphReader._join),
        **dict.fromkeys((atoms.Promote, cp.broadcast_to), GraphReader._repeat),
        cp.Constant: GraphReader._constant,
        cp.Variable: GraphReader._variable,
        atoms.AddExpression: GraphReader._add,
        atoms.NegExpression: GraphReader._negate,
        cp.multiply: lambda reader, node: reader._by_entry(node, reader.graph.product),
        atoms.DivExpression: lambda reader, node: reader._by_entry(node, reader.graph.quotient),
        atoms.MulExpression: GraphReader._matmul,
        cp.Power: GraphReader._power,
        cp.huber: lambda reader, node: reader._named(node, "huber", node.M),
        cp.maximum: partial(GraphReader._folded, name="maximum"),
        cp.minimum: partial(GraphReader._folded, name="minimum"),
        Pointwise: lambda reader, node: reader._named(node, node.data[0]),
        atoms.Wrap: GraphReader._same,
        cp.reshape: GraphReader._reshape,
        cp.Sum: lambda reader, node: reader._reduce(node, reader.graph.total),
        cp.Prod: GraphReader._product,
        cp.quad_over_lin: GraphReader._sum_of_squares,
    }
)
