"""Reads any DCP expression as an affine one, by giving its nonlinear atoms to CVXPY's canonicalisers."""

from collections import deque
from typing import Any

import cvxpy as cp

from ...expressions.atoms import Root
from ...expressions.cones import in_cones
from ...expressions.cvxpy_internals import atoms, hidden_arguments
from ...expressions.degree import is_linear_atom
from ...expressions.walking import postorder
from ..affine.extraction import Extractor, Form
from ..affine.meanings import Choice
from ..affine.parametric import Live, decide, is_live

_LONGEST_DENSE_CUMSUM = 100


class Reader:
    def __init__(self, extractor: Extractor) -> None:
        self.extractor = extractor
        self.origin: Any = None
        """The user's term or constraint that is being read."""
        self.pending: deque[tuple[cp.Constraint, Any]] = deque()
        """Constraints still to be lowered, each with its origin."""
        self.stand_ins: list[tuple[cp.Variable, cp.Expression]] = []
        """Auxiliary variables, with the atoms that they bound."""
        self._leaves_placed = 0
        self._searched: set[int] = set()
        self._affine: dict[int, cp.Expression] = {}

    def is_constant(self, expression: cp.Expression) -> bool:
        return self.extractor.survey.is_constant(expression)

    def flat(self, constant: cp.Expression) -> Live:
        return self.extractor.constants.flat(constant)

    def form(self, expression: cp.Expression) -> Form:
        """For a nonlinear expression, an affine bound on it that can be made tight."""
        expression = self._made_affine(expression)
        if cp.cumsum in self.extractor.survey.kinds:
            self._unroll_running_sums(expression)
        self._place_new_variables()
        return self.extractor.form(expression)

    def _unroll_running_sums(self, root: cp.Expression) -> None:
        """A long `cumsum` is a dense triangle, whereas a variable with the right differences is sparse."""
        for node in postorder(root, self._searched):
            self._searched.add(id(node))
            if type(node) is cp.cumsum and not self.is_constant(node) and _is_long(node):
                sums = self._replacement(node, node.args)
                self.extractor.survey.degree(sums)
                self._place_new_variables()
                self.extractor.substitute(node, sums)

    def _place_new_variables(self) -> None:
        leaves = self.extractor.survey.leaves
        for leaf in leaves[self._leaves_placed :]:
            if isinstance(leaf, cp.Variable):
                self.extractor.layout.add(leaf)
        self._leaves_placed = len(leaves)

    def _made_affine(self, root: cp.Expression) -> cp.Expression:
        survey = self.extractor.survey
        while not survey.is_affine(root):
            for node in postorder(root, self._affine, self._nonlinear_arguments):
                arguments = [self._affine.get(id(arg), arg) for arg in _arguments(node)]
                linear = is_linear_atom(node)
                self._affine[id(node)] = (
                    node.copy(arguments) if linear else self._replacement(node, arguments)
                )
            root = self._affine[id(root)]
        return root

    def _nonlinear_arguments(self, node: Any) -> list[Any]:
        return [arg for arg in _arguments(node) if not self.extractor.survey.is_affine(arg)]

    def _replacement(self, node: Any, arguments: list[cp.Expression]) -> cp.Expression:
        if type(node) is atoms.indicator:
            result, constraints = cp.Constant(0.0), node.args
        elif type(node) is atoms.PartialProblem:
            result, constraints = arguments[0], node.args[0].constraints
        else:
            result, constraints = self._in_cones(node, arguments)
        self.pending.extend((constraint, self.origin) for constraint in constraints)
        if type(result) is cp.Variable and result not in self.extractor.layout:
            self.stand_ins.append((result, node))
        return result if result.shape == node.shape else cp.reshape(result, node.shape, order="F")

    def _in_cones(self, node: Any, arguments: list[cp.Expression]) -> tuple[cp.Expression, list[Any]]:
        if type(node) is atoms.QuadForm and is_live(self.extractor.constants.of(node.args[1])):
            sign = 1.0 if node.is_atom_convex() else -1.0
            squares = cp.sum_squares(Root([sign * node.args[1]]) @ arguments[0])
            result, constraints = in_cones(squares, squares.args)
            return sign * result, constraints
        # These canonicalisers copy their parameters' values, so a new value needs a new compilation.
        for constant in hidden_arguments(node) if type(node) in (cp.perspective, atoms.SuppFuncAtom) else ():
            decide(lambda value: value, self.extractor.constants.of(constant), meaning=Choice.COPY_INTO_CONES)
        return in_cones(node, arguments)


def _is_long(cumsum: Any) -> bool:
    return cumsum.size > _LONGEST_DENSE_CUMSUM and cumsum.shape[cumsum.axis or 0] > _LONGEST_DENSE_CUMSUM


def _arguments(node: Any) -> list[Any]:
    if type(node) is atoms.PartialProblem:
        return [node.args[0].objective.expr]
    return [] if type(node) is atoms.indicator else node.args
