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
from .atom_slopes import no_slope
from .drift import Drift
from .graph import PARAMETERS, POINT, Sweep, Vertex, add_to
from .kinks import TIE, Kinks, OneSided
from .outputs import Outputs
from .rough_atoms import ROUNDED, on_kinks, without_slope
from .solution import Solution
from .trees import Leaves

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
        self._own = np.zeros(work.n + work.m, dtype=bool)
        self._own[snapshot.layout.indices(self._variables)] = True
        with self._computing():
            if (jacobian := work.jacobian(snapshot.x)) is None:
                term = next(term for term in work.nonlinear if not term.field.differentiable)
                raise ModelError(
                    f"{term.label} has no derivative, so the solution has no sensitivity. "
                    "If it holds an fm.operator, give that a jacobian."
                )
            z = np.concatenate([snapshot.x, snapshot.y])
            metric = Metric(work, jacobian, z)
            lean = TIE * metric.terms[work.n :] * snapshot.leaning
            first = Linearisation(work, metric, Point(work, metric, z), jacobian, lean)
            self._kinks = Kinks(first.polished(), snapshot.leaning)
            self._here = here = self._kinks.here
            self._drift = Drift(snapshot, here.point, metric.steps)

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
                    change, carried = self._drift.forward(changes)
                    columns.append(outputs.forward(vertex, self._here.solve(change) + carried, changes))
                result = np.stack(columns, axis=-1) if columns else np.zeros(0)
            else:
                result = np.array(
                    [dense(self._gradients(outputs, {vertex: u}, wanted)[0][parameter]) for u in units(shape)]
                )
            self._warn_of_both_sides(self._here.undetermined, outputs, [vertex], wanted)
        return result.reshape(shape + parameter.shape)

    def forward(self, changes: Mapping[cp.Parameter, Any]) -> dict[cp.Variable, np.ndarray]:
        """Each variable's rate of change as the parameters move in this direction.

        At a kink of a polyhedral model it is the one-sided derivative.
        """
        self._check(as_mapping(changes, "forward", "{tax: 1.0}"))
        directions = {parameter: as_direction(parameter, change) for parameter, change in changes.items()}
        with self._computing():
            dz, ambiguous, lost = self._one_sided(directions)
            self._check_atoms(self._drift, dz, directions, None)
            everything = np.ones(dz.size, dtype=bool)
            if ambiguous[self._own].any():
                self._warn(_NOT_UNIQUE, everything)
            elif lost.any():
                self._warn(_KINK + _LEAST_SQUARES, everything)
            else:
                curved = self._has_two_slopes(directions, everything, curved_only=True)
                self._warn(f"{_KINK} The result is one-sided." if curved else None, everything)
        return {variable: self._snapshot.layout.unpack(variable, dz) for variable in self._variables}

    def backward(self, weights: Mapping[Any, Any]) -> dict[cp.Parameter, Any]:
        """Each parameter's gradient of the sum of `weights[x] * x`. Keys may be expressions and constraints too."""
        return self.gradients(weights, None)

    def gradients(
        self, weights: Mapping[Any, Any], parameters: list[cp.Parameter] | None
    ) -> dict[cp.Parameter, Any]:
        """`backward`, for these parameters alone. None stands for all that are in the problem or the outputs."""
        with self._computing():
            outputs, seeds = Outputs(self._solution, self._here.point), dict[Vertex, Any]()
            for output, given in as_mapping(weights, "backward", "{x: weights}").items():
                vertex = outputs.vertex(output)
                add_to(seeds, vertex, as_array(given, vertex.value.shape, f"The weights on {label(output)}"))
            if parameters is None:
                parameters = list({**self._snapshot.parameters, **outputs.leaves})
            self._check(parameters, outputs.leaves)
            found, loose = self._gradients(outputs, seeds, parameters)
            self._warn_of_both_sides(loose, outputs, seeds, parameters)
        return found

    def _gradients(
        self, outputs: Outputs, seeds: dict[Vertex, Any], parameters: list[cp.Parameter]
    ) -> tuple[dict[cp.Parameter, Any], Vector]:
        """Also the unknowns that are not unique."""
        direct = outputs.pulled(seeds)
        on_z = outputs.on_unknowns(direct)
        on_change, loose = self._here.solve_transposed(on_z)
        parts = (
            self._drift.leaves.weights(self._drift.pulled(on_change, on_z)),
            outputs.leaves.weights(direct),
        )
        return {p: as_gradient(p, [part[p] for part in parts if p in part]) for p in parameters}, loose

    def _one_sided(self, directions: dict[cp.Parameter, Any], factor: Any = 1.0) -> OneSided:
        def change_at(point: Point) -> Vector:
            here = self._here
            drift = self._drift if point is here.point else Drift(self._snapshot, point, here.metric.steps)
            return factor * drift.forward(directions)[0]

        return self._kinks.one_sided(change_at, self._own)

    def _has_two_slopes(
        self, directions: dict[cp.Parameter, Any], within: np.ndarray, curved_only: bool = False
    ) -> bool:
        """Whether the user's variables in these blocks move at different rates along the direction and against it."""
        if self._kinks.smooth:
            return False
        change = within * self._drift.forward(directions)[0]
        dz = self._here.solve(change)
        bent = self._kinks.bent(dz, change)
        if not bent.any() or (curved_only and self._kinks.are_polyhedral(bent)):
            return False
        if (self._own | ~within)[: self._work.n].all():
            return True
        # The kink may be that of an auxiliary variable alone.
        sides = (sign * self._one_sided(directions, sign * within).dz for sign in (1, -1))
        allowed = _SAME_RATE * self._kinks.speed(dz, change) * self._here.metric.sizes
        return any((np.abs(side - dz) > allowed)[self._own].any() for side in sides)

    def _warn_of_both_sides(
        self, loose: Vector, outputs: Outputs, vertices: Collection[Vertex], parameters: list[cp.Parameter]
    ) -> None:
        """Of what affects these outputs, whatever their weights, in any direction of these parameters."""
        here, drift, n, generator = self._here, self._drift, self._work.n, np.random.default_rng(0)
        weights = outputs.pulled(
            {vertex: generator.uniform(1.0, 2.0, vertex.value.shape) for vertex in vertices}
        )
        reached = outputs.on_unknowns(weights)
        within, message = here.metric.worst(reached) > 0, None
        rough = drift.graph.rough or outputs.graph.rough
        directions = (
            self._random_direction(outputs.leaves, parameters) if rough or not self._kinks.smooth else {}
        )
        if rough:
            change, carried = drift.forward(directions)
            dz, probe = here.solve(change) + carried, within * generator.uniform(1.0, 2.0, within.size)
            self._check_atoms(drift, dz, directions, drift.pulled(probe, reached, POINT | PARAMETERS))
            self._check_atoms(outputs, dz, directions, weights)
        if loose[self._own & within].any():
            message = _NOT_UNIQUE
        elif reached[n:].any() and (reached * here.undetermined)[n:].any():
            message = _MULTIPLIERS
        elif self._has_two_slopes(directions, within):
            message = _KINK + _LEAST_SQUARES
        self._warn(message, within)

    @staticmethod
    def _random_direction(
        leaves: Leaves, parameters: Collection[cp.Parameter], at_zero: float = 1.0
    ) -> dict[cp.Parameter, Any]:
        generator = np.random.default_rng(0)
        return {p: random_direction(p, leaves.value(p), generator, at_zero) for p in parameters}

    def _check_atoms(
        self, part: Drift | Outputs, dz: Vector, directions: dict[cp.Parameter, Any], weights: Sweep | None
    ) -> None:
        """Refuses a move through an atom that has no slope, and warns of one through an atom's kink."""
        if not (steps := part.graph.rough):
            return
        tangents = part.pushed(dz, directions)
        # In the conditions, an infinite slope in x is no obstacle: it only holds x still.
        driven = tangents if isinstance(part, Outputs) else part.pushed(0 * dz, directions)
        if (atom := next(without_slope(steps, driven, weights), None)) is not None:
            raise no_slope(label(atom))
        rounding = {
            p: ROUNDED * move for p, move in self._random_direction(part.leaves, part.leaves, 0.0).items()
        }
        errors = part.pushed(self._kinks.errors[0], rounding)
        if (atom := next(on_kinks(steps, errors, tangents, weights), None)) is not None:
            warn(f"The solution may not be differentiable here: {label(atom)} is on its kink.")

    def _warn(self, message: str | None, within: np.ndarray) -> None:
        """`within` marks the blocks that the result depends on."""
        if message is not None:
            warn(message)
        elif self._kinks.folded[within].any():
            warn("The solution may not be differentiable here: its slope changes within its own error.")
        if (self._here.point.residual[within] > _POLISHED).any():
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
