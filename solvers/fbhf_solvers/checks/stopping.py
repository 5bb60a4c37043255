"""The test for `optimal`. docs/stopping.md writes out every inequality."""

import math
from typing import NamedTuple

import numpy as np

from ..problem.form import Candidate
from ..problem.options import Options
from ..problem.workspace import Workspace
from ..resolvents import SecondOrderCones
from ..resolvents.resolvent import Resolvent
from ..runtime.arrays import Vector, peak
from ..runtime.jit import kernel
from .curved_terms import CurvedTerms
from .sizes import Sizes

# Terms may cancel by chance, so a size is at least this share of their summed magnitudes.
_CANCELLED_ENTRY, _CANCELLED_ROW, _CANCELLED_OBJECTIVE = 1e-2, 1e-3, 1e-4
# Where all of an entry's terms vanish, its size is this share of the data's.
_FLOOR_WITH_DATA, _FLOOR_WITHOUT_DATA = 1e-3, 1e-1
_FLOORS = np.array([_FLOOR_WITHOUT_DATA, _FLOOR_WITH_DATA])
_NEGLIGIBLE = 1e-6  # of its floor: a larger objective does not vanish, so the floor shrinks
_LEAST_FLOOR = 1e-3  # the most that it shrinks
_UNCANCELLED_SLACK = 100.0  # errors of opposite sign cancel in the gap, but only by this factor
_UNATTAINED_SLACK = 10.0  # times the tolerance, since in conic form 1/x loses its digits near 1e-6
_POOLED_SLACK = 1e3  # times the tolerance, for one of the entries that are judged together
_FAINT = 1e-4  # of the largest entry's size
_ROUNDING = 1e-13  # of the largest term: no test asks for less
_EPSILON = 1e-15  # of an entry's summed magnitudes: a smaller residual counts as zero
_ZERO_OBJECTIVE, _SQUARE_ROUNDING = 1e-14, 1e-16  # what rounding leaves of a cancelled square, and of its gap
_HIDDEN_SLOPE = 1e-4  # of the objective's lightest slope: the most that counts as zero in that way


class Residuals(NamedTuple):
    """Each is relative, so that `tol` bounds it."""

    primal: float
    dual: float
    gap: float
    magnitude: float = math.inf
    """A plain norm of all three. Far from a solution the others stay near 1, and only this shows progress."""

    @property
    def worst(self) -> float:
        return max(self[:3]) if math.isfinite(sum(self[:3])) else math.inf


@kernel
def _floored(
    size: Vector, spread: Vector, scale: Vector, share: float, cap: float, floors: Vector, noise: float
) -> None:
    """`cap` and `noise` are in the equilibrated space. The cap keeps a diverging point from passing."""
    for i in range(size.size):
        cancelled = min(share * spread[i], cap / scale[i])
        size[i] = max(max(size[i], cancelled), max(floors[i], noise / scale[i]))


@kernel
def _worst_ratio(residual: Vector, size: Vector, extra: float) -> float:
    worst = 0.0
    for i in range(size.size):
        ratio = abs(residual[i]) / (size[i] + extra + 1e-300)
        if not ratio <= worst:
            worst = ratio if ratio == ratio else np.inf
    return worst


def _length(v: Vector) -> float:
    return math.sqrt(v.dot(v))


def _floor_shares(own_data: Vector) -> Vector:
    return _FLOORS.take(own_data > 0)


