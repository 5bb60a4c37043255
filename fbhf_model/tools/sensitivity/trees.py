"""CVXPY expressions as vertices of a graph."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...compiler.affine.affine_rules import linear_rule
from ...compiler.affine.entries import Entries
from ...compiler.affine.layout import Layout
from ...compiler.operator.operations import Numeric, Operation
from ...compiler.operator.tape_rules import RULES
from ...expressions.atoms import NonconvexAtom, Root, root_of_half
from ...expressions.cvxpy_internals import atoms, hidden_arguments, sparsity_pattern, stored_value
from ...expressions.degree import is_linear_atom
from ...expressions.errors import ModelError
from ...expressions.printing import name_of
from ...expressions.selections import picked
from ...expressions.values import dense, numeric
from ...expressions.walking import parameters_of, postorder, rule_finder
from .atom_slopes import operation_slope
from .bilinear import CONVOLVE, KRON, MATMUL, MULTIPLY, Bilinear
from .differences import Slope
from .graph import PARAMETERS, Graph, Sweep, Vertex, flat, shaped
from .rough_atoms import Applied, may_have_kink

_nonlinear_rule = rule_finder(RULES)


class Leaves(dict[cp.Parameter, Vertex]):
    """Each parameter's vertex, at the given value or else its current one."""

    def __init__(self, values: Mapping[cp.Parameter, Any]) -> None:
        self._values = values

    def value(self, parameter: cp.Parameter) -> Any:
        return self._values[parameter] if parameter in self._values else stored_value(parameter)

    def __missing__(self, parameter: cp.Parameter) -> Vertex:
        if (value := self.value(parameter)) is None:
            raise ModelError(f"The parameter {parameter.name()} has no value.")
        self[parameter] = Vertex(
            _floats(dense(value) if sparsity_pattern(parameter) is None else value), PARAMETERS
        )
        return self[parameter]

    def moved(self, changes: Mapping[cp.Parameter, Any]) -> Sweep:
        return {self[parameter]: change for parameter, change in changes.items() if parameter in self}

    def weights(self, pulled: Sweep) -> dict[cp.Parameter, Any]:
        """It leaves out the parameters that have no effect."""
        return {parameter: pulled[vertex] for parameter, vertex in self.items() if vertex in pulled}


class _Applied(NonconvexAtom):
    """One of the operations that the compiler's rules write an atom in."""

    def __init__(self, atom: Any, operation: Operation, shape: tuple[int, ...], *arguments: Any) -> None:
        self._result_shape = shape
        super().__init__(list(arguments), atom, operation)

    def shape_from_args(self) -> tuple[int, ...]:
        return self._result_shape


class Trees:
    """Expressions at `point`. `known` gives the linear part and the offset of a node that need not be read."""

    def __init__(
        self,
        graph: Graph,
        leaves: Leaves,
        layout: Layout,
        point: Vertex,
        known: Callable[[Any], tuple[Entries, Any] | None] = lambda node: None,
    ) -> None:
        self._graph, self._leaves, self._layout, self._point, self._known = (
            graph,
            leaves,
            layout,
            point,
            known,
        )
        self._vertices: dict[int, Vertex] = {}
        self._held: list[Any] = []  # so that their ids are not reused
        self.may_have_kink = False

    def give(self, node: cp.Expression, vertex: Vertex) -> None:
        """Lets the vertex stand for the node."""
        self._held.append(node)
        self._vertices[id(node)] = vertex

    def vertex(self, root: cp.Expression) -> Vertex:
        vertices = self._vertices
        self._held.append(root)
        for node in postorder(root, vertices, lambda node: () if self._known(node) else node.args):
            if (found := self._known(node)) is not None:
                vertices[id(node)] = self.affine(*found, node.shape)
            else:
                vertices[id(node)] = _rule(type(node))(self, node, *[vertices[id(a)] for a in node.args])
        return vertices[id(root)]

    def affine(self, entries: Entries, offset: Any, shape: tuple[int, ...]) -> Vertex:
        apply, transposed = _products_of(entries, self._point.value.size)
        value = shaped(apply(self._point.value), shape)
        return self._graph.step(
            value if offset is None else value + offset,
            (self._point,),
            lambda tangents: shaped(apply(tangents[0]), shape),
            lambda weights, _: transposed(flat(weights)),
        )

    def _variable(self, node: cp.Variable) -> Vertex:
        if node not in self._layout:
            raise ModelError(f"{node.name()} is not one of the problem's variables.")
        return self.affine(self._layout.entries(node), None, node.shape)

    def _product(self, rule: Bilinear, node: Any, a: Vertex, b: Vertex) -> Vertex:
        vertex = self._graph.product(rule if a.value.ndim and b.value.ndim else MULTIPLY, a, b)
        if vertex.value.shape == node.shape:
            return vertex
        return self._graph.picked(vertex, np.arange(node.size), node.shape)

    def _divide(self, node: Any, a: Vertex, b: Vertex) -> Vertex:
        inverse = 1 / dense(b.value)
        return self._product(
            MULTIPLY, node, a, self._graph.sloped(inverse, (b,), lambda _: flat(-(inverse**2)))
        )

    def _index(self, node: Any, vertex: Vertex) -> Vertex:
        return self._graph.picked(vertex, picked([node], node.args[0].shape), node.shape)

    def _transpose(self, node: Any, vertex: Vertex) -> Vertex:
        if sp.issparse(vertex.value) and node.axes is None:
            return self._graph.linear(vertex, lambda matrix: matrix.T, lambda matrix: matrix.T)
        return self._other(node, vertex)

    def _other(self, node: Any, *vertices: Vertex) -> Vertex:
        self.may_have_kink |= may_have_kink(node)
        if not any(vertex.reach for vertex in vertices) and not hidden_arguments(node):
            return Vertex(numeric(node, *[vertex.value for vertex in vertices]))
        if is_linear_atom(node):
            return self._linear(node, vertices)
        rule = _nonlinear_rule(type(node))
        written = rule(partial(_Applied, node), node, *node.args) if rule else None
        if written is None:
            if parameters_of(*node.get_data() or ()):  # whose values the atom would read for itself
                _no_derivative(self, node)
            written = _Applied(node, Numeric(node, 0), node.shape, *node.args)
        vertex = self.vertex(written)
        return (
            vertex
            if vertex.value.shape == node.shape
            else self._graph.picked(vertex, np.arange(node.size), node.shape)
        )

    def _linear(self, node: Any, vertices: tuple[Vertex, ...]) -> Vertex:
        stops = np.cumsum([0, *(argument.size for argument in node.args)]).tolist()

        @cache
        def products() -> Any:
            units = [Entries.unit(start, stop - start) for start, stop in zip(stops, stops[1:])]
            return _products_of(linear_rule(type(node))(node, *units), stops[-1])

        return self._graph.step(
            dense(numeric(node, *[dense(vertex.value) for vertex in vertices])),
            (self._graph.joined(vertices),),
            lambda tangents: shaped(products()[0](tangents[0]), node.shape),
            lambda weights, _: products()[1](flat(weights)),
        )

    def _applied(self, node: _Applied, *vertices: Vertex) -> Vertex:
        (atom, operation), values = node.data, [flat(vertex.value) for vertex in vertices]

        @cache
        def slope(position: int) -> Slope:
            if not operation.differentiable:
                raise ModelError(
                    f"{name_of(node.args[0])} is the argument of a function that has no Jacobian."
                )
            if (found := operation_slope(operation, values, position)).failed.any():
                self._graph.rough.append(step)
            return found

        value = shaped(operation.value(*values), node.shape)
        step = Applied(atom, operation, self._graph.sloped(value, vertices, lambda k: slope(k).matrix), slope)
        if step.vertex.reach and may_have_kink(atom):
            self._graph.rough.append(step)
        return step.vertex


