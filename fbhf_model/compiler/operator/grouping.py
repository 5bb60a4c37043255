"""Sorts the operators' summands into pieces, each of which is lowered and judged as one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp

from ...expressions.atoms import Gradient
from ...expressions.bounds import Bounds
from ...expressions.cvxpy_internals import atoms
from ...expressions.degree import Survey
from ...expressions.given_values import givens_of
from ...expressions.printing import name_of
from ...expressions.summands import split
from ...expressions.viewpoints import viewpoint
from ...expressions.walking import postorder
from .tape_builder import Shapes
from .verdicts import Proof

_MOST_APART = 6  # more pieces of one kind than this are joined, so that long sums cost linear time
_MOST_SPLIT = 100  # rows; more are left whole, as only the names in `explain` would gain
_MOST_NAMED, _LABEL_WIDTH = 3, 100


class Summand(NamedTuple):
    expression: cp.Expression
    target: cp.Expression
    core: cp.Expression
    """`expression` without its scalar factors."""
    sign: int
    factors: tuple[int, ...]
    """The numbers of the factors. Only those of known sign are taken off."""


@dataclass(frozen=True)
class Piece:
    summands: list[Summand]
    known: Proof | None = None
    """The rule that proves the whole piece monotone, if one does."""


def joined_names(expressions: Sequence[cp.Expression]) -> str:
    names = list(dict.fromkeys(map(name_of, expressions[:_MOST_NAMED])))
    more = len(expressions) - min(len(expressions), _MOST_NAMED)
    while len(names) > 1 and sum(map(len, names)) > _LABEL_WIDTH:
        names, more = names[:-1], more + 1
    return "; ".join(names) + (f"; and {more} more" if more > 0 else "")


def pieces_of(rows: Sequence[tuple[Any, Any]], shapes: Shapes, bounds: Bounds) -> list[Piece]:
    by_function: dict[int, list[Summand]] = defaultdict(list)
    plain = []
    # Many affine summands are joined again, so taking them apart would only cost time.
    least_degree = 2 if len(rows) > _MOST_APART else 1
    has_gradients = Gradient in shapes.survey.kinds
    for operator, target in rows:
        if 0 in target.shape:
            continue
        if len(rows) > _MOST_SPLIT and not (has_gradients and _adds_a_gradient(operator)):
            plain.append(Summand(operator, target, operator, 1, ()))
            continue
        for summand in _summands(operator, target, shapes, least_degree):
            if isinstance(summand.core, Gradient) and summand.core.variable is target:
                by_function[shapes.number(summand.core.function)].append(summand)
            else:
                plain.append(summand)
    # Keyed by whether they are affine (None for constants), and by their rule.
    kinds: dict[tuple[bool | None, Proof | None], list[list[Summand]]] = defaultdict(list)
    for summands in by_function.values():
        if rule := _gradient_rule(summands, bounds):
            kinds[all(shapes.survey.is_affine(s.expression) for s in summands), rule].append(summands)
        else:
            plain += summands
    for summand in plain:
        kinds[
            None
            if shapes.survey.is_constant(summand.expression)
            else shapes.survey.is_affine(summand.expression),
            None,
        ].append([summand])
    pieces = []
    for (affine, rule), groups in kinds.items():
        # Nonlinear summands that no rule covers stay together, to share their subexpressions.
        apart = len(groups) <= _MOST_APART and (affine or rule)
        pieces += [Piece(group, rule) for group in (groups if apart else [[s for g in groups for s in g]])]
    return pieces


def _adds_a_gradient(root: cp.Expression) -> bool:
    """Whether one may be among its summands."""
    kinds = atoms.AddExpression, atoms.NegExpression, cp.multiply, atoms.DivExpression
    nodes = postorder(root, below=lambda node: node.args if isinstance(node, kinds) else ())
    return any(isinstance(node, Gradient) for node in nodes)


def _summands(
    root: cp.Expression, target: cp.Expression, shapes: Shapes, least_degree: int
) -> Iterator[Summand]:
    """Takes sums apart, also under signs and scalar factors."""
    survey = shapes.survey

    def opens(node: Any) -> bool:
        wanted = survey.degree(node) >= (1 if Gradient in survey.kinds else least_degree)
        return wanted and (isinstance(node, atoms.AddExpression) or bool(_sign(node, survey)))

    for term in split(root, survey, opens):
        sign, factors = 1, []
        for wrapper, place in term.wrappers:
            sign *= _sign(wrapper, survey)
            factors += [shapes.number(_scalar(other)) for k, other in enumerate(wrapper.args) if k != place]
            factors += [-1] * isinstance(wrapper, atoms.DivExpression)
        yield Summand(term.whole(), target, term.core, sign, tuple(factors))


def _scalar(factor: cp.Expression) -> cp.Expression:
    return factor.args[0] if isinstance(factor, atoms.Promote) else factor


def _sign(node: Any, survey: Survey) -> int:
    """The sign of the scalar by which the node multiplies its argument; 0 if it does not, or that is unknown."""
    if isinstance(node, atoms.NegExpression):
        return -1
    if isinstance(node, cp.multiply | atoms.DivExpression):
        for place in (0, 1) if isinstance(node, cp.multiply) else (0,):
            factor = _scalar(node.args[1 - place])
            if factor.size == 1 and survey.is_constant(factor) and node.args[place].shape == node.shape:
                return 1 if factor.is_nonneg() else -1 if factor.is_nonpos() else 0
    return 0


def _gradient_rule(summands: list[Summand], bounds: Bounds) -> Proof | None:
    """For gradients of one function. Every variable's must be there once, with one weight up to its sign."""
    function = summands[0].core.function
    signs = {summand.target: summand.sign for summand in summands}
    variables = (node for node in postorder(function) if isinstance(node, cp.Variable))
    complete = len(signs) == len(summands) and all(variable in signs for variable in variables)
    if not complete or givens_of(function) or len({summand.factors for summand in summands}) > 1:
        return None
    for sign in set(signs.values()):
        found = viewpoint({v for v in signs if signs[v] == sign}, bounds).curvature(function, on_domain=False)
        if not (found.convex if sign > 0 else found.concave):
            return None
    return Proof.CONVEX if len(set(signs.values())) == 1 else Proof.CONVEX_CONCAVE