def _alone(size: Vector, scale: Vector) -> Vector:
    """Looser sizes for entries that are judged together, so that a few huge ones cannot hide the rest."""
    decile = np.partition(scale * size, size.size // 10)[size.size // 10]
    return _POOLED_SLACK * np.maximum(size, decile / scale)


def _largest_product(resolvent: Resolvent, y: Vector, miss: Vector) -> float:
    """A cone's head pays for a miss anywhere in its tail, whatever the multiplier of that entry is."""
    if isinstance(resolvent, SecondOrderCones):
        starts = resolvent.starts[:-1]
        return float(np.abs(y[starts]) @ np.sqrt(np.add.reduceat(miss**2, starts)))
    return float(np.abs(y) @ np.abs(miss))


class StoppingTest:
    def __init__(self, work: Workspace, options: Options, start: Vector) -> None:
        self.work, self.sizes = work, Sizes(work, start)
        # With eps_abs, a residual may be tol * size + eps_abs; dividing by tol keeps it a ratio.
        self.tol = options.tol or 1e-16
        self._extra = options.eps_abs / self.tol
        self._penalties = [(r, place) for r, place in work.h.blocks if r.finite]
        self._penalised = None
        if self._penalties:
            self._penalised = work.problem.K.T.magnitudes(work.h.gather(lambda r: float(r.finite))) > 0
        self._offset_size = np.abs(work.offset)
        self._entry_floors = _floor_shares(self.sizes.own_operator) / work.scaling.primal
        self._row_floors = _floor_shares(self.sizes.own_length) / work.scaling.dual
        # However large the other data are, a row's floor is at most its size at unit variables.
        self._row_norms = work.kept("row norms", lambda: work.problem.K.magnitudes(np.ones(work.n), True))

    def __call__(self, candidate: Candidate, unattained: bool = False) -> Residuals:
        """With `unattained`, a slope counts only by what it can still take off the objective."""
        work, x, y = self.work, candidate.x, candidate.y
        x_size = np.abs(x)
        longest = peak(x_size / work.scaling.primal)
        length = self.sizes.length.floor(longest)
        lightest = self.sizes.lightest_slope(max(longest, length))
        residual, own_size, floor, hidden = self._stationarity(candidate, x_size, length, lightest)
        size = work.g.pooled(own_size)
        unit = 0.0
        if unattained:
            unit = _UNATTAINED_SLACK * self.sizes.least_cost
            size = np.maximum(size, unit / np.maximum(x_size, length * work.scaling.primal))
        dual = self._dual_residual(residual, size)
        if work.curved and not work.problem.optimisation:
            # An entry that has faded must not borrow the size of the others in its set or under its penalty.
            scaled = work.scaling.primal * own_size
            faint = scaled < _FAINT * peak(scaled)
            dual = max(dual, _worst_ratio(residual * faint, own_size, self._extra))

        magnitude = _length(work.scaling.primal * residual) / self.sizes.operator.low
        primal, rows, row_size = 0.0, y, y
        if work.m:
            rows, row_size = self._rows(candidate, x_size, length, longest)
            magnitude += _length(work.scaling.dual * (rows - candidate.u)) / self.sizes.length.low
            primal = self._feasibility(rows - candidate.u, row_size)

        gap = 0.0
        if candidate.slack is not None:
            scaling = work.scaling
            x_size = work.g.pooled(np.maximum(x_size, _FLOOR_WITHOUT_DATA * length * scaling.primal))
            y_size = work.h.pooled(np.maximum(np.abs(y), _FLOOR_WITHOUT_DATA * floor * scaling.dual))
            products = np.concatenate([x_size * size, y_size * row_size])
            magnitude += math.sqrt(
                abs(candidate.slack.sum()) / (self.sizes.operator.low * self.sizes.length.low)
            )
            gap = _worst_ratio(candidate.slack, products, self._extra)
        if work.problem.optimisation:
            error, value, least = self._duality_gap(
                candidate, residual, rows, _FLOOR_WITH_DATA * length * floor
            )
            # However heavy one part of the objective is, it must not hide the lightest.
            least = min(least, lightest * max(longest, length))
            gap = max((error + hidden) / (max(value, least, unit) + self._extra), gap)
        elif candidate.blur:
            y_size = np.maximum(np.abs(y), floor * work.scaling.dual)
            terms = float(np.abs(x) @ size) + float(np.abs(candidate.u) @ y_size)
            gap = max(candidate.blur / (terms + 1e-300), gap)
        return Residuals(primal, dual, gap, magnitude)

    def _stationarity(
        self, candidate: Candidate, x_size: Vector, length: float, lightest: float
    ) -> tuple[Vector, Vector, float, float]:
        """F(x) + normal + Kᵀy, the size of each entry's terms, their floor, and the gap that rounding hides."""
        work, sizes, scale = self.work, self.sizes, self.work.scaling.primal
        product = work.matrix.apply(candidate.x)
        normal = candidate.normal
        if work.problem.equations is not None:
            normal = np.where(work.problem.bare, 0.0, normal)
        residual = product + work.offset + normal
        size = np.maximum(np.maximum(np.abs(product), self._offset_size), np.abs(normal))
        spread = work.matrix.magnitudes(x_size)
        if work.m:
            pull = work.problem.K.T.apply(candidate.y)
            residual += pull
            np.maximum(size, np.abs(pull), out=size)
            spread += work.problem.K.T.magnitudes(np.abs(candidate.y))
        curved = CurvedTerms(work, sizes, candidate, length) if work.curved else None
        if curved is not None:
            residual += curved.value
            size = np.maximum(size, curved.size)
        # What is within the rounding of its own sum counts as zero, or a large x would magnify it in the gap.
        rounding, harmless = _EPSILON * spread, _HIDDEN_SLOPE * lightest / scale
        hidden = float(x_size @ np.maximum(rounding - harmless, 0)) / _UNCANCELLED_SLACK**2
        rounding = np.minimum(
            rounding, np.minimum(harmless, 1e-2 * self.tol * sizes.largest_operator / scale)
        )
        residual -= np.minimum(np.maximum(residual, -rounding), rounding)
        largest = peak(scale * np.maximum(size, spread))
        floor = sizes.operator.floor(largest)
        noise = min(_ROUNDING / self.tol * largest, sizes.largest_operator)
        floors = floor * self._entry_floors
        if curved is not None:
            floors, noise = curved.local_floors(floors, noise / scale, size, residual), 0.0
        if work.problem.equations is not None or work.problem.monotone is False:
            floors, noise = self._in_own_units(np.maximum(floors, noise / scale), x_size, size), 0.0
        _floored(size, spread, scale, _CANCELLED_ENTRY, sizes.largest_operator, floors, noise)
        if curved is not None and not work.problem.optimisation:
            # Nothing is known of an entry that has underflowed, so it is as large as its terms.
            lost = curved.underflowed(size)
            residual[lost] = size[lost] = sizes.operator.low / scale[lost]
        return residual, size, floor, hidden

    def _in_own_units(self, floors: Vector, x_size: Vector, size: Vector) -> Vector:
        """A row that may have nothing to do with its entry gets no floor above its size at unit variables."""
        problem = self.work.problem
        own = self.work.matrix.magnitudes(np.maximum(x_size, 1.0), True)
        unmatched = (own > 0) & (problem.bare | (problem.monotone is False))
        if self.work.m:
            unmatched &= problem.K.T.magnitudes(np.ones(self.work.m)) == 0
        return np.where(unmatched, np.minimum(floors, np.maximum(own, size)), floors)

    def _dual_residual(self, residual: Vector, size: Vector) -> float:
        """Entry by entry, except that the entries under a penalty's rows are judged together, as those rows are."""
        if self._penalised is None or not self._penalised.any():
            return _worst_ratio(residual, size, self._extra)
        scale = self.work.scaling.primal * self._penalised
        together = float(np.linalg.norm(scale * residual) / np.linalg.norm(scale * (size + self._extra)))
        size = size.copy()
        size[self._penalised] = _alone(size[self._penalised], scale[self._penalised])
        return max(together, _worst_ratio(residual, size, self._extra))

    def _rows(
        self, candidate: Candidate, x_size: Vector, length: float, longest: float
    ) -> tuple[Vector, Vector]:
        """Kx + b and the size of each row's terms."""
        work, sizes, problem = self.work, self.sizes, self.work.problem
        product = problem.K.apply(candidate.x)
        size = np.maximum(np.abs(product), np.abs(problem.b))
        spread = problem.K.magnitudes(x_size)
        for _, place in self._penalties:
            size[place] = np.maximum(size[place], spread[place])
        noise = min(_ROUNDING / self.tol * longest, sizes.largest_length)
        floors = np.minimum(length * self._row_floors, self._row_norms)
        _floored(size, spread, work.scaling.dual, _CANCELLED_ROW, sizes.largest_row, floors, noise)
        return product + problem.b, work.h.pooled(size)

    def _feasibility(self, residual: Vector, size: Vector) -> float:
        """Constraints are judged row by row. A penalty constrains nothing, and is judged as a whole."""
        worst, size = 0.0, size.copy()
        for _, place in self._penalties:
            scale = self.work.scaling.dual[place]
            whole = np.linalg.norm(scale * (size[place] + self._extra)) + 1e-300
            worst += float(np.linalg.norm(scale * residual[place]) / whole)
            size[place] = _alone(size[place], scale)
        return max(worst, _worst_ratio(residual, size, self._extra))

    def _duality_gap(
        self, candidate: Candidate, residual: Vector, rows: Vector, floor: float
    ) -> tuple[float, float, float]:
        """The gap, the size of the objective, and the floor of that size."""
        work, problem, x = self.work, self.work.problem, candidate.x
        terms = [float(problem.offset @ x), 0.5 * float(x @ problem.psd.apply(x))]
        terms += [term.field.potential(term.argument(x)) for term in problem.terms]
        terms += [resolvent.value(x[place]) for resolvent, place in work.g.blocks if not resolvent.indicator]
        # Errors of opposite sign cancel in x·residual, though moving each entry its own way would gain from both.
        gap = max(abs(float(x @ residual)), float(np.abs(x) @ np.abs(residual)) / _UNCANCELLED_SLACK)
        gap += candidate.blur + (0.0 if candidate.slack is None else float(candidate.slack.sum()))
        for resolvent, place in work.h.blocks:
            u = candidate.u[place]
            shortfall = -float(candidate.y[place] @ (rows[place] - u))
            if not resolvent.indicator:
                terms.append(resolvent.value(u))
                if resolvent.finite:
                    shortfall += resolvent.value(rows[place]) - terms[-1]
            spread = _largest_product(resolvent, candidate.y[place], rows[place] - u) * resolvent.indicator
            gap += max(abs(shortfall), spread / _UNCANCELLED_SLACK)
        magnitude = sum(map(abs, terms))
        # A large constant must not loosen the test, but one that cancels the other terms tightens it.
        size = min(abs(sum(terms) + problem.constant), magnitude)
        floor = max(_CANCELLED_OBJECTIVE * magnitude, floor)
        if size > _NEGLIGIBLE * floor:  # the floor is for an objective that vanishes, and this one does not
            floor *= max(_NEGLIGIBLE * floor / size, _LEAST_FLOOR)
        # A square that was multiplied out has hidden the lighter costs in its data, so only more digits tell.
        square = min(terms[1], problem.constant)
        if _ZERO_OBJECTIVE * magnitude < size < _NEGLIGIBLE * square:
            floor = min(floor, _SQUARE_ROUNDING / self.tol * square)
        return gap, size, floor
