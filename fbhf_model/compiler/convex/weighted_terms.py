"""Takes a scalar expression apart into a weighted sum of affine expressions and nonlinear atoms."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.runtime.arrays import Vector

from ...expressions.cvxpy_internals import atoms
from ...expressions.selections import output_of_entries
from ...expressions.walking import postorder
from ..affine.affine_rules import linear_rule, product_rule
from ..affine.arithmetic import negated, picked, total
from ..affine.entries import Entries
from ..affine.extraction import Extractor
from ..affine.parametric import Live, lift


def weighted_terms(
    root: cp.Expression, extractor: Extractor
) -> Iterator[tuple[cp.Expression, Live, cp.Expression]]:
    """(node, weights, origin), where root = Σ weights · vec(node) and origin is the node's term in root."""
    survey = extractor.survey

    def weighted_arguments(node: Any) -> list[Any]:
        if survey.is_affine(node) or not survey.is_linear(node):
            return []
        return survey.varying(node) if product_rule(type(node)) else node.args

    shares: dict[int, list[Live]] = {id(root): [np.ones(1)]}
    origins = {id(root): root}
    if type(root) is atoms.NegExpression and type(root.args[0]) is atoms.AddExpression:
        origins[id(root.args[0])] = root.args[0]
    found = []
    for node in reversed(list(postorder(root, below=weighted_arguments))):
        own, origin = shares.pop(id(node)), origins[id(node)]
        weights = own[0] if len(own) == 1 else total(*own)
        arguments = weighted_arguments(node)
        if not arguments:
            found.append((node, weights, origin))
            continue
        splits = origin is node and type(node) is atoms.AddExpression
        for argument, share in zip(arguments, _passed_down(node, weights, extractor)):
            shares.setdefault(id(argument), []).append(share)
            origins.setdefault(id(argument), argument if splits else origin)
    return reversed(found)


def _passed_down(node: Any, weights: Live, extractor: Extractor) -> list[Live]:
    """The adjoint of a linear atom, applied to the weights of its value."""
    kind, size = type(node), node.size
    if kind is atoms.AddExpression and all(arg.size == size for arg in node.args):
        return [weights] * len(node.args)
    if kind is atoms.NegExpression:
        return [negated(weights)]
    if kind is cp.Sum:
        return [picked(weights, output_of_entries(node))]
    inputs, spans, width = [], [], 0
    for arg in node.args:
        if product_rule(kind) and extractor.survey.is_constant(arg):
            inputs.append(extractor.constants.of(arg))
        else:
            inputs.append(Entries.unit(width, arg.size))
            spans.append(slice(width, width + arg.size))
            width += arg.size
    adjoint = lift(partial(_adjoint, node, width), weights, *inputs)
    return [picked(adjoint, span) for span in spans]


def _adjoint(node: Any, width: int, weights: Vector, *inputs: Any) -> Vector:
    return linear_rule(type(node))(node, *inputs).adjoint(weights, width)
