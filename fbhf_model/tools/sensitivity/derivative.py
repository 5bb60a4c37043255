"""The derivative of a solution: parameters → the conditions' drift → the solution's change → outputs."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.algorithm.linearisation import Linearisation
from fbhf_solvers.algorithm.solution_point import Metric, Point
from fbhf_solvers.problem.workspace import Workspace
from fbhf_solvers.runtime.arrays import Vector
from fbhf_solvers.runtime.blas_threads import one_thread

from ...expressions.errors import ModelError
from ...expressions.printing import label
from ...expressions.values import dense
from ...solving.messages import warn
from .arrays import as_array, as_direction, as_gradient, as_mapping, random_direction, units
from .drift import Drift
from .graph import Vertex, add_to
from .kinks import OneSided, one_sided
from .outputs import Outputs
from .solution import Solution

_LEAST_SQUARES = " The result is the least-squares one."
_NOT_UNIQUE = "The solution is not unique, so not all of it has a derivative." + _LEAST_SQUARES
_MULTIPLIERS = "The multipliers are not unique, so not all of them have a derivative." + _LEAST_SQUARES
_KINK = "The solution is not differentiable here: it is on a kink."
_SAME_RATE = 1e-4  # relative; a search on curved cones finds a one-sided rate no better
_POLISHED = 1e-4  # the relative residual above which a derivative's digits are in doubt
_SHORT_CALLS = 1500  # unknowns, up to which BLAS's threads cost more than they save


class Sensitivity:
    """The derivative of one solution in the parameters. `fm.sensitivity` makes it."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._snapshot = solution, solution.snapshot
        snapshot, work = self._snapshot, Workspace(self._snapshot.problem)
        self._work = work
        self._own = np.zeros(work.n, dtype=bool)
        self._own[snapshot.layout.indices(self._variables)] = True
        with self._computing():
            if (jacobian := work.jacobian(snapshot.x)) is None:
                term = next(term for term in work.nonlinear if not term.field.differentiable)
                raise ModelError(
                    f"{term.label} has no derivative, so the solution has no sensitivity. "
                    "If it holds an fm.operator, give that a jacobian."
                )
            metric = Metric.at(work, jacobian, snapshot.x, snapshot.y)
            point = Point(work, metric, snapshot.x, snapshot.y)
            self._here = here = Linearisation(work, metric, point, jacobian, snapshot.leaning).polished()
            self._drift = Drift(snapshot, here.point.x, here.point.y, metric.steps)

    @cached_property
    def _variables(self) -> list[cp.Variable]:
        model = self._snapshot.model
        return [variable for variable in model.variables if variable not in model.hidden]

    def jacobian(self, output: Any, parameter: cp.Parameter) -> np.ndarray:
        """The derivative of a variable, an expression or a constraint's multiplier.

        Its shape is that of `output` followed by that of `parameter`.
        """
        with self._computing():
            outputs = Outputs(self._solution, self._here.point)
            vertex = outputs.vertex(output)
            self._check([parameter], outputs.leaves)
            shape, wanted = vertex.value.shape, [parameter]
            if parameter.size <= np.prod(shape):
                columns = []
                for unit in units(parameter.shape):
                    changes = {parameter: as_direction(parameter, unit)}
                    drift, shift, carried = self._drift.forward(changes)
                    dx, dy = self._here.solve(drift, shift)
                    columns.append(outputs.forward(vertex, dx, dy + carried, changes))
                result = np.stack(columns, axis=-1) if columns else np.zeros(0)
            else:
                result = np.array(
                    [dense(self._gradients(outputs, {vertex: u}, wanted)[0][parameter]) for u in units(shape)]
                )
            probe = np.random.default_rng(0).uniform(1.0, 2.0, shape)
            self._warn_of_both_sides(self._here.undetermined[0], outputs.backward({vertex: probe})[1], wanted)
        return result.reshape(shape + parameter.shape)

    def forward(self, changes: Mapping[cp.Parameter, Any]) -> dict[cp.Variable, np.ndarray]:
        """Each variable's rate of change as the parameters move in this direction.

        At a kink of a polyhedral model it is the one-sided derivative.
        """
        self._check(as_mapping(changes, "forward", "{tax: 1.0}"))
        directions = {parameter: as_direction(parameter, change) for parameter, change in changes.items()}
        with self._computing():
            dx, unique, found, curved = self._one_sided(directions)
            if not unique or not found:
                self._warn(_KINK + _LEAST_SQUARES if unique else _NOT_UNIQUE)
            else:
                self._warn(
                    f"{_KINK} The result is one-sided."
                    if curved and self._has_two_slopes(directions)
                    else None
                )
        return {variable: self._snapshot.layout.unpack(variable, dx) for variable in self._variables}

    def backward(self, weights: Mapping[Any, Any]) -> dict[cp.Parameter, Any]:
        """Each parameter's gradient of the sum of `weights[x] * x`. Keys may be expressions and constraints too."""
        return self.gradients(weights, list(self._snapshot.parameters))

    def gradients(
        self, weights: Mapping[Any, Any], parameters: list[cp.Parameter]
    ) -> dict[cp.Parameter, Any]:
        """`backward`, for these parameters alone."""
        self._check(parameters)
        with self._computing():
            outputs, seeds = Outputs(self._solution, self._here.point), dict[Vertex, Any]()
            for output, given in as_mapping(weights, "backward", "{x: weights}").items():
                vertex = outputs.vertex(output)
                add_to(seeds, vertex, as_array(given, vertex.value.shape, f"The weights on {label(output)}"))
            found, loose, on_y = self._gradients(outputs, seeds, parameters)
            self._warn_of_both_sides(loose, on_y, parameters)
        return found

    def _gradients(
        self, outputs: Outputs, seeds: dict[Vertex, Any], parameters: list[cp.Parameter]
    ) -> tuple[dict[cp.Parameter, Any], Vector, Vector]:
        """Also the entries of x that are not unique, and the weights on the multipliers."""
        on_x, on_y, direct = outputs.backward(seeds)
        on_drift, on_shift, loose = self._here.solve_transposed(on_x, on_y)
        parts = self._drift.backward(on_drift, on_shift, on_y), direct
        return {p: as_gradient(p, [part[p] for part in parts if p in part]) for p in parameters}, loose, on_y

    def _one_sided(self, directions: dict[cp.Parameter, Any], sign: float = 1.0) -> OneSided:
        def moved(y: Vector) -> tuple[Vector, Vector]:
            here = self._here
            drift = (
                self._drift
                if y is here.point.y
                else Drift(self._snapshot, here.point.x, y, here.metric.steps)
            )
            r, s, _ = drift.forward(directions)
            return sign * r, sign * s

        return one_sided(self._here, moved, self._own)

    def _has_two_slopes(self, directions: dict[cp.Parameter, Any]) -> bool:
        """Whether the user's variables move at different rates along the direction and against it."""
        here = self._here
        drift, shift, _ = self._drift.forward(directions)
        dx, dy = here.solve(drift, shift)
        if not here.bent_rows(dx, dy, shift).any():
            return False
        if self._own.all():
            return True
        # The kink may be that of an auxiliary variable alone.
        sides = (sign * self._one_sided(directions, sign).dx for sign in (1, -1))
        size, none = here.metric.size(dx, shift), 0 * shift
        return any(here.metric.size((side - dx) * self._own, none) > _SAME_RATE * size for side in sides)

    def _warn_of_both_sides(self, loose: Vector, on_y: Vector, parameters: list[cp.Parameter]) -> None:
        here, generator, message = self._here, np.random.default_rng(0), None
        if loose[self._own].any():
            message = _NOT_UNIQUE
        elif on_y.any() and (on_y * here.undetermined[1]).any():
            message = _MULTIPLIERS
        elif not here.smooth and self._has_two_slopes(
            {p: random_direction(p, generator) for p in parameters}
        ):
            message = _KINK + _LEAST_SQUARES
        self._warn(message)

    def _warn(self, message: str | None) -> None:
        if message is not None:
            warn(message)
        for atom in self._drift.kinks[:1]:
            warn(f"The solution may not be differentiable here: {label(atom)} is on its kink.")
        if self._here.point.residual > _POLISHED:
            warn("The derivative may be inaccurate, because the solution is. Solve with a smaller tol.")
        if not self._here.system.converged:
            warn("The derivative may be inaccurate: its linear system was not solved to full accuracy.")

    def _check(self, parameters: Collection[Any], others: Collection[cp.Parameter] = ()) -> None:
        for parameter in parameters:
            if not isinstance(parameter, cp.Parameter):
                raise ModelError(
                    f"A derivative is taken in a cp.Parameter, and {label(parameter)} is not one."
                )
            if parameter not in self._snapshot.parameters and parameter not in others:
                raise ModelError(f"{parameter.name()} is not one of the problem's parameters.")
            if parameter in self._snapshot.built_in:
                raise ModelError(
                    f"There is no derivative in {parameter.name()}: it is inside a perspective "
                    "that CVXPY writes in cones, with its value built in."
                )
            if parameter in self._snapshot.zero_weights:
                warn(
                    f"{parameter.name()} gives a weight of 0 to a power, a logarithm or an exponential. That term was "
                    "dropped, and the derivative leaves it out too. Use a small positive weight."
                )

    @contextmanager
    def _computing(self) -> Iterator[None]:
        work = self._work
        # Without large dense matrices or a user's own products, BLAS gets only calls too short for its threads.
        short = work.n + work.m <= _SHORT_CALLS or (work.matrix.is_sparse and work.problem.K.is_sparse)
        try:
            with np.errstate(all="ignore"), one_thread() if short else nullcontext():
                yield
        except NotImplementedError as error:
            raise ModelError(
                "This derivative needs the transpose of a LinearOperator that has none. Give it an rmatvec."
            ) from error
