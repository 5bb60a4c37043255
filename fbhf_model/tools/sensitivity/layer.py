"""A problem as a function of NumPy arrays, with its gradient: what the JAX and PyTorch layers share."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fbhf_solvers.problem.options import parse_options

from ...expressions.cvxpy_internals import dense_value, sparsity_pattern
from ...expressions.errors import ModelError
from ...expressions.printing import label
from ...expressions.values import dense
from ...language.arguments import as_list
from ...solving.solve import model_of
from .derivative import Sensitivity
from .solution import Solution, solution_of

_turns = threading.RLock()  # layers may share variables, and a framework may call from several threads


class SolutionMap:
    """Each solve starts from the last, and leaves its parameters and solution in the problem."""

    def __init__(self, problem: Any, parameters: Any, variables: Any, options: Mapping[str, Any]) -> None:
        self.problem, self._options = problem, dict(options)
        self.variables = _members(variables, model_of(problem).variables, "variables")
        self.parameters = _members(parameters, problem.parameters(), "parameters")
        if len(set(self.parameters)) < len(self.parameters):
            raise ModelError("A layer's parameters must all be different.")
        parse_options(self._options)
        if isinstance(problem, cp.Problem):
            self._options["method"] = "fbhf"

    def batched(self, shapes: Sequence[tuple[int, ...]]) -> list[bool]:
        """Which of the arguments with these shapes have a leading axis."""
        if len(shapes) != len(self.parameters):
            raise ModelError(
                f"The layer takes one value for each of its {len(self.parameters)} parameters, not {len(shapes)}."
            )
        for parameter, shape in zip(self.parameters, shapes):
            if parameter.shape not in (shape, shape[1:]):
                raise ModelError(
                    f"The value of {parameter.name()} has shape {shape}. It must have shape {parameter.shape}, "
                    "or that after one axis for a batch."
                )
        flags = [shape != parameter.shape for parameter, shape in zip(self.parameters, shapes)]
        if len(lengths := {shape[0] for shape, flag in zip(shapes, flags) if flag}) > 1:
            raise ModelError(f"The batches must have one length, not {sorted(lengths)}.")
        return flags

    def solve(self, values: Sequence[Any], differentiate: bool) -> tuple[list[np.ndarray], Solution | None]:
        """The variables' values, and what `gradients` needs if `differentiate`."""
        with _turns:
            for parameter, value in zip(self.parameters, values):
                _assign(parameter, np.array(value, dtype=float))
            self.problem.solve(**self._options)
            if self.problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                raise cp.SolverError(
                    f"The layer has no solution to give: the problem is {self.problem.status}."
                )
            found = [np.array(dense_value(variable)) for variable in self.variables]
            return found, solution_of(self.problem) if differentiate else None

    def gradients(
        self, derivative: Sensitivity, weights: Sequence[Any], wanted: Sequence[bool]
    ) -> list[np.ndarray]:
        """One for each parameter; zeros for one that is not wanted."""
        seeds: dict[cp.Variable, Any] = {}
        for variable, weight in zip(self.variables, weights):
            seeds[variable] = seeds.get(variable, 0.0) + np.asarray(weight, dtype=float)
        if not all(np.isfinite(seed).all() for seed in seeds.values()):  # as a framework's own layers do
            return [np.full(parameter.shape, np.nan) for parameter in self.parameters]
        with _turns:
            found = derivative.gradients(seeds, [p for p, flag in zip(self.parameters, wanted) if flag])
        return [dense(found[p]) if p in found else np.zeros(p.shape) for p in self.parameters]


def _members(given: Any, known: Sequence[Any], kind: str) -> list[Any]:
    items, ids = as_list(given), set(map(id, known))
    for item in items:
        if id(item) not in ids:
            raise ModelError(f"{label(item)} is not one of the problem's {kind}.")
    if not items:
        raise ModelError(f"A layer needs at least one of the problem's {kind}.")
    return items


def _assign(parameter: cp.Parameter, value: np.ndarray) -> None:
    try:
        if (places := sparsity_pattern(parameter)) is None:
            parameter.value = value
        else:
            parameter.value_sparse = sp.coo_array((value[tuple(places)], tuple(places)), shape=value.shape)
    except ValueError as error:
        raise ModelError(f"The value of {parameter.name()} cannot be used. {error}") from None
