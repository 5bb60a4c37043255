"""A problem as a function of NumPy arrays, with its gradient: what the JAX and PyTorch layers share."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fbhf_solvers.problem.options import parse_options
from fbhf_solvers.runtime.forks import ForkSafeLock

from ...compiler.compiled import Compiled
from ...expressions.cvxpy_internals import dense_value, stored_value
from ...expressions.errors import ModelError
from ...expressions.ids import advance_ids
from ...expressions.printing import label
from ...expressions.values import dense
from ...language.arguments import as_list
from ...solving.solve import convex_form, deep_nesting_refused, model_of, session_of
from ..layers.twin import Twin
from ..layers.values import CHANGED, all_equal, assign, kept, store, typical
from .derivative import Sensitivity
from .snapshot import Snapshot, last_solve
from .solution import Solution

FIRST_ORDER_ONLY = (
    "A layer has only first derivatives, in reverse mode. It has no second derivative, and no forward mode: "
    "for that, use fm.sensitivity(problem).forward."
)
_MOST_READY = 128  # snapshots that spare a backward pass the compiler; the others are made again from records
_turns = ForkSafeLock()  # layers may share variables, and a framework may call from several threads


class Record(NamedTuple):
    """All that the derivative of one solve depends on."""

    arguments: Sequence[np.ndarray]
    epsilons: Sequence[float]
    """The rounding of the dtype in which each argument was given."""
    unlisted: Sequence[Any]
    """The values of the problem's other parameters."""
    point: Sequence[np.ndarray]
    """The backend's x and y, or nothing if a parameter changed during the solve."""

    def equals(self, other: "Record") -> bool:
        return all(all_equal(mine, theirs) for mine, theirs in zip(self[::-1], other[::-1]))


