"""0 ∈ F(x) + set-valued terms: the class that the others are rewritten to."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ..compiler.model import Model, Rows
from ..expressions.bounds import Bounds
from ..expressions.building import total
from ..expressions.curvature import dcp_curvature
from ..expressions.degree import Survey
from ..expressions.errors import ModelError
from ..expressions.given_values import Given
from ..expressions.gradient import gradients
from ..expressions.ids import advance_ids
from ..expressions.printing import label
from ..expressions.summands import summands
from ..expressions.viewpoints import viewpoint
from ..expressions.walking import parameters_of, subexpressions, variables_of
from .arguments import as_list, as_operator, as_variables
from .conditions import Conditions, sides_of
from .costs import side_of
from .coupling import Coupling, write_multipliers
from .set_valued import SetValued

_LINES_SHOWN = 12


class Inclusion:
    """Find x such that 0 is in F(x) + the set-valued terms.

    `F` and `x` are an operator and its variable, or two lists of equal length. `set_valued` holds terms made
    by `subdifferential`, `normal_cone` and `resolvent`. A variable that occurs only there has operator 0.

    After `solve()`, read the variables' `.value`, the constraints' `.dual_value`, `.status` and
    `.solver_stats`.
    """

    status: str | None = None
    value: float | None = None
    solver_stats: Any = None
    _conditions = Conditions(None, None)

    def __init__(self, F: Any, x: Any, set_valued: Any = None) -> None:
        listed = as_variables(x, "The variables of a problem")
        self.operators = _one_each(_in_order_of(x, F) if isinstance(F, Mapping) else F, listed)
        self.set_valued = as_list(set_valued)
        for term in self.set_valued:
            if not isinstance(term, SetValued):
                raise ModelError(
                    f"{label(term)} is not a set-valued term. Use fm.subdifferential(g), "
                    "fm.normal_cone(constraints) or fm.resolvent(J, x)."
                )
        penalties = [penalty for term in self.set_valued for penalty in term.penalties]
        coupling = Coupling([*self.operators, *penalties, *self.constraints])
        advice = "Add it to the variables, or make it a cp.Parameter."
        check_listed(self.operators, [*listed, *coupling.multipliers], advice)
        rows, terms = list(zip(self.operators, listed)), self.set_valued
        if coupling.has_given:
            terms = _uncoupled(terms, listed, coupling)
        self._pose(listed, rows, terms, coupling)

    def _pose(
        self,
        listed: Sequence[cp.Variable],
        rows: list[Rows],
        terms: Sequence[SetValued],
        coupling: Coupling,
        **traits: Any,
    ) -> None:
        """Makes the model. `terms` hold nothing given, and `traits` are the model's other fields."""
        market = self._conditions
        coupling.add_multipliers_of(market)
        self._multipliers = coupling.prices
        rows, listed = [*rows, *market.rows, *coupling.rows], [*listed, *market.variables]
        penalties = [penalty for term in terms for penalty in term.penalties]
        plain = [*(c for term in terms for c in term.constraints), *market.bounds, *market.fixed]
        constraints = list({id(c): c for c in (*plain, *coupling.constraints)}.values())
        resolvents = [resolvent for term in terms for resolvent in term.resolvents]
        targets = [target for _, target in coupling.rows]
        variables = variables_of(*listed, *constraints, *penalties, *(x for _, x in resolvents), *targets)
        if not variables:
            raise ModelError("The problem has no variables.")
        quadratics, penalties = _without_quadratics(penalties)
        for quadratic in quadratics:
            rows += [(g, g.variable) for g in gradients(quadratic, variables_of(quadratic))]
        multipliers = [variable for coupled in coupling.coupled for variable in coupled.multipliers]
        in_cones = set(variables_of(*coupling.constraints))
        self._form = Model(
            (*variables, *market.slacks),
            tuple(rows),
            tuple(penalties),
            tuple(constraints),
            tuple(resolvents),
            projected=tuple(term.constraints for term in terms if term.projected),
            equations=tuple(market.equations),
            entrywise=frozenset(
                [*market.variables, *market.slacks, *(v for v in multipliers if v not in in_cones)]
            ),
            conditions=tuple(market.written),
            set_by_conditions=frozenset([*market.variables, *market.slacks]),
            coupled=tuple(coupling.coupled),
            takes_given=coupling.has_given,
            hidden=frozenset([*market.slacks, *multipliers, *coupling.multipliers, *coupling.epigraphs]),
            names=tuple(pair for term in self.set_valued for pair in term.names),
            **traits,
        )

    def _model(self) -> Model:
        return self._form

    def solve(self, **options: Any) -> float | None:
        """Solves the problem, writes the results into its variables and constraints, and returns `.value`.

        - `tol` (or `eps_rel`) is the relative tolerance, 1e-6 by default. `eps_abs` adds an absolute part.
        - `max_iters` and `time_limit`, in seconds, end the solve with `user_limit` and the best point.
        - `warm_start=False` ignores the variables' values and the last multipliers.
        - `nearest_to={variable: point}` asks for the solution nearest that point.
        - `algorithm` is "auto", "splitting", "method1", "method2", "fbhf", "fbf" or "fb".
        - `alpha`, `theta`, `delta`, `delta_bar` and `relaxation` are the algorithm's own parameters.
        - `check_monotone=True` refuses a model that is shown not to be monotone, and `False` never does.
        - `verbose=True` prints the split and the progress.
        - `callback(info)` gets `info.iteration`, `.residual` and `.iterate`, and returns True to stop.
        """
        from ..solving.solve import solve_model

        solved = solve_model(self, options)
        self.status, self.value, self.solver_stats = solved.status, solved.value, solved.solver_stats
        self._write_multipliers()
        return self.value

    def _write_multipliers(self) -> None:
        """Those that follow from the variables' values."""
        write_multipliers(self._form.coupled)
        self._conditions.write_multipliers()

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The constraints as they were written."""
        return [*(c for term in self.set_valued for c in term.constraints), *self._conditions.constraints]

    def variables(self) -> list[cp.Variable]:
        """The listed variables, then those that occur only in constraints and penalties."""
        return [variable for variable in self._form.variables if variable not in self._form.hidden]

    def parameters(self) -> list[cp.Parameter]:
        """Every parameter, those in variables' bounds included."""
        model = self._form
        parts = [*(F for F, _ in model.operators), *model.penalties, *model.constraints, model.value]
        return parameters_of(*parts, *model.variables, *self._written(), *sides_of(self._conditions.items))

    def _written(self) -> list[Any]:
        """Expressions of the user's that the model may not hold."""
        return []

    def _lines(self) -> list[str]:
        return [*self._operator_lines(), *(f"+ {term}" for term in shortened(self.set_valued))]

    def _operator_lines(self) -> list[str]:
        pairs = shortened(list(zip(self.operators, self._form.variables)))
        return [p if isinstance(p, str) else f"{p[1].name()}: {label(p[0])}" for p in pairs]

    def __str__(self) -> str:
        return "\n  ".join([type(self).__name__, *self._lines()])

    def __repr__(self) -> str:
        variables = self.variables()
        names = ", ".join(item if isinstance(item, str) else item.name() for item in shortened(variables))
        sizes = f"{sum(v.size for v in variables)} unknowns, {len(self.constraints)} constraints"
        return f"<{type(self).__name__} in {names}: {sizes}, {self.status or 'not solved'}>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        advance_ids(state)


