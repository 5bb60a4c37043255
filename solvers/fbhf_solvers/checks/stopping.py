"""The test for `optimal`. It sees the problem and the point, and nothing else. docs/stopping.md explains it."""

import math
from typing import NamedTuple

import numpy as np

from ..problem.form import Candidate
from ..problem.options import Options
from ..problem.workspace import Workspace
from ..runtime.arrays import Vector, peak
from .conditions import Conditions, Terms
from .floors import NEGLIGIBLE, Floors
from .gap import lightest_part, relative_gap

_SETTLED = 1e-3  # times the tolerance: so small a ratio needs no floor
_NEAR = 1e3  # times the tolerance, or times 1e-6: only a point that comes so near has its floors refined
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


class StoppingTest:
    def __init__(self, work: Workspace, options: Options) -> None:
        self.work, self._terms = work, Terms(work)
        # With eps_abs, a residual may be tol * size + eps_abs; dividing by tol keeps it a ratio.
        self.tol = options.tol or 1e-16
        self.absolute = options.eps_abs / self.tol + 1e-300

    def conditions(self, candidate: Candidate) -> Conditions:
        return Conditions(self.work, self._terms, candidate, self.tol)

    def __call__(self, conditions: Conditions, unattained: bool = False) -> Residuals:
        """With `unattained`, a slope counts only by what it can still take off the objective."""
        work, blocks, least, gain = self.work, conditions.blocks, 0.0, 0.0
        if unattained:
            gain = _UNATTAINED_SLACK * np.minimum(lightest_part(conditions, np.minimum(conditions.length, 1)), 1)
            least = blocks.each(gain) / np.maximum(conditions.unknowns, blocks.each(conditions.length))
            least[work.n :] = 0.0
        gap = relative_gap(conditions, gain + self.absolute) if work.problem.optimisation else 0.0
        size = np.maximum(conditions.size, least)
        ratios = self._ratios(conditions, size)
        floored, smoothed = conditions.shared(conditions.constants) == 0, conditions.candidate.slack is not None
        fades = conditions.curved is not None and not work.problem.optimisation
        bar = max(peak(ratios * ~floored), _SETTLED * self.tol)
        if not (smoothed or peak(ratios * floored) > bar or (fades and not conditions.size.all())):
            return self._summary(conditions, ratios, max(gap, self._blur(conditions, conditions.size)))

        floors = Floors(conditions, self.tol)
        for refinements in range(_REFINEMENTS, -1, -1):
            size = np.maximum(floors.size, least)
            slack = self._slack(conditions, size, floors.natural) if smoothed else 0.0
            found = self._summary(conditions, self._ratios(conditions, size), max(gap, slack))
            if found.worst > _NEAR * max(self.tol, 1e-6):
                return found
            if not (refinements and floors.refine()):
                break
        slack = self._slack(conditions, size, floors.natural) if smoothed else 0.0
        dual = 1.0 if fades and floors.faded().any() else found.dual
        return Residuals(found.primal, dual, max(gap, slack, self._blur(conditions, size)))

    def _ratios(self, conditions: Conditions, size: Vector) -> Vector:
        ratios = np.abs(conditions.residual) / (size + self.absolute)
        return np.where(ratios >= 0, ratios, np.inf)

    def _summary(self, conditions: Conditions, ratios: Vector, gap: float) -> Residuals:
        """A penalty constrains nothing, so its rows count by their mean in each block, and so do their entries."""
        n, blocks = self.work.n, conditions.blocks
        for together in self._terms.penalised:
            mean = blocks.total(np.where(together, ratios, 0.0)) / blocks.total(1.0 * together)
            ratios = np.where(together, np.maximum(blocks.each(mean), ratios / _ALONE), ratios)
        return Residuals(peak(ratios[n:]), peak(ratios[:n]), gap)

    def _slack(self, conditions: Conditions, size: Vector, natural: Vector) -> float:
        """At a smoothed point, each multiplier times its distance from the bound, over their natural sizes."""
        sizes = conditions.shared(np.maximum(conditions.unknowns, NEGLIGIBLE * natural)) * size
        return peak(conditions.candidate.slack / (sizes + self.absolute))

    def _blur(self, conditions: Conditions, size: Vector) -> float:
        """What rounding could hide in the subgradients, over the products of unknowns and terms."""
        if conditions.candidate.blur is None or self.work.problem.optimisation:
            return 0.0
        blocks, weights = conditions.blocks, np.concatenate([np.zeros(self.work.n), self.work.h.slopes])
        products = blocks.total(np.maximum(conditions.unknowns, weights) * size)
        return peak(blocks.total(conditions.candidate.blur) / (products + self.absolute))
