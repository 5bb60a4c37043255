"""The paper's two methods and the classical ones, with no scaling and no acceleration."""

import math

import numpy as np

from ...linear.norms import norm, overestimate
from ...problem.form import Candidate
from ...problem.options import Options
from ...problem.result import Stage
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector
from ...runtime.errors import ModelError
from ..conceptual import Constants, ForwardStep, Iteration, Trial, inner_product_rule, norm_rule
from ..forward import Method2, half_forward, method1
from ..splits.diagonal import DiagonalSplit
from ..splits.operator_parts import inverse_cocoercivity, monotone_norm, monotone_parts
from .scheme import Scheme, Tally

_NEAR_BOUND = 0.9  # the convergence conditions are strict, and β is an estimate
_USUAL_DELTA, _DELTA_SHARE = 0.2, 0.6  # δ when δ̄ is chosen, and its share of 1 − δ̄ afterwards
_UNUSED_SHARE = 1e-3  # that share if there is no A2 for δ to bound
_LEAST_ROOM, _LEAST_DELTA = 1e-8, 1e-12  # keep δ real and positive, so that a bad α reaches the error below
_THETA = 0.7  # gentle, since α seldom grows again
_FIRST_REGROWTH, _REGROWTH_SPACING = 16, 1.5  # steps; restarts must thin out for the method to converge
_REGROWTH = 4.0  # the most that α grows at one


def constants_for(work: Workspace, options: Options) -> Constants:
    """The user's constants, completed, or a `ModelError` if they break the convergence conditions."""
    problem, name, ones = work.problem, options.algorithm, np.ones(work.n)
    smooth = work.kept("plain 1/beta", lambda: inverse_cocoercivity(problem, ones))
    rough = work.kept("plain norm", lambda: monotone_norm(problem, ones) + norm(problem.K))
    has_a2 = bool(monotone_parts(problem) or work.m)
    if name == "fb" and has_a2:
        raise ModelError(
            "algorithm='fb' needs a model whose terms are all cocoercive and whose constraints need no "
            "multipliers. Use 'fbhf' or 'auto'."
        )
    if name == "fbf":
        smooth, rough = 0.0, rough + smooth
    # The least α/β that the user's α can mean, since 1/β is estimated from above.
    load = (options.alpha or 0.0) * smooth / overestimate(work.n)
    delta, delta_bar = options.delta, options.delta_bar
    if name in ("fbhf", "fbf", "fb"):
        if delta is None:
            delta = _NEAR_BOUND * math.sqrt(
                max(1 - (load / 2 if options.alpha else 0.5 * (smooth > 0)), _LEAST_ROOM)
            )
        room = 2 * (1 - delta**2) if has_a2 else 2.0
        allowed, condition = load < room, "alpha < 2*beta" + ("*(1 - delta**2)" if has_a2 else "")
        largest, usual = min(1.0, _NEAR_BOUND * room), delta
    else:
        if delta_bar is None:
            delta_bar = max(load / 4, (1 - (delta or _USUAL_DELTA)) / 2 if smooth else 0.0)
        if delta is None:
            delta = max((1 - delta_bar) * (_DELTA_SHARE if has_a2 else _UNUSED_SHARE), _LEAST_DELTA)
        allowed = load <= 4 * delta_bar and delta + delta_bar < 1 and (delta_bar > 0 or not smooth)
        condition = "alpha <= 4*beta*delta_bar and delta + delta_bar < 1"
        largest, usual = 4 * delta_bar, 1.0
    if not allowed:
        raise ModelError(f"Convergence needs {condition}, and this model has beta = {1 / smooth:.6g}.")
    largest = largest / smooth if smooth else math.inf
    alpha = options.alpha or min(largest, usual / rough if rough else largest if smooth else 1.0)
    theta, relaxation = options.theta or _THETA, options.relaxation or 1.0
    return Constants(alpha, theta, delta, delta_bar or 0.0, relaxation, alpha if options.alpha else largest)


class Plain(Scheme):
    def __init__(self, work: Workspace, log: Tally, z: Vector, inside: Candidate) -> None:
        """Starts at z. The operator is finite at `inside`."""
        super().__init__(work, log)
        name = log.options.algorithm
        split = DiagonalSplit(
            work, np.ones(z.size), np.concatenate([inside.x, inside.y]), merge=name == "fbf"
        )
        forward: ForwardStep = (
            Method2(z) if name == "method2" else method1 if name == "method1" else half_forward
        )
        rule = norm_rule if forward is half_forward else inner_product_rule
        self.iteration = Iteration(split, z, constants_for(work, log.options), rule, forward)
        self._regrow_at = _FIRST_REGROWTH if log.options.alpha is None else math.inf

    @property
    def stage(self) -> Stage:
        return Stage(self.log.options.algorithm, self.log.options.algorithm)

    def unsettled(self, trial: Trial) -> float:
        """How far Method 2's z, which tends to the nearest solution, still is from z̄, which may be any."""
        forward, z = self.iteration.forward, self.iteration.previous
        if not isinstance(forward, Method2) or not trial.distance:
            return 0.0
        points = (z, forward.anchor, self.iteration.split.z_bar)
        return math.sqrt(trial.distance / max(float(point @ point) for point in points))

    def propose(self, trial: Trial) -> None:
        if self.count >= self._regrow_at:
            self._regrow_at *= _REGROWTH_SPACING
            self.iteration.adapt(_REGROWTH)
