"""Convex programs over the feasible set, for CVXPY's standard solvers."""

from typing import Any

import cvxpy as cp
import numpy as np

from ...expressions.atoms import ArrayPower, Pointwise
from ...expressions.building import flattened, reshaped, spread
from ...expressions.cvxpy_internals import PartialProblem, SuppFuncAtom, dense_value, indicator, values_kept
from ...expressions.gradient import gradients
from ...expressions.printing import label
from ...expressions.walking import subexpressions
from .feasible_set import Region, is_symmetric_matrix
from .point import Point, flat, joined

# Clarabel's distance from a projection is about the root of its gap, so it is run until it stalls.
_SETTINGS: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-14, "tol_feas": 1e-11, "accept_unknown": True},
    cp.SCS: {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 10_000},
}
_SAME_EXPONENT = 1e-12  # a fraction this near the exponent differs only by rounding
_SEALED = (cp.perspective, SuppFuncAtom, PartialProblem, indicator)  # CVXPY cannot give them new arguments
_LARGE_PSD = 40  # above this order Clarabel's dense blocks cost too much
_FAR = 1e6  # lengths: a bound further off stands for infinity, and only spoils the solvers' accuracy
_REUSED = 200  # entries up to which compiling for parameters pays

_REACH = 100.0  # lengths: tangents alone may leave a program unbounded, so it is kept this near
_CUTS = 40  # rounds of tangents, after which a response may be slightly outside its set
_OUTSIDE = 1e-7  # of a row's terms: a smaller violation earns no further tangent


class Unsolved(Exception):
    """The check cannot be finished. The message says why."""


def _like(variable: cp.Variable, stand_in: cp.Expression) -> cp.Expression:
    """Some atoms insist on a symmetric argument. The region's rows make it so."""
    return cp.symmetric_wrap(stand_in) if variable.ndim == 2 and is_symmetric_matrix(variable) else stand_in


def _rebuilt(node: Any, arguments: list[cp.Expression]) -> Any:
    """CVXPY rounds an exponent to a fraction for its cones, unless it is asked for a power cone."""
    if isinstance(node, cp.Power) and node.approx_error > _SAME_EXPONENT:
        return cp.power(arguments[0], node.p.value, approx=False)
    if isinstance(node, Pointwise) and node.data[0] == "power" and arguments[1].is_constant():
        return _powers(ArrayPower([arguments[0], cp.Constant(dense_value(arguments[1]))], "power"))
    return node.copy(arguments)


def _powers(node: ArrayPower) -> cp.Expression:
    """`fm.power` in CVXPY's own atoms, one for each exponent, if it is convex or concave."""
    if node.is_constant():
        return cp.Constant(dense_value(node))
    if not node.is_dcp():
        return node
    base, exponents = (flattened(spread(argument, node.shape)) for argument in node.args)
    distinct, kinds = np.unique(flat(exponents), return_inverse=True)
    parts = [
        cp.power(base[np.flatnonzero(kinds == kind)], p, approx=p.is_integer())
        for kind, p in enumerate(distinct.tolist())
    ]
    return reshaped(cp.hstack(parts)[np.argsort(np.argsort(kinds, kind="stable"))], node.shape)


