"""Solves one problem for many values of its parameters."""

import copy
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from contextlib import closing
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fbhf_solvers.problem.options import parse_options
from fbhf_solvers.problem.result import Progress

from ..expressions.cvxpy_internals import assign_value, dense_value, value_restorer, values_kept
from ..expressions.errors import ModelError, NotMonotoneError
from ..solving.keywords import read_keywords
from ..solving.solve import _SESSION, require_problem
from .parcel import Parcel, every_variable

_MOST_TASKS = 64  # each carries the whole problem
_MOST_COPIES = 2  # that a worker keeps, so that two sweeps can share an executor
_worker = threading.local()

# Parameter values by position in the problem's list, or why the scenario cannot be used.
_Scenario = dict[int, Any] | ModelError


@dataclass(frozen=True, eq=False)
class ScenarioResult:
    """One scenario's answer. If it raised, `status` is `solver_error` and `error` is the exception."""

    status: str
    value: float | None = None
    values: dict[Any, Any] = field(default_factory=dict)
    """Each variable's value, or None if there is no answer."""
    dual_values: dict[Any, Any] = field(default_factory=dict, repr=False)
    """Each constraint's multiplier."""
    solver_stats: Any = field(default=None, repr=False)
    error: Exception | None = None


def sweep(
    problem: Any,
    scenarios: Iterable[Mapping[cp.Parameter, Any]] | Mapping[cp.Parameter, Any],
    executor: Executor | None = None,
    **options: Any,
) -> list[ScenarioResult]:
    """Solves `problem` once for each `{parameter: value}` dict, and returns the results in order.

    A parameter that a scenario omits has its current value. Each worker of `executor`, or this thread if
    there is none, compiles the problem once and starts each solve from its last. `options` are those of
    `solve()`. A scenario that fails is a result with an `error`. `problem` is left as it was.
    """
    require_problem(problem)
    parse_options(read_keywords(problem, (), options).options if isinstance(problem, cp.Problem) else options)
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    if not isinstance(scenarios, Iterable):
        raise ModelError(f"scenarios must be a list of {{parameter: value}} dicts, not {scenarios!r}.")
    job = _Job(problem, options)
    places = {id(parameter): place for place, parameter in enumerate(job.parameters)}
    listed = [
        _by_place(one, places) for one in ([scenarios] if isinstance(scenarios, Mapping) else scenarios)
    ]
    with closing(_progress_bar(len(listed))) as bar:
        if executor is None:
            results = _solve_here(job, listed, bar.update)
        else:
            results = _solve_on(executor, job, listed, bar.update)
    return [job.relabelled(result) for result in results]


def _by_place(scenario: Any, places: dict[int, int]) -> _Scenario:
    if not isinstance(scenario, Mapping):
        raise ModelError(f"A scenario is a {{parameter: value}} dict, not {scenario!r}.")
    for key in scenario:
        if id(key) not in places:
            return ModelError(f"The scenario sets {key}, which is not a parameter of the problem.")
    # Copied, because a generator of scenarios may reuse its array.
    return {places[id(key)]: copy.copy(value) for key, value in scenario.items()}


def _progress_bar(total: int) -> Any:
    if not (sys.stderr and sys.stderr.isatty()):
        return SimpleNamespace(update=lambda count: None, close=lambda: None)
    from tqdm import tqdm

    return tqdm(total=total, desc="sweep", unit="scenario", leave=False)


