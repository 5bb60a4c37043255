"""`cp.Problem.solve(method="fbhf")`."""

from dataclasses import replace
from time import perf_counter
from typing import Any

import cvxpy as cp

from ..expressions.cvxpy_internals import record_solve
from ..expressions.errors import NotDCPError
from .convex_forms import Forms, forms_of
from .keywords import Keywords, read_keywords
from .solve import Solved, deep_nesting_refused, solve_model


def solve_by_structure(problem: cp.Problem, *arguments: Any, **given: Any) -> float | None:
    keywords, forms = read_keywords(problem, arguments, given), forms_of(problem)
    try:
        if keywords.qcp and not problem.is_dcp():
            from .bisection import bisect

            solved = bisect(problem, keywords)
        elif keywords.gp or forms.is_complex:
            solved = _solve_reduced(problem, forms, keywords)
        else:
            solved = solve_model(problem, keywords.options)
    except NotDCPError as error:
        raise NotDCPError(f"{error}{forms.advice()}") from None
    record_solve(problem, forms.model.variables, solved.status, solved.value, solved.solver_stats)
    return solved.value


def _solve_reduced(problem: cp.Problem, forms: Forms, keywords: Keywords) -> Solved:
    started, checked, options = perf_counter(), keywords.checked(), dict(keywords.options)
    with deep_nesting_refused():
        reduced = forms.reduced(problem, keywords.gp)
    if checked.nearest_to is not None:
        options["nearest_to"] = reduced.anchor(checked.nearest_to)
    if (callback := checked.callback) is not None:
        options["callback"] = lambda info: callback(replace(info, iterate=reduced.back(info.iterate)))
    spent = perf_counter() - started
    solved = solve_model(reduced.convex, options | {"time_limit": max(checked.time_limit - spent, 0.0)})
    solved.solver_stats.setup_time += spent
    return replace(solved, value=reduced.write_back(solved.status, solved.value))


cp.Problem.register_solve("fbhf", solve_by_structure)
