"""A `cp.Problem` as a real, convex model: as it is written, or after a change of variables."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..compiler.model import Model
from ..compiler.validation import check_continuous, check_has_value
from ..expressions.cvxpy_internals import dense_value
from ..expressions.cvxpy_internals.reductions import ChangeOfVariables
from ..expressions.errors import ModelError, NotDGPError
from ..expressions.printing import name_of
from ..expressions.walking import postorder

_FORMS = "_fbhf_forms"


class Reduced(ChangeOfVariables):
    """Keeps the convex form's parameters and values in step with the user's."""

    def __init__(self, problem: cp.Problem, gp: bool) -> None:
        super().__init__(problem, gp)
        self._written: dict[cp.Variable, Any] = {}

    def catch_up(self) -> None:
        """A value that a solve wrote is not converted again, since rounding would lose its warm start."""
        self.update_parameters()
        for variable in self.replaced:
            value = dense_value(variable)
            if value is None or not np.array_equal(value, self._written.get(variable, ())):
                self._written.pop(variable, None)
                for part, entries in self.forward(variable, value).items():
                    part.save_value(entries)

    def write_back(self, status: str, value: float | None) -> float | None:
        value = super().write_back(status, value)
        self._written = {variable: np.copy(dense_value(variable)) for variable in self.replaced}
        return value

    def anchor(self, nearest_to: Any) -> Any:
        """`nearest_to` for the convex form. What is malformed is left for the solve to refuse."""
        if self.gp:
            raise ModelError(
                "nearest_to cannot be used with gp=True: the solutions are a convex set in the variables' "
                "logarithms, and the distance is not convex there."
            )
        if not isinstance(nearest_to, Mapping):
            return nearest_to
        points: dict[Any, Any] = {}
        for variable, point in nearest_to.items():
            if variable in self.replaced and variable.is_hermitian():
                raise ModelError(
                    f"nearest_to cannot list the Hermitian variable {variable.name()}: its real form does not "
                    "keep distances. Make it complex=True, with the constraint X == X.H."
                )
            try:
                points |= self.forward(
                    variable, dense_value(point) if isinstance(point, cp.Expression) else point
                )
            except (TypeError, ValueError):
                raise ModelError(f"The point for {variable.name()} in nearest_to must be numbers.") from None
        return points


class Forms:
    """It lives on the problem, and is left out of the problem's pickles and deep copies."""

    def __init__(self, problem: cp.Problem) -> None:
        objective, constraints = problem.objective.expr, tuple(problem.constraints)
        leaves, seen = [], set[int]()
        for root in (objective, *constraints):
            for node in postorder(root, seen):
                seen.add(id(node))
                if not node.args:
                    leaves.append(node)
        variables = tuple(leaf for leaf in leaves if isinstance(leaf, cp.Variable))
        penalty = objective if isinstance(problem.objective, cp.Minimize) else -objective
        self.model = Model(variables, (), (penalty,), constraints, value=objective, optimisation=True)
        self.is_complex = any(leaf.is_complex() for leaf in leaves)
        self._reduced: dict[bool, Reduced] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    @cached_property
    def keyword(self) -> str | None:
        """ "gp" or "qcp", if the problem is not DCP but can be solved with that keyword."""
        (cost,), constraints = self.model.penalties, list(self.model.constraints)
        sense = cp.Minimize if cost is self.model.value else cp.Maximize
        problem = cp.Problem(sense(self.model.value), constraints)
        try:
            return (
                None
                if problem.is_dcp()
                else "gp"
                if problem.is_dgp()
                else "qcp"
                if problem.is_dqcp()
                else None
            )
        except (ArithmeticError, RuntimeError):  # the compiler names what CVXPY cannot judge
            return None

    def reduced(self, problem: cp.Problem, gp: bool) -> Reduced:
        """At the current values of the parameters and the variables."""
        require_parameter_values(problem)
        if gp not in self._reduced:
            for variable in self.model.variables:
                check_continuous(variable)
            if gp and not problem.is_dgp():
                culprit = next(
                    part for part in (*problem.constraints, problem.objective) if not part.is_dgp()
                )
                raise NotDGPError(f"{breach(problem, culprit)} is not DGP.{self.advice()}")
            try:
                self._reduced[gp] = Reduced(problem, gp)
            except (AssertionError, NotImplementedError, ValueError) as error:
                form = "in logarithms" if gp else "in real numbers"
                reason = str(error) or "One of its atoms does not allow that."
                raise ModelError(f"CVXPY cannot write this problem {form}. {reason}") from error
        self._reduced[gp].catch_up()
        return self._reduced[gp]

    def advice(self) -> str:
        rules = {"gp": "DGP", "qcp": "DQCP", None: None}[self.keyword]
        return f" The problem is {rules}, so solve it with {self.keyword}=True." if rules else ""


def forms_of(problem: cp.Problem) -> Forms:
    if getattr(problem, _FORMS, None) is None:
        setattr(problem, _FORMS, Forms(problem))
    return getattr(problem, _FORMS)


def convex_form(problem: Any) -> Any:
    """What the tools look at. They are not told how a problem is solved, so they go by its rules."""
    if not isinstance(problem, cp.Problem):
        return problem
    forms = forms_of(problem)
    if forms.keyword == "qcp":
        raise ModelError(
            "The problem is quasiconvex but not DCP. qcp=True solves it by bisection, over many convex "
            "problems, so it has no single split or optimality condition to look at."
        )
    gp = forms.keyword == "gp"
    return forms.reduced(problem, gp).convex if gp or forms.is_complex else problem


def breach(problem: cp.Problem, part: Any) -> str:
    if isinstance(part, cp.Variable):
        return f"A bound of {part.name()}"
    if part is problem.objective:
        return f"The objective {name_of(part.expr)}"
    return f"The constraint {name_of(part)}"


def require_parameter_values(problem: Any) -> None:
    for parameter in problem.parameters():
        check_has_value(parameter)