def with_mirror(graph: Graph, matrix: Vertex) -> Vertex:
    return graph.linear(matrix, lambda array: array + array.T, lambda weights: weights + weights.T)


def root(graph: Graph, hessian: Vertex) -> Vertex:
    """R with 2 RᵀR = H. Only that product matters, so R may move in whichever way keeps it true."""
    value = root_of_half(hessian.value)
    inverse = np.linalg.pinv(value)
    beside = np.eye(len(value)) - inverse @ value / 2  # which makes up for a singular H, as far as can be
    return graph.step(
        value,
        (hessian,),
        lambda t: inverse.T @ dense(t[0]) @ beside / 2,
        lambda w, _: inverse @ w @ beside / 2,
    )


def _no_derivative(trees: Trees, node: Any, *vertices: Vertex) -> Vertex:
    raise ModelError(f"{name_of(node)} has no rule for its derivative.")


def _floats(value: Any) -> Any:
    if sp.issparse(value) and value.ndim == 2:
        return sp.csr_array(value, dtype=float)
    return np.asarray(dense(value), dtype=float)


def _products_of(entries: Entries, width: int) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """With the matrix and with its transpose."""
    if entries.sources:
        matrix = entries.map(width)
        return matrix.__matmul__, matrix.T.__matmul__
    return (
        lambda vector: (
            np.bincount(entries.rows, entries.values * vector[entries.columns], entries.count) + 0.0
        ),
        lambda weights: entries.adjoint(weights, width),
    )


def _bilinear(rule: Bilinear) -> Any:
    return lambda trees, node, a, b: trees._product(rule, node, a, b)


_rule = rule_finder(
    {
        cp.Variable: Trees._variable,
        cp.Parameter: lambda trees, node: trees._leaves[node],
        cp.Constant: lambda trees, node: Vertex(_floats(node.value)),
        atoms.Wrap: lambda trees, node, vertex: vertex,
        atoms.AddExpression: lambda trees, node, *vertices: trees._graph.total(vertices),
        atoms.NegExpression: lambda trees, node, vertex: trees._graph.negated(vertex),
        atoms.DivExpression: Trees._divide,
        atoms.MulExpression: _bilinear(MATMUL),
        cp.multiply: _bilinear(MULTIPLY),
        cp.kron: _bilinear(KRON),
        **dict.fromkeys((cp.conv, cp.convolve), _bilinear(CONVOLVE)),
        **dict.fromkeys((atoms.index, atoms.special_index), Trees._index),
        cp.transpose: Trees._transpose,
        **dict.fromkeys(
            (atoms.PartialProblem, atoms.indicator, atoms.SuppFuncAtom, cp.perspective), _no_derivative
        ),
        Root: lambda trees, node, vertex: root(trees._graph, with_mirror(trees._graph, vertex)),
        _Applied: Trees._applied,
        object: Trees._other,
    }
)
