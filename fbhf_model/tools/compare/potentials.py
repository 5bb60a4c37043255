"""An operator as M x + q plus the gradients of convex potentials, over all entries of the variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Vector

from ...compiler.affine.entries import Entries
from ...compiler.affine.extraction import affine
from ...compiler.affine.layout import Layout
from ...compiler.compiled import Compiled
from ...compiler.model import Model
from ...compiler.operator.grouping import Piece, pieces_of
from ...compiler.operator.tape_builder import Shapes
from ...compiler.operator.verdicts import Proof, Verdict
from ...expressions.bounds import Bounds
from ...expressions.building import flattened, stacked, substituted
from ...expressions.degree import Survey
from ...expressions.exponents import exponent
from ...expressions.printing import name_of
from ...expressions.walking import subexpressions
from .peers import NotApplicable

_ROUNDING = 1e-12


@dataclass(frozen=True)
class SplitField:
    M: sp.csr_array
    q: Vector
    potentials: list[cp.Expression]


def split_field(model: Model) -> SplitField:
    """Raises `NotApplicable` unless the operator has this form and is proved monotone."""
    size, compiled = sum(variable.size for variable in model.variables), Compiled(model)
    operator, transform = compiled.operator, compiled.row_transform
    if operator is None:
        return SplitField(sp.csr_array((size, size)), np.zeros(size), [])
    shapes = Shapes(Survey())
    potentials, summands = [], []
    for piece in pieces_of(model.operators, shapes, Bounds(model.constraints)):
        linear = all(shapes.survey.is_affine(summand.expression) for summand in piece.summands)
        if piece.known is Proof.CONVEX and not linear and transform is None:
            potentials += _differentiated(piece, shapes)
        else:
            summands += piece.summands
    found = SplitField(sp.csr_array((size, size)), np.zeros(size), [])
    if summands:
        found = _read(model.variables, summands, shapes, _on_all_entries(transform, compiled))
    if not all(potential.is_convex() for potential in potentials + found.potentials):
        raise NotApplicable("the operator is not the gradient of a function that is convex by the DCP rules")
    if operator.verdict is not Verdict.PROVED:
        doubt = "not" if operator.verdict is Verdict.REFUTED else "not proved"
        raise NotApplicable(f"the operator is {doubt} monotone ({operator.verdict})")
    return SplitField(found.M, found.q, potentials + found.potentials)


def _differentiated(piece: Piece, shapes: Shapes) -> list[cp.Expression]:
    """The functions under the piece's `fm.grad` nodes, each once, with its factor."""
    functions = {}
    for summand in piece.summands:
        ones = cp.Constant(np.ones(summand.core.shape))
        factor = float(np.ravel(substituted(summand.expression, {id(summand.core): ones}).value)[0])
        functions[shapes.number(summand.core.function)] = factor * summand.core.function
    return list(functions.values())


def _on_all_entries(transform: LinearMap | None, compiled: Compiled) -> sp.csr_array:
    """The compiler's reordering and scaling of the rows."""
    layout = compiled.layout
    embedding = Entries.stack(*map(layout.entries, compiled.model.variables)).map(layout.size)
    if transform is None:
        return sp.eye_array(embedding.shape[0], format="csr")
    return (embedding @ transform @ embedding.T).tosparse()


def _read(
    variables: Sequence[cp.Variable], summands: list[Any], shapes: Shapes, transform: sp.csr_array
) -> SplitField:
    whole, is_affine = stacked([summand.expression for summand in summands]), shapes.survey.is_affine
    visited = subexpressions([whole], lambda node: not is_affine(node) and shapes.survey.is_linear(node))
    nonlinear = [node for node in visited if not is_affine(node) and not shapes.survey.is_linear(node)]
    # Plain variables have a column for every entry, which symmetric and sparse ones do not.
    stand_ins = {id(node): cp.Variable(node.shape) for node in (*variables, *nonlinear)}
    layout, size = Layout(list(stand_ins.values())), sum(variable.size for variable in variables)

    def read(expression: cp.Expression) -> tuple[sp.csr_array, Vector]:
        found = affine(substituted(expression, stand_ins), layout)
        return found.map.tosparse(), found.offset

    place = transform @ read(stacked([summand.target for summand in summands]))[0][:, :size].T
    matrix, offset = read(whole)
    matrix, potentials = sp.csr_array(place @ matrix), []
    for node in nonlinear:
        integral, argument = _antiderivative(node, shapes)
        weights = _weights(matrix[:, layout.place(stand_ins[id(node)])].T, read(argument)[0][:, :size], node)
        for part in filter(np.any, (np.maximum(weights, 0), np.minimum(weights, 0))):
            potentials.append(part @ flattened(integral))
    return SplitField(matrix[:, :size], place @ offset, potentials)


def _weights(outer: sp.csr_array, inner: sp.csr_array, node: cp.Expression) -> Vector:
    """The w with outer = diag(w) inner, which makes the term a gradient."""
    squares = (inner * inner).sum(axis=1)
    weights = (outer * inner).sum(axis=1) / np.where(squares > 0, squares, 1.0)
    if (abs(outer - sp.diags_array(weights) @ inner).sum(axis=1) > _ROUNDING * abs(outer).sum(axis=1)).any():
        raise NotApplicable(f"the term with {name_of(node)} is not a gradient")
    return weights


def _antiderivative(node: Any, shapes: Shapes) -> tuple[cp.Expression, cp.Expression]:
    """Of an elementwise atom, and the atom's affine argument."""
    u, power = node.args[0], exponent(node)
    if shapes.survey.is_affine(u) and u.shape == node.shape:
        if power == -1:
            return cp.log(u), u
        if power is not None:
            base = cp.abs(u) if power > 0 and power % 2 == 1 else u
            return cp.power(base, power + 1, approx=float(power).is_integer()) / (power + 1), u
        if type(node) is cp.exp:
            return cp.exp(u), u
        if type(node) is cp.log:
            return -cp.entr(u) - u, u
        floors = node.args[1:]
        if type(node) is cp.maximum and all(f.is_constant() and not np.any(f.value) for f in floors):
            return cp.square(cp.pos(u)) / 2, u
    raise NotApplicable(f"no potential is known for {name_of(node)}")
