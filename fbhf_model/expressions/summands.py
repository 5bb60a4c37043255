"""Splits an expression into terms that add up to it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp

from .building import negated, reshaped, spread
from .cvxpy_internals import Hstack, NegExpression, Vstack, Wrap
from .degree import Survey


class Term(NamedTuple):
    core: cp.Expression
    wrappers: tuple[tuple[Any, int], ...]
    """The linear atoms above the core, innermost first, each with the position of the argument."""

    def whole(self) -> cp.Expression:
        expression = self.core
        for wrapper, place in self.wrappers:
            if wrapper.args[place] is expression:
                expression = wrapper
            elif isinstance(wrapper, NegExpression):
                expression = negated(expression)
            else:
                expression = wrapper.copy([*wrapper.args[:place], expression, *wrapper.args[place + 1 :]])
        return expression


def split(root: cp.Expression, survey: Survey, opens: Callable[[Any], bool]) -> Iterator[Term]:
    """Takes apart the sums that are reached through nodes that `opens`, which must be linear."""
    waiting = [Term(root, ())]
    while waiting:
        node, wrappers = term = waiting.pop()
        if not opens(node):
            yield term
        elif (addends := _addends(node)) is not None:
            waiting += [Term(spread(addend, node.shape), wrappers) for addend in reversed(addends)]
        elif len(places := [k for k, argument in enumerate(node.args) if survey.degree(argument)]) == 1:
            waiting.append(Term(node.args[places[0]], ((node, places[0]), *wrappers)))
        else:
            yield term


def _addends(node: Any) -> list[cp.Expression] | None:
    if isinstance(node, cp.Sum) and node.size == 1 and isinstance(node.args[0], Hstack | Vstack):
        return [cp.sum(part) for part in node.args[0].args]
    return node.args if isinstance(node, cp.AddExpression) else None


def summands(function: cp.Expression, known: Survey | None = None) -> list[cp.Expression]:
    """Of a scalar. Nonlinear sums are taken apart, also under weights and `cp.sum`. Affine ones stay whole."""
    survey = known or Survey()

    def opens(node: Any) -> bool:
        return not survey.is_affine(node) and survey.is_linear(node) and not isinstance(node, Wrap)

    return [reshaped(term.whole(), ()) for term in split(function, survey, opens)]
