"""The conceptual algorithm for 0 ∈ A1 z + A2 z + B z, in a metric P. The loop exists only here.

    z̄ = (P/α + B)⁻¹ (Pz/α − A1 z − A2 z),  d = z − z̄,  w = Pd/α − (A2 z − A2 z̄)
    T = {u : <w, u − z̄> <= (δ̄/α) ‖d‖²} holds every solution, if α <= 4βδ̄

A `Split` fixes A1, A2, B and P. The step rule and the forward step choose the method.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..problem.form import Candidate
from ..runtime.arrays import Vector
from ..runtime.cores import LONG_VECTOR, entrywise
from ..runtime.errors import NumericalError
from ..runtime.jit import kernel

_SMALLEST_STEP = 1e-280  # near underflow
_RETREATS = 60  # halvings that take any step down to rounding
_LONGEST_TURN = 2.0  # of α times A2's Lipschitz constant; longer steps only circle a solution


@kernel
def _move(z: Vector, length: float, direction: Vector, out: Vector) -> None:
    for i in range(z.size):
        out[i] = z[i] - length * direction[i]


_move_long = entrywise(_move)


class Trial(NamedTuple):
    """What one backward step measures. Norms of d are in P; norms of w and of A2's change are in P⁻¹."""

    distance: float
    """‖d‖²"""
    curvature: float
    """<A2 z − A2 z̄, d>"""
    change: float
    """‖A2 z − A2 z̄‖²"""
    normal: float
    """‖w‖²"""


class Split(ABC):
    name: str
    z_bar: Vector
    direction: Vector
    """P⁻¹w"""
    steps: Vector
    """The inverse of P's diagonal."""
    seconds: float
    """An estimate of one iteration's cost."""

    def evaluate(self, z: Vector) -> bool:
        """Find A1 z and A2 z, and say whether they are finite."""
        return True

    @abstractmethod
    def backward(self, z: Vector, alpha: float) -> Trial:
        """Set `z_bar` and `direction`."""

    def move(self, z: Vector, length: float, out: Vector) -> None:
        """out = z − length P⁻¹w, for the z of the last backward step."""
        (_move if z.size < LONG_VECTOR else _move_long)(z, length, self.direction, out)

    @abstractmethod
    def candidate(self) -> Candidate:
        """The last z̄ in the problem's own terms, in fresh arrays."""

    def enter(self, candidate: Candidate) -> Vector:
        """The iterate that stands for `candidate`."""
        return np.concatenate([candidate.x, candidate.y])


class InexactSplit(Split):
    """A split whose resolvent takes several Newton steps, between which a caller may stop."""

    @abstractmethod
    def approach(self, z: Vector, alpha: float) -> Generator[Candidate | None, None, Trial]:
        """Does what `backward` does, and yields after each Newton step: its point, if that is worth a test."""

    def backward(self, z: Vector, alpha: float) -> Trial:
        steps = self.approach(z, alpha)
        try:
            while True:
                next(steps)
        except StopIteration as end:
            return end.value


StepRule = Callable[[Trial, float, float], bool]
ForwardStep = Callable[["Iteration", Trial], None]


def inner_product_rule(trial: Trial, alpha: float, delta: float) -> bool:
    """α <A2 z − A2 z̄, d> <= δ ‖d‖², for Methods 1 and 2."""
    return alpha * trial.curvature <= delta * trial.distance


def norm_rule(trial: Trial, alpha: float, delta: float) -> bool:
    """α ‖A2 z − A2 z̄‖ <= δ ‖d‖. FBHF and FBF need it; under the other rule they diverge on a rotation."""
    return alpha * math.sqrt(trial.change) <= delta * math.sqrt(trial.distance)


@dataclass
class Constants:
    alpha: float
    theta: float = 0.5
    delta: float = 0.5
    delta_bar: float = 0.0
    relaxation: float = 1.0
    largest_alpha: float = math.inf
    """α may grow again up to here."""


class Iteration:
    """After `step`, `z` is z^{k+1} and `previous` is z^k."""

    def __init__(
        self, split: Split, z: Vector, constants: Constants, rule: StepRule, forward: ForwardStep
    ) -> None:
        self.split, self.constants, self.rule, self.forward = split, constants, rule, forward
        self.z, self.previous = z, z.copy()
        self.alpha = constants.alpha
        self.trial = Trial(math.inf, 0.0, 0.0, math.inf)
        self.backtracks = 0
        self._steepest = 0.0

    def step(self) -> Trial:
        trial = self.backward_step()
        self._forward_step(trial)
        return trial

    def inexact_step(self) -> Iterator[Candidate | None]:
        """The same step for an `InexactSplit`, which yields after each of its Newton steps."""
        assert isinstance(self.split, InexactSplit)
        while not self._passes(trial := (yield from self.split.approach(self.z, self.alpha))):
            self._backtrack()
        self._forward_step(trial)

    def backward_step(self) -> Trial:
        """Finds z̄, by backtracking on α."""
        if not self.split.evaluate(self.z):
            self._retreat()
        while not self._passes(trial := self.split.backward(self.z, self.alpha)):
            self._backtrack()
        if trial.change > self._steepest * trial.distance and trial.distance:
            self._steepest = trial.change / trial.distance
        return trial

    def _passes(self, trial: Trial) -> bool:
        """The step rule. A trial that leaves the domain of A2 is not finite, and fails."""
        return trial.normal < math.inf and self.rule(trial, self.alpha, self.constants.delta)

    def _backtrack(self) -> None:
        self.alpha *= self.constants.theta
        self.backtracks += 1
        if self.alpha < _SMALLEST_STEP:
            raise NumericalError("No step size passes the line search.")

    def _forward_step(self, trial: Trial) -> None:
        self.z, self.previous, self.trial = self.previous, self.z, trial
        self.forward(self, trial)  # from `previous` into `z`

    def depth(self, trial: Trial) -> float:
        """How far z is outside the cut T: <w, d> − (δ̄/α) ‖d‖²."""
        return (1 - self.constants.delta_bar) * trial.distance / self.alpha - trial.curvature

    def adapt(self, factor: float) -> None:
        """Restart with a step up to `factor` times longer, if the last one passed its test with room to spare."""
        steepest, self._steepest = self._steepest, 0.0
        # A skew A2 never fails the inner product rule, so its size has to limit α.
        fitting = _LONGEST_TURN / math.sqrt(steepest) if steepest else math.inf
        longer = min(factor * self.alpha, self.constants.largest_alpha, fitting)
        if fitting < self.alpha / 2:
            self.alpha = fitting
        elif longer > self.alpha and self.rule(self.trial, longer, self.constants.delta):
            self.alpha = longer

    def _retreat(self) -> None:
        """Shorten the last forward step towards z̄, where the operator was finite."""
        for attempt in range(_RETREATS):
            self.z[:] = 0.5 * (self.z + self.split.z_bar) if attempt < _RETREATS - 1 else self.split.z_bar
            if self.split.evaluate(self.z):
                return
        raise NumericalError("The operator is not finite at the iterate.")
