"""Splits a scalar function into terms that add up to it."""

from typing import Any

import cvxpy as cp

from .cvxpy_internals import DivExpression, Hstack, NegExpression, Vstack, Wrap
from .walking import degrees, is_linear_atom, negated, postorder, reshaped, spread


def summands(function: cp.Expression) -> list[cp.Expression]:
    """Nonlinear sums are taken apart, also under weights and `cp.sum`. Affine ones stay whole."""
    degree = degrees([function])

    def varying(node: Any) -> list[int]:
        return [k for k, argument in enumerate(node.args) if degree[id(argument)]]

    def distributes(node: Any) -> bool:
        if degree[id(node)] <= 1 or not is_linear_atom(node) or isinstance(node, Wrap):
            return False
        if isinstance(node, cp.AddExpression) or len(node.args) == 1:
            return True
        if isinstance(node, DivExpression):
            return varying(node) == [0]
        return isinstance(node, cp.MulExpression) and len(varying(node)) == 1

    terms: dict[int, list[cp.Expression]] = {}
    for node in postorder([function], distributes):
        if not distributes(node):
            terms[id(node)] = [node]
        elif isinstance(node, cp.AddExpression):
            terms[id(node)] = [spread(t, node.shape) for argument in node.args for t in terms[id(argument)]]
        elif isinstance(node, NegExpression):
            terms[id(node)] = [negated(term) for term in terms[id(node.args[0])]]
        elif isinstance(node, cp.Sum) and node.size == 1 and isinstance(node.args[0], Hstack | Vstack):
            parts = [term for part in node.args[0].args for term in summands(cp.sum(part))]
            terms[id(node)] = [reshaped(term, node.shape) for term in parts]
        else:
            [place] = varying(node)
            inner, before, after = terms[id(node.args[place])], node.args[:place], node.args[place + 1 :]
            terms[id(node)] = [node] if len(inner) == 1 else [node.copy([*before, t, *after]) for t in inner]
    return [reshaped(term, ()) for term in terms[id(function)]]
