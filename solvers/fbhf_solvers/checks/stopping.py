"""The test for `optimal`. It sees the problem and the point, and nothing else. docs/stopping.md explains it."""

import math
from typing import NamedTuple

import numpy as np

from ..problem.form import Candidate
from ..problem.options import Options
from ..problem.workspace import Workspace
from ..runtime.arrays import Indices, Mask, Vector, peak
from ..runtime.jit import kernel
from .conditions import Conditions
from .curved_terms import VANISHED
from .floors import FLOOR, Floors
from .gap import relative_gap
from .model_terms import ModelTerms

_SETTLED = 1e-2  # times the tolerance: no method aims below so small a ratio
_ROUGH, _FAR_GAP = (
    0.1,
    30.0,
)  # a point with a larger residual, or a gap of more tolerances, is not worth a floor
_REFINEMENTS = 3  # each follows a small unknown through one more condition
_ALONE = 3e3  # times the tolerance, for one of the entries that count by their mean
_UNATTAINED_SLACK = 10.0  # times the tolerance, since in conic form 1/x loses its digits near 1e-6


class Residuals(NamedTuple):
    """Each is relative, so that `tol` bounds it."""

    primal: float
    dual: float
    gap: float

    @property
    def worst(self) -> float:
        return max(self) if math.isfinite(sum(self)) else math.inf


@kernel
def _worst_ratio(
    residual: Vector,
    size: Vector,
    absolute: float,
    penalised: Mask,
    labels: Indices,
    blocks: int,
) -> float:
    """A penalty constrains nothing, so the conditions under one count by their mean in each block."""
    worst, totals, counts = 0.0, np.zeros(blocks), np.zeros(blocks)
    for i in range(size.size):
        ratio = abs(residual[i]) / (size[i] + absolute)
        if not ratio >= 0:
            return np.inf
        if penalised[i]:
            totals[labels[i]] += ratio
            counts[labels[i]] += 1
        worst = max(worst, ratio / _ALONE if penalised[i] else ratio)
    for block in range(blocks):
        worst = max(worst, totals[block] / max(counts[block], 1.0))
    return worst


class StoppingTest:
    def __init__(self, work: Workspace, options: Options) -> None:
        self.work, self._terms = work, ModelTerms(work)
        self.tol = options.tol or 1e-16
        self.absolute = options.eps_abs / self.tol + 1e-300
        """A residual may be tol * size + eps_abs, so this is added to each size."""

    def conditions(self, candidate: Candidate) -> Conditions:
        return Conditions(self._terms, candidate, self.tol)

    def __call__(self, conditions: Conditions, unattained: bool = False, bar: float = 0.0) -> Residuals:
        """The residuals, which are only estimates if they exceed both `bar` and the tolerance.

        With `unattained`, a slope counts only by what it can still take off the objective.
        """
        work, bar = self.work, max(self.tol, bar)
        gain, least = self._unattained(conditions) if unattained else (np.zeros(conditions.blocks.count), 0.0)
        gap = relative_gap(conditions, gain + self.absolute) if work.problem.optimisation else 0.0
        fades = conditions.curved is not None and not work.problem.optimisation
        exact = conditions.candidate.slack is None and not (fades and conditions.net.min() < VANISHED)

        # Sizes only grow from here on, so each further step is taken only if it could change the result.
        settled = max(gap, _SETTLED * self.tol)
        if exact and (found := self._residuals(conditions, conditions.net, gap)).worst <= settled:
            return found
        size = np.maximum(conditions.size, least)
        anchored = self._residuals(conditions, np.where(conditions.anchored, size, np.inf), gap)
        if anchored.worst > max(_ROUGH, bar) or (gap > _FAR_GAP * bar and conditions.curved is None):
            return anchored
        if exact and (found := self._residuals(conditions, size, gap)).worst <= max(anchored.worst, settled):
            return found

        floors = Floors(conditions, self.tol)
        for refinements in range(_REFINEMENTS, -1, -1):
            size = np.maximum(floors.size, least)
            found = self._residuals(conditions, size, max(gap, self._slack(conditions, size, floors.natural)))
            if found.worst > bar:
                return found
            if not (refinements and floors.refine()):
                break
        return found._replace(dual=1.0) if fades and floors.faded().any() else found

    def _unattained(self, conditions: Conditions) -> tuple[Vector, Vector]:
        """What each block's objective may still gain, and the sizes that this gives to its slopes."""
        blocks, lightest = conditions.blocks, self._terms.lightest_cost(np.minimum(conditions.length, 1))
        gain = _UNATTAINED_SLACK * np.minimum(np.minimum(lightest, self._terms.usual_cost), 1)
        slopes = blocks.each(gain) / np.maximum(conditions.unknowns, blocks.each(conditions.length))
        slopes[self.work.n :] = 0.0
        return gain, slopes

    def _residuals(self, conditions: Conditions, size: Vector, gap: float) -> Residuals:
        blocks, penalised, residual = conditions.blocks, self._terms.penalised, conditions.residual
        primal, dual = (
            _worst_ratio(
                residual[at], size[at], self.absolute, penalised[at], blocks.labels[at], blocks.count
            )
            for at in (slice(self.work.n, None), slice(self.work.n))
        )
        if (blur := conditions.candidate.blur) is not None and not self.work.problem.optimisation:
            # What rounding could hide in a subgradient must be small beside the unknowns times their terms.
            products = blocks.total(
                np.fmax(conditions.unknowns * np.where(size > 0, size, self._terms.weights), 0)
            )
            gap = max(gap, peak(blocks.total(blur) / (np.where(products > 0, products, 1.0) + self.absolute)))
        return Residuals(primal, dual, gap)

    def _slack(self, conditions: Conditions, size: Vector, natural: Vector) -> float:
        """At a smoothed point, either the distance from a bound or its multiplier must be negligible.

        Beside a cone, and where the gap bounds the error, it is enough that their product is.
        """
        point, n = conditions.candidate, self.work.n
        if point.slack is None:
            return 0.0
        unknowns = conditions.shared(np.maximum(conditions.unknowns, FLOOR * natural))
        product = point.slack / (unknowns * size + self.absolute)
        if self.work.problem.optimisation:
            return peak(product)
        price = np.abs(np.concatenate([point.normal / size[:n], point.y / unknowns[n:]]))
        alone = self._terms.boxed & (product > 0)
        worst = peak(np.where(alone, np.minimum(price, product / price), product))
        if conditions.curved is None or worst > self.tol:
            return worst
        # A curved term may be flat here and steep at the bound, so the entries are really moved there.
        resting = (alone & (price > self.tol))[:n]
        moved = np.where(resting, np.where(point.normal > 0, *self.work.g.bounds[::-1]), point.x)
        change = np.nan_to_num(conditions.curved.at(moved)[0] - conditions.curved.value)
        absorbed = resting & (np.sign(point.normal - change) == np.sign(point.normal))
        return max(worst, peak(np.where(absorbed, 0.0, change) / (size[:n] + self.absolute)))