class Program:
    """Stand-ins for `variables` in units of their length, and the constraints on them.

    A row that the point violates is loosened to hold there, so that the program is feasible and a small
    violation is not magnified by the conditioning of the constraints. A smooth row that is not DCP is
    replaced by its tangents, at the point and at each solution that violates it.
    """

    def __init__(
        self,
        point: Point,
        region: Region,
        variables: list[cp.Variable],
        length: np.ndarray,
        row_sizes: list[np.ndarray],
    ) -> None:
        self._point, self._region, self._variables = point, region, variables
        self.places = np.concatenate([point.positions(variable) for variable in variables])
        self.length = length[self.places]
        self._units = [cp.Variable(v.shape, nonneg=v.is_nonneg(), nonpos=v.is_nonpos()) for v in variables]
        self._stand_ins = {
            id(v): _like(v, length[point.places[v].start] * unit)
            if v.size
            else cp.Constant(np.zeros(v.shape))
            for v, unit in zip(variables, self._units)
        }
        self.vector = cp.hstack([cp.vec(unit, order="F") for unit in self._units])
        self.constraints: list[cp.Constraint] = []
        self._tied: set[cp.Variable] = set()
        self._curved: list[cp.Expression] = []
        """The rows that tangents stand for."""
        self._cuts: list[cp.Constraint] = []
        self.constraints += [self.copy(cone) for cone in region.cones if point.chosen(cone)]
        for sign, bound, signed in ((-1, region.lower, "is_nonneg"), (1, region.upper, "is_nonpos")):
            # Bounds that cross by rounding are loosened to hold at the point, as rows are.
            limit = np.maximum(sign * bound, sign * point.x)[self.places] / self.length
            implied = np.repeat([getattr(v, signed)() for v in variables], [v.size for v in variables])
            far = limit - sign * point.x[self.places] / self.length > _FAR
            if (kept := np.flatnonzero(~far & ~(implied & (limit == 0)))).size:
                self.constraints.append(sign * self.vector[kept] <= limit[kept])
        for (row, equality, _), size in zip(region.rows, row_sizes):
            if point.chosen(row):
                self._add_row(row, equality, size)
        if self._curved:
            self.constraints.append(cp.abs(self.vector - point.x[self.places] / self.length) <= _REACH)

    def _add_row(self, row: cp.Expression, equality: bool, size: np.ndarray) -> None:
        value = flat(row)
        kept = np.flatnonzero(value != -np.inf)
        if not kept.size:
            return
        size = np.where(size > 0, size, 1.0)
        level = np.where(np.isfinite(value), value if equality else np.maximum(value, 0.0), 0.0)
        scaled = cp.multiply(1 / size, cp.vec(self.copy(row), order="F") - level)
        scaled = scaled if kept.size == value.size else scaled[kept]
        constraint = scaled == 0 if equality else scaled <= 0
        if self._point.model.takes_given and not constraint.is_dcp():
            curved = cp.multiply(1 / size, flattened(self._point.held(row)) - level)
            if (tangent := self._tangent(curved, kept, self._point.x)) is None:
                raise Unsolved(f"{label(row)} has no slope at the point.")
            constraint = tangent == 0 if equality else tangent <= 0
            self._curved += [] if equality else [curved]
        self.constraints.append(constraint)

    def _tangent(self, row: cp.Expression, entries: np.ndarray, x: np.ndarray) -> cp.Expression | None:
        """Of these entries at `x`, which is on show. It is None if they have no finite one."""
        slopes = np.array([joined(gradients(row[k], self._variables)) for k in entries.tolist()])
        offset = flat(row)[entries] - slopes @ x[self.places]
        return (slopes * self.length) @ self.vector + offset if np.isfinite(offset).all() else None

    def _tangents_against(self, x: np.ndarray) -> list[cp.Constraint]:
        if not self._curved:
            return []
        self._point.show(x)
        outside = [(row, np.flatnonzero(flat(row) > _OUTSIDE)) for row in self._curved]
        tangents = [self._tangent(row, entries, x) for row, entries in outside if entries.size]
        self._point.show(self._point.x)
        return [tangent <= 0 for tangent in tangents if tangent is not None]

    def copy(self, item: Any) -> Any:
        """An expression or constraint in terms of the stand-ins, with every other leaf at its value."""
        item = self._point.held(item)
        new: dict[int, Any] = {}
        for node in subexpressions([item], lambda node: not isinstance(node, _SEALED)):
            if isinstance(node, cp.Variable | cp.Parameter):
                new[id(node)] = self._stand_in(node)
            elif isinstance(node, _SEALED):
                untied = [variable for variable in node.variables() if variable not in self._tied]
                self.constraints += [variable == self._stand_in(variable) for variable in untied]
                self._tied.update(untied)
            elif any(id(argument) in new for argument in node.args):
                new[id(node)] = _rebuilt(node, [new.get(id(argument), argument) for argument in node.args])
        return new.get(id(item), item)

    def _stand_in(self, leaf: cp.Expression) -> cp.Expression:
        if id(leaf) not in self._stand_ins:
            self._stand_ins[id(leaf)] = cp.Constant(dense_value(leaf))
        return self._stand_ins[id(leaf)]

    def solve(self, problem: cp.Problem, second_opinion: bool = False) -> np.ndarray | None:
        """The point with the program's variables at its solution, or None if it is unbounded."""
        for _ in range(_CUTS):
            cut = cp.Problem(problem.objective, problem.constraints + self._cuts) if self._cuts else problem
            x = self._solve_once(cut, second_opinion)
            if x is None or not (cuts := self._tangents_against(x)):
                break
            self._cuts += cuts
        return x

    def _solve_once(self, problem: cp.Problem, second_opinion: bool) -> np.ndarray | None:
        once = self.places.size > _REUSED
        outcomes = []
        for solver in self._solvers(problem, once)[second_opinion:]:
            for unit in self._units:  # CVXPY's rule for sum_largest can fail on variables that hold values
                unit.save_value(None)
            try:
                with values_kept(self._tied):
                    problem.solve(solver=solver, ignore_dpp=once, warm_start=False, **_SETTINGS[solver])
            except cp.SolverError:
                outcomes.append(f"{solver} failed")
                continue
            if problem.status == cp.UNBOUNDED and not problem.parameters():
                return None
            if problem.status == cp.OPTIMAL or (
                problem.status == cp.OPTIMAL_INACCURATE and not second_opinion
            ):
                x = self._point.x.copy()
                x[self.places] = self.length * joined(self._units)
                return self._region.clip(x)
            outcomes.append(f"{solver} said {problem.status}")
        raise Unsolved(f"The point could not be checked: {', and '.join(outcomes) or 'no solver applies'}.")

    def projection(self, x: np.ndarray) -> np.ndarray:
        distance = cp.sum_squares(self.vector - x[self.places] / self.length)
        nearest = self.solve(cp.Problem(cp.Minimize(distance), self.constraints))
        assert nearest is not None
        return nearest

    def _solvers(self, problem: cp.Problem, once: bool) -> list[str]:
        matrices = any(variable.size > _LARGE_PSD and variable.ndim >= 2 for variable in self._variables)
        if matrices or any(isinstance(cone, cp.constraints.PSD) for cone in self._region.cones):
            data = problem.get_problem_data(cp.SCS, ignore_dpp=once)[0]
            if max(data["dims"].psd, default=0) > _LARGE_PSD:
                return [cp.SCS]
        return [cp.CLARABEL, cp.SCS]
