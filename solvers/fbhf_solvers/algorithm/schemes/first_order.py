"""Method 1 in an equilibrated metric, with restarts that move the weight between primal and dual steps."""

import math

import numpy as np

from ...linear.norms import norm
from ...problem.form import Candidate
from ...problem.scaling import Scaling, balance_sums
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector
from ..accelerators.anderson import Anderson
from ..accelerators.choice import Choice
from ..accelerators.restarts import Rounds, pull_to_anchor
from ..conceptual import Constants, Iteration, Trial, inner_product_rule
from ..forward import method1
from ..splits import triangular
from ..splits.diagonal import DiagonalSplit
from ..splits.operator_parts import inverse_cocoercivity, monotone_norm
from .scheme import Scheme, Tally

_WEIGHT_RANGE = 1e8  # around the first weight; beyond it, one side's steps are lost in rounding
_EXTRAPOLATION_SECONDS, _EXTRAPOLATION_SECONDS_EACH = 25e-6, 12e-9  # for a call, and for each entry
_MOST_SLOWDOWN, _UNNOTICED_SECONDS = 1.5, 1e-4  # what extrapolation may make of a triangular step
_THETA = 0.6  # a failed trial costs a whole step, so α falls well
_MARGINS = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5])  # the values of δ̄ that are compared
_LEAST_LOAD = 1e-8  # keeps the steps of a constant operator finite
_NEAR_BOUND, _REFLECTION = 0.999, 1.999  # the bounds on the steps and on γ are strict
_MARGIN_WITH_A2, _MARGIN_ALONE = 0.3, 0.45  # δ̄, which must leave room for δ if there is an A2
_DELTA_SHARE = 0.6  # of 1 − δ̄; the rest keeps the cuts deep
_RELAXATION = 1.9  # with an A2, whose cuts are shallow
_ADAPT_EVERY, _ADAPT_FACTOR = 5, 2.0  # α grows seldom, since Anderson's memory is lost each time


class _Metric:
    """Scales for the steps, and the sizes of the operator's parts under them."""

    def __init__(self, work: Workspace, scaling: Scaling) -> None:
        problem = work.problem
        primal, dual = (
            balance_sums(scaling, problem.K, work.g, work.h) if work.m else (scaling.primal, scaling.dual)
        )
        self.steps = np.concatenate([primal, dual]) ** 2
        self.smooth = inverse_cocoercivity(problem, primal)
        self.rough = monotone_norm(problem, primal)
        self.coupling = min(1.0 if problem.K.explicit else math.inf, norm(problem.K, dual, primal))


def extrapolation_seconds(size: int) -> float:
    return _EXTRAPOLATION_SECONDS + _EXTRAPOLATION_SECONDS_EACH * size


def rebalanced(weight: float, first: float, primal_move: float, dual_move: float) -> float:
    """Moves the weight between primal and dual steps halfway, in logarithms, to the ratio of the distances moved."""
    if not (0 < primal_move < math.inf and 0 < dual_move < math.inf):
        return weight
    return min(max(math.sqrt(weight * dual_move / primal_move), first / _WEIGHT_RANGE), first * _WEIGHT_RANGE)


