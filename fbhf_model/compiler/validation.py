"""Refuses, by name, what cannot be compiled."""

import cmath
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from ..expressions.cvxpy_internals import Atom, atoms, children, hidden_arguments, stored_value
from ..expressions.degree import Survey
from ..expressions.errors import ModelError, NotDCPError, UnsetParameterError
from ..expressions.ids import check_ids
from ..expressions.printing import name_of
from ..expressions.values import numbers_in
from ..expressions.walking import postorder
from .affine.constants import Constants
from .model import Model

_SAFE_RECURSION = 40  # levels of a tree that CVXPY may descend in one call


def _roots(model: Model) -> Iterator[Any]:
    yield from model.variables
    yield from (operator for operator, _ in model.operators)
    yield from model.penalties
    yield from model.constraints
    if model.value is not None:
        yield model.value


def check_model(model: Model, survey: Survey, constants: Constants) -> None:
    """Also has `constants` watch every parameter."""
    for root in _roots(model):
        start = len(survey.leaves)
        survey.degree(root)
        for leaf in survey.leaves[start:]:
            if type(leaf) is cp.Constant and _holds_nan(leaf.value):
                raise ModelError(f"The data of {name_of(_summand_with(leaf, root))} hold NaN.")
    for variable in model.variables:
        _check_variable(variable)
    for node in survey.holders[:]:
        for argument in hidden_arguments(node):
            survey.degree(argument)
    check_ids([leaf for leaf in survey.leaves if type(leaf) is not cp.Constant])
    for leaf in survey.leaves:
        if isinstance(leaf, cp.Parameter):
            check_has_value(leaf)
            constants.watch(leaf)
    for penalty in model.penalties:
        if not survey.is_affine(penalty) and not _holds(penalty, "is_convex", survey):
            raise NotDCPError(_not_convex(penalty, model))
    for constraint in model.constraints:
        if not all(map(survey.is_affine, children(constraint))) and not _holds(constraint, "is_dcp", survey):
            raise NotDCPError(f"The constraint {name_of(constraint)} is not DCP.{_cause(constraint)}")


def _holds_nan(value: Any) -> bool:
    numbers = np.asarray(numbers_in(value))
    if not numbers.ndim:  # a model written with loops has thousands, and this is five times quicker
        return cmath.isnan(numbers.item())
    return numbers.dtype.kind in "fc" and bool(np.isnan(numbers).any())


def _summand_with(leaf: Any, root: Any) -> Any:
    terms = root.args if type(root) is atoms.AddExpression and len(root.args) > 3 else []
    return next((t for t in terms if t is not leaf and any(node is leaf for node in postorder(t))), root)


def check_has_value(parameter: cp.Parameter) -> None:
    if stored_value(parameter) is None:
        raise UnsetParameterError(f"The parameter {parameter.name()} has no value.")


def check_continuous(variable: cp.Variable) -> None:
    attributes = variable.attributes
    if any(attributes[name] is not False and attributes[name] is not None for name in ("integer", "boolean")):
        raise ModelError(
            f"{variable.name()} is an integer or boolean variable. Only continuous ones are supported."
        )


def _check_variable(variable: cp.Variable) -> None:
    check_continuous(variable)
    if variable.is_complex():
        raise ModelError(
            f"{variable.name()} is a complex variable. Only a cp.Problem may have one. Use two real ones for "
            "its real and imaginary parts."
        )


def _holds(root: Any, test: str, survey: Survey) -> bool:
    """CVXPY's verdict. It caches each node's, so asking from the leaves up keeps its recursion short."""
    if survey.depth(root) > _SAFE_RECURSION:
        for node in postorder(root):
            if isinstance(node, Atom):
                for warm in (
                    node.is_constant,
                    node.is_nonneg,
                    node.is_nonpos,
                    node.is_convex,
                    node.is_concave,
                ):
                    warm()
    method: Callable[[], bool] = getattr(root, test)
    try:
        return method()
    except (ArithmeticError, RuntimeError) as error:
        if isinstance(error, RecursionError):
            raise
        raise ModelError(f"CVXPY could not tell whether {name_of(root)} is convex. {error}") from error


def _cause(root: Any) -> str:
    node = next((n for n in postorder(root) if isinstance(n, cp.Expression) and not n.is_dcp()), None)
    if node is None or node is root:
        return ""
    return f" The DCP rules show {name_of(node)} to be neither convex nor concave."


def _not_convex(penalty: cp.Expression, model: Model) -> str:
    maximised = model.optimisation and penalty is not model.value
    whole: Any = model.value if maximised else penalty
    terms = whole.args if type(whole) is atoms.AddExpression else [whole]
    term = next(term for term in terms if not (term.is_concave() if maximised else term.is_convex()))
    role, wanted = "objective" if model.optimisation else "penalty", "concave" if maximised else "convex"
    return f"The {role} is not DCP: {name_of(term)} is not {wanted} by its rules.{_cause(term)}"