class _Job:
    """A problem with its own status and compiled form. Results name its leaves by position."""

    def __init__(self, problem: Any, options: dict[str, Any]) -> None:
        if isinstance(problem, cp.Problem):
            self.problem = cp.Problem(problem.objective, problem.constraints)
            self.options = options | {"method": "fbhf"}
        else:
            self.problem, self.options = copy.copy(problem), dict(options)
            vars(self.problem).pop(_SESSION, None)
        self.variables, self.constraints = problem.variables(), list(problem.constraints)
        self.parameters = [p for p in problem.parameters() if not isinstance(p, cp.CallbackParam)]
        self.restorers = [value_restorer(parameter) for parameter in self.parameters]

    def solve(self, scenario: _Scenario) -> ScenarioResult:
        if isinstance(scenario, ModelError):
            return ScenarioResult(cp.SOLVER_ERROR, error=scenario)
        try:
            for place, (parameter, restore) in enumerate(zip(self.parameters, self.restorers)):
                if place in scenario:
                    _assign(parameter, scenario[place])
                else:
                    restore(parameter)
            value = self.problem.solve(**self.options)
        except Exception as error:
            return ScenarioResult(cp.SOLVER_ERROR, error=error)
        values = copy.deepcopy(dict(enumerate(map(dense_value, self.variables))))
        duals = copy.deepcopy({place: c.dual_value for place, c in enumerate(self.constraints)})
        return ScenarioResult(self.problem.status, value, values, duals, self.problem.solver_stats)

    def relabelled(self, result: ScenarioResult) -> ScenarioResult:
        """`result`, which may come from a copy, in terms of this job's variables and constraints."""
        if isinstance(result.error, NotMonotoneError) and result.error.witness:
            own = {variable.id: variable for variable in every_variable(self.problem)}
            points = result.error.witness
            result.error.witness = tuple({own.get(v.id, v): x for v, x in point.items()} for point in points)
        return replace(
            result,
            values={v: result.values.get(place) for place, v in enumerate(self.variables)},
            dual_values={c: result.dual_values.get(place) for place, c in enumerate(self.constraints)},
        )


def _assign(parameter: cp.Parameter, value: Any) -> None:
    try:
        assign_value(parameter, value if value is None or sp.issparse(value) else np.asarray(value) * 1.0)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The scenario's value for {parameter.name()} cannot be used: {error}") from None


def _solve_here(job: _Job, scenarios: list[_Scenario], advance: Callable[[int], Any]) -> list[ScenarioResult]:
    results = []
    with values_kept([*every_variable(job.problem), *job.parameters], job.constraints):
        for scenario in scenarios:
            results.append(job.solve(scenario))
            advance(1)
    return results


def _solve_on(
    executor: Executor, job: _Job, scenarios: list[_Scenario], advance: Callable[[int], Any]
) -> list[ScenarioResult]:
    """Each task is a run of neighbouring scenarios, which make good starts for each other."""
    callback = job.options.pop("callback", None)
    relay = callback and _Relay(callback, job.variables)
    name, parcel = uuid.uuid4().hex, Parcel(job)
    length = max(1, -(-len(scenarios) // _MOST_TASKS))
    runs = [scenarios[first : first + length] for first in range(0, len(scenarios), length)]
    tasks: dict[Future[Any], int] = {}
    results: dict[int, list[ScenarioResult]] = {}
    try:
        for number, run in enumerate(runs):
            try:
                tasks[executor.submit(_solve_run, name, parcel, relay, run)] = number
            except BrokenExecutor as error:
                if not tasks:
                    raise
                results[number] = [ScenarioResult(cp.SOLVER_ERROR, error=error)] * len(run)
        for task in as_completed(tasks):
            number = tasks[task]
            try:
                results[number] = task.result()
            except Exception as error:
                results[number] = [ScenarioResult(cp.SOLVER_ERROR, error=error)] * len(runs[number])
            advance(len(runs[number]))
    finally:
        for task in tasks:
            task.cancel()
    return [result for number in range(len(runs)) for result in results[number]]


@dataclass
class _Relay:
    """The caller's callback, which threads share. It sees a copy's iterate under the caller's variables."""

    callback: Callable[[Any], Any]
    variables: Sequence[cp.Variable]

    def hearing(self, copies: Sequence[cp.Variable]) -> Callable[[Any], Any]:
        def listen(info: Any) -> Any:
            iterate = {mine: info.iterate[theirs] for mine, theirs in zip(self.variables, copies)}
            return self.callback(Progress(info.iteration, info.residual, iterate))

        return listen

    def __reduce__(self) -> tuple[Any, ...]:
        return _relay_from, (Parcel((self.callback, self.variables)),)


def _relay_from(parcel: Parcel) -> _Relay:
    return _Relay(*parcel.open())


def _solve_run(name: str, parcel: Parcel, relay: _Relay | None, run: list[_Scenario]) -> list[ScenarioResult]:
    jobs: dict[str, _Job] = vars(_worker).setdefault("jobs", {})
    job = jobs[name] = jobs.pop(name) if name in jobs else parcel.open()
    while len(jobs) > _MOST_COPIES:
        del jobs[next(iter(jobs))]
    if relay is not None:
        job.options["callback"] = relay.hearing(job.variables)
    results = [job.solve(scenario) for scenario in run]
    return [replace(result, error=_portable(result.error)) if result.error else result for result in results]


def _portable(error: Exception) -> Exception:
    """An error that does not survive pickling would take the whole run's results with it."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