class FirstOrder(Scheme):
    """Steps are extrapolated (Anderson) or anchored (Halpern), whichever last made faster progress.

    Extrapolation wins on nearly symmetric operators and stagnates on rotations. `extrapolate` fixes the choice.
    """

    def __init__(
        self, work: Workspace, log: Tally, start: Candidate, weight: float, extrapolate: bool | None = None
    ) -> None:
        """`weight` is the operator's size over the unknowns'."""
        super().__init__(work, log)
        options, self._metric = log.options, self._metric_at(start.x)
        self._dual_side = np.arange(work.n + work.m) >= work.n
        self._triangular = triangular.applies(work) and not (options.alpha or options.delta_bar)
        if self._triangular and not work.m:
            self._dual_side = triangular.maximising_side(work.problem)
        self._two_sided = bool(self._dual_side.any())
        self._first_weight = weight if work.m else 1.0
        self._weight = work.kept("weight", lambda: self._first_weight)
        z, steps = np.concatenate([start.x, start.y]), self._metric.steps
        self._split = (
            triangular.TriangularSplit(work, steps) if self._triangular else DiagonalSplit(work, steps, z)
        )
        constants = Constants(1.0, options.theta or _THETA)
        self.iteration = Iteration(self._split, z, constants, inner_product_rule, method1)
        plain = self._split.seconds
        self._seconds = {
            False: plain,
            True: plain + extrapolation_seconds(z.size),
        }
        # On long vectors with a cheap operator, extrapolation would cost more than the step.
        too_costly = self._triangular and self._seconds[True] > max(
            _MOST_SLOWDOWN * plain, _UNNOTICED_SECONDS
        )
        self._choice = Choice(not too_costly if extrapolate is None else extrapolate, self._seconds)
        self._may_switch = extrapolate is None and not too_costly
        self._rounds, self._anchor = Rounds(), z.copy()
        self._anderson: Anderson | None = None
        self._set_steps()
        self._set_accelerator()

    def _metric_at(self, x: Vector) -> _Metric:
        return self.work.kept("metric", lambda: _Metric(self.work, self.work.scaling))

    def _set_accelerator(self) -> None:
        self._anderson = Anderson(1 / self._split.steps) if self._choice.current else None
        self._split.seconds = self._seconds[self._choice.current]

    def _set_steps(self) -> None:
        metric, weight, options, constants = (
            self._metric,
            self._weight,
            self.log.options,
            self.iteration.constants,
        )
        steps = metric.steps * np.where(self._dual_side, weight, 1 / weight)
        smooth, rough, coupling = metric.smooth / weight, metric.rough / weight, metric.coupling
        if self._triangular:
            if not self.work.m:
                smooth, rough, coupling = metric.smooth * max(weight, 1 / weight), 0.0, metric.rough
            # P exceeds A1's curvature over 4δ̄ if η²‖K‖² + η (‖linear‖ + 1/4βδ̄) < 1. Take the best δ̄.
            loads = rough + smooth / (4 * _MARGINS)
            lengths = 2 / np.maximum(loads + np.sqrt(loads**2 + 4 * coupling**2), _LEAST_LOAD)
            best = int(np.argmax(lengths * (1 - _MARGINS)))
            constants.delta_bar, constants.relaxation = (
                float(_MARGINS[best]),
                options.relaxation or _REFLECTION,
            )
            constants.delta = 0.0
            steps *= _NEAR_BOUND * lengths[best]
        else:
            self._set_line_search(smooth, rough + coupling)
        self._split.set_steps(steps)

    def _set_line_search(self, smooth: float, rough: float) -> None:
        options, constants = self.log.options, self.iteration.constants
        assert isinstance(self._split, DiagonalSplit)
        share = (_MARGIN_WITH_A2 if self._split.has_a2 else _MARGIN_ALONE) if smooth else 0.0
        constants.delta_bar = options.delta_bar or min(share, (1 - (options.delta or 0.0)) / 2)
        constants.delta = options.delta or _DELTA_SHARE * (1 - constants.delta_bar)
        constants.relaxation = options.relaxation or (_RELAXATION if self._split.has_a2 else 1 / (1 - share))
        constants.largest_alpha = 4 * constants.delta_bar / smooth if smooth else math.inf
        self.iteration.alpha = min(
            constants.largest_alpha, 2 / rough if rough else math.inf if smooth else 1.0
        )

    def propose(self, trial: Trial) -> None:
        iteration, rounds = self.iteration, self._rounds
        residual = math.sqrt(trial.normal)
        switched = self._may_switch and self._choice.switches(residual)
        if rounds.ends(residual) or switched:
            rounds.length = 0
            self._restart(switched)
        elif self._anderson is None:
            pull_to_anchor(iteration.z, self._anchor, 1 / (rounds.length + 1))
        else:
            accepted = self._anderson.accepted
            self._anderson.propose(iteration.previous, iteration.z)
            self.log.counts["anderson"] += self._anderson.accepted - accepted
        if self.work.nonlinear and not self._triangular:
            # Every solution is inside the bounds, so this moves away from none, and the operator may need it.
            x = iteration.z[: self.work.n]
            np.clip(x, *self.work.g.bounds, out=x)
            if self.count % _ADAPT_EVERY == 0:
                self._adapt_step()

    def _adapt_step(self) -> None:
        alpha = self.iteration.alpha
        self.iteration.adapt(_ADAPT_FACTOR)
        if self._anderson is not None and self.iteration.alpha != alpha:
            self._anderson.forget()

    def _restart(self, switched: bool) -> None:
        iteration = self.iteration
        self.log.counts["restarts"] += 1
        if self._triangular:
            iteration.z[:] = self._split.z_bar
        if self._two_sided:
            moved = (iteration.z - self._anchor) ** 2 / self._metric.steps
            primal, dual = (math.sqrt(moved @ side) for side in (~self._dual_side, self._dual_side))
            self._weight = rebalanced(self._weight, self._first_weight, primal, dual)
            self.work.keep("weight", self._weight)
            self._set_steps()
        elif not self.work.matrix.explicit:
            self._adapt_step()
        self._anchor[:] = iteration.z
        if self._two_sided or switched:
            self._set_accelerator()
        elif self._anderson is not None:
            self._anderson.propose(iteration.previous, iteration.z)


class Rescaled(FirstOrder):
    """Makes its metric at its own start, where a nonlinear operator may be nothing like it was at the user's."""

    def _metric_at(self, x: Vector) -> _Metric:
        return _Metric(self.work, self.work.scaling_at(x))