class SolutionMap:
    """Each solve starts from the last, and leaves its parameters and solution in the problem.

    A gradient needs only a solve's `Record`. It never solves, and changes nothing in the problem.
    """

    _latest: Record | None = None
    _differentiated: tuple[Record, Sensitivity, "SolutionMap | Twin"] | None = None

    def __init__(self, problem: Any, parameters: Any, variables: Any, options: Mapping[str, Any]) -> None:
        self.problem, self._options = problem, dict(options)
        self.variables = _members(variables, model_of(problem).variables, "variables")
        self.parameters = _members(parameters, problem.parameters(), "parameters")
        if len(set(self.parameters)) < len(self.parameters):
            raise ModelError("A layer's parameters must all be different.")
        parse_options(self._options)
        if isinstance(problem, cp.Problem):
            self._options["method"] = "fbhf"

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("problem", "_options", "variables", "parameters")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        advance_ids(state)

    @cached_property
    def unlisted(self) -> list[cp.Parameter]:
        listed = set(self.parameters)
        return [parameter for parameter in self.problem.parameters() if parameter not in listed]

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

    def solve(
        self, arguments: Sequence[Any], epsilons: Sequence[float], differentiate: bool
    ) -> tuple[list[np.ndarray], Record]:
        """The variables' values, and what `gradients` needs. `differentiate` only makes that quicker."""
        with _turns:
            earlier, self._latest = self._latest, None
            arguments = kept([np.asarray(a, dtype=float) for a in arguments], earlier and earlier.arguments)
            for assignment in zip(self.parameters, arguments, epsilons):
                assign(*assignment)
            self.problem.solve(**self._options)
            if self.problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                raise cp.SolverError(
                    f"The layer has no solution to give: the problem is {self.problem.status}."
                )
            unlisted = kept([*map(stored_value, self.unlisted)], earlier and earlier.unlisted)
            solved = last_solve(session_of(self.problem))
            assert solved is not None
            compiled, last, current = solved
            self._latest = Record(arguments, epsilons, unlisted, (last.x, last.y) if current else ())
            if differentiate and current:
                self._require_real()
                self._ready[last.x.tobytes()] = self._latest, _snapshot(compiled, self._latest)
                if len(self._ready) > _MOST_READY:
                    del self._ready[next(iter(self._ready))]
            return [np.array(dense_value(variable)) for variable in self.variables], self._latest

    def gradients(self, record: Record, weights: Sequence[Any], wanted: Sequence[bool]) -> list[np.ndarray]:
        """One for each parameter that is wanted."""
        shapes = [parameter.shape for parameter, flag in zip(self.parameters, wanted) if flag]
        weights = [np.asarray(weight, dtype=float) for weight in weights]
        if not all(np.isfinite(weight).all() for weight in weights):  # as a framework's own layers do
            return [np.full(shape, np.nan) for shape in shapes]
        if not any(weight.any() for weight in weights):  # as for most of a batch's Jacobian
            return [np.zeros(shape) for shape in shapes]
        with _turns:
            derivative, owner = self._derivative(record)
            seeds: dict[cp.Variable, Any] = {}
            for variable, weight in zip(owner.variables, weights):
                seeds[variable] = seeds.get(variable, 0.0) + weight
            parameters = [parameter for parameter, flag in zip(owner.parameters, wanted) if flag]
            found = derivative.gradients(seeds, parameters)
        return [dense(found[parameter]) for parameter in parameters]

    @property
    def point_size(self) -> int:
        """About how many entries a record's point has, told without solving."""
        return max(self._probed_size, sum(part.size for part in self._latest.point) if self._latest else 0)

    @cached_property
    def _probed_size(self) -> int:
        """The size depends a little on the values, since a weight of 0 or an infinite bound removes a term."""
        with _turns:
            twin, generator = self._twin, np.random.default_rng(0)
            model = twin.session.model
            sizes = [sum(part.size for part in (*model.variables, *model.constraints))]
            originals = [*self.parameters, *self.unlisted]
            for varied in (len(originals), len(self.parameters), 0):  # the others keep their values
                with suppress(Exception):  # the model need not accept these values
                    for place, (parameter, original) in enumerate(zip(twin.parameters, originals)):
                        value = stored_value(original)
                        if value is None or (place < varied and not sp.issparse(value)):
                            value = typical(parameter, generator)
                        store(parameter, value)
                    problem = twin.session.compiled().problem
                    sizes.append(problem.size + problem.rows)
            return max(sizes)

    @cached_property
    def _ready(self) -> dict[bytes, tuple[Record, Snapshot]]:
        return {}

    @cached_property
    def _twin(self) -> Twin:
        self._require_real()
        return Twin(model_of(self.problem), [*self.parameters, *self.unlisted], self.variables)

    def _require_real(self) -> None:
        if convex_form(self.problem) is not self.problem:
            raise ModelError("A layer's gradient needs a real problem. Write it in real and imaginary parts.")

    def _derivative(self, record: Record) -> tuple[Sensitivity, "SolutionMap | Twin"]:
        """Also whose parameters and variables it is in."""
        if not record.point:
            raise ModelError(CHANGED)
        ready = self._ready.pop(record.point[0].tobytes(), None)
        if self._differentiated is None or not self._differentiated[0].equals(record):
            self._differentiated = None
            owner: SolutionMap | Twin = self
            with deep_nesting_refused():
                if ready and ready[0].equals(record):
                    snapshot = ready[1]
                else:
                    owner = self._twin
                    snapshot = _snapshot(self._recompiled(record), record)
                self._differentiated = record, Sensitivity(Solution(self.problem, snapshot)), owner
        return self._differentiated[1:]

    def _recompiled(self, record: Record) -> Compiled:
        twin = self._twin
        for assignment in zip(twin.parameters, record.arguments, record.epsilons):
            assign(*assignment)
        for parameter, value in zip(twin.parameters[len(self.parameters) :], record.unlisted):
            store(parameter, value)
        return twin.session.compiled()


@np.errstate(all="ignore")
def _snapshot(compiled: Compiled, record: Record) -> Snapshot:
    return Snapshot(compiled, *record.point)


def _members(given: Any, known: Sequence[Any], kind: str) -> list[Any]:
    items, ids = as_list(given), set(map(id, known))
    for item in items:
        if id(item) not in ids:
            raise ModelError(f"{label(item)} is not one of the problem's {kind}.")
    if not items:
        raise ModelError(f"A layer needs at least one of the problem's {kind}.")
    return items