def shortened(items: Sequence[Any]) -> list[Any]:
    """The first few items, then a note of how many are left out."""
    extra = len(items) - _LINES_SHOWN
    return [*items[:_LINES_SHOWN], f"... and {extra} more"] if extra > 1 else list(items)


def headed(heading: str, items: Sequence[Any]) -> list[str]:
    """Lines with the heading on the first, and the items aligned after it."""
    texts = [item if isinstance(item, str) else label(item) for item in shortened(items)]
    return [f"{' ' * len(heading) if k else heading} {text}" for k, text in enumerate(texts)]


def check_listed(expressions: Iterable[cp.Expression], listed: Iterable[cp.Variable], advice: str) -> None:
    known, expressions = set(listed), list(expressions)
    for variable in variables_of(*expressions):
        if variable not in known:
            where = next(e for e in expressions if variable in set(variables_of(e)))
            raise ModelError(f"The variable {variable.name()} in {label(where)} is not listed. {advice}")


def _in_order_of(variables: Any, operators: Mapping[Any, Any]) -> list[Any]:
    if not isinstance(variables, Mapping) or set(variables) != set(operators):
        raise ModelError("A dict of operators needs a dict of variables with the same keys.")
    return [operators[key] for key in variables]


def _one_each(operators: Any, variables: list[cp.Variable]) -> list[cp.Expression]:
    items = as_list(operators)
    if not items or (np.isscalar(operators) and len(variables) > 1):
        items = (items or [0.0]) * len(variables)
    if len(variables) == 1 and len(items) > 1:
        items = [items]  # the entries of one operator
    if len(items) != len(variables):
        raise ModelError(
            f"There must be one operator for each variable, not {len(items)} for {len(variables)}."
        )
    return [as_operator(item, variable) for item, variable in zip(items, variables)]


def _uncoupled(terms: Sequence[SetValued], listed: list[cp.Variable], coupling: Coupling) -> list[SetValued]:
    """The terms without what holds something given, which goes to `coupling`."""
    parts = [part for term in terms for part in (*term.penalties, *term.constraints)]
    free = subexpressions(parts, lambda node: not isinstance(node, Given))
    own = {*listed, *(node for node in free if isinstance(node, cp.Variable))}
    check_listed(parts, [*own, *coupling.multipliers], "Add it to the variables, or make it a cp.Parameter.")
    bounds, kept = Bounds([c for term in terms for c in term.constraints], with_parameters=False), []
    for term in terms:
        penalties = [penalty for penalty in term.penalties if not coupling.holds_given(penalty)]
        for penalty in filter(coupling.holds_given, term.penalties):
            side = side_of(
                "the penalty", sorted(own, key=lambda variable: variable.id), penalty, viewpoint(own, bounds)
            )
            coupling.rows += side.field(bounds, coupling)
            penalties += side.penalties
        plain = coupling.sort(term.constraints, own, "the problem", bounds)
        kept.append(replace(term, penalties=tuple(penalties), constraints=tuple(plain)))
    return kept


def _without_quadratics(penalties: list[cp.Expression]) -> tuple[list[cp.Expression], list[cp.Expression]]:
    """Convex quadratic terms join the operator, which may be monotone only together with them."""
    quadratics, rest = [], []
    for penalty in penalties:
        terms = summands(penalty)
        degree = Survey().degree
        moved: list[cp.Expression] = []
        kept: list[cp.Expression] = []
        for term in terms:
            (moved if degree(term) == 2 and dcp_curvature(term).convex else kept).append(term)
        if moved:
            quadratics.append(total(moved))
        if kept:
            rest.append(total(kept) if moved else penalty)
    return quadratics, rest
