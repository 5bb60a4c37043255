"""Values of expressions and of the lowered objective at a point, without CVXPY's recursion."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.problem.form import Problem
from fbhf_solvers.runtime.arrays import Vector

from ..expressions.cvxpy_internals import atoms
from ..expressions.values import dense, numeric
from ..expressions.walking import postorder
from .affine.extraction import Extractor
from .affine.parametric import Live, now

# Their values come from another solve, or from changing the variables' own.
_OPAQUE = (atoms.PartialProblem, atoms.SuppFuncAtom, atoms.indicator, cp.perspective)


class Evaluator:
    """Evaluates the same expressions again and again. One that needs a solver has the value NaN."""

    def __init__(self, roots: Sequence[cp.Expression], extractor: Extractor) -> None:
        self._roots, self._layout = roots, extractor.layout
        self._constants: list[tuple[int, Live]] = []
        self._variables: list[cp.Variable] = []
        self._steps: list[tuple[Any, list[int]]] = []
        is_constant, done = extractor.survey.is_constant, set[int]()

        def arguments(node: Any) -> list[Any]:
            return [] if type(node) in _OPAQUE or is_constant(node) else node.args

        for root in roots:
            for node in postorder(root, done, arguments):
                done.add(id(node))
                if type(node) in _OPAQUE:
                    self._constants.append((id(node), np.full(node.shape, np.nan)))
                elif is_constant(node):
                    self._constants.append((id(node), extractor.constants.of(node)))
                elif node.args:
                    self._steps.append((node, [id(arg) for arg in node.args]))
                else:
                    self._variables.append(node)

    def at(self, x: Vector) -> list[Vector]:
        values = {key: now(value) for key, value in self._constants}
        for variable in self._variables:
            values[id(variable)] = self._layout.unpack(variable, x)
        for node, keys in self._steps:
            try:
                values[id(node)] = numeric(node, *[values[key] for key in keys])
            except (ValueError, ArithmeticError):  # some matrix atoms refuse a point outside their domain
                values[id(node)] = np.full(node.shape, np.nan)
        return [dense(values[id(root)]) for root in self._roots]


def lowered_objective(problem: Problem, x: Vector) -> float:
    """With each row moved into its function's domain, which a solution may miss by the tolerance."""
    total = problem.constant + problem.offset @ x + x @ (problem.psd @ x) / 2
    total += sum(term.field.potential(term.argument(x)) for term in problem.terms)
    total += sum(block.resolvent.value(x[block.indices]) for block in problem.direct)
    rows = problem.K @ x + problem.b
    for resolvent, place in problem.row_blocks:
        if not resolvent.indicator:
            inside = np.empty(resolvent.size)
            resolvent.prox(rows[place], np.full(resolvent.size, 1e-20), inside)
            total += resolvent.value(inside)
    return float(total)
