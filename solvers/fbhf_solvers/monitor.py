"""Counts steps, keeps the best point, and ends a solve."""

import math
import time
from collections import Counter

import numpy as np

from .arrays import Vector, peak
from .checks import certificates
from .checks.stopping import Residuals, StoppingTest
from .errors import NumericalError
from .options import Options
from .problem import Candidate
from .result import INFEASIBLE, OPTIMAL, UNBOUNDED, USER_LIMIT, Progress
from .workspace import Workspace

INTERRUPTED = "The callback asked to stop."

_OVERFLOW = 1e100
_ROUGH = 0.5  # residuals above this do not tell points apart
_SHARP = 1e-13  # a certificate's leftover
_NOWHERE, _BENEFIT_OF_DOUBT = 1e-3, 0.05  # a residual, and estimated seconds
_SMOOTHED_PENALTY = 10.0  # an exact pair is preferred: its bounds and zeros are exact


class Finished(Exception):
    def __init__(self, status: str, reason: str | None = None) -> None:
        self.status, self.reason = status, reason


class Ledger:
    """The limits and counts of one call, which may solve several problems."""

    def __init__(self, options: Options) -> None:
        self.options, self.started = options, time.perf_counter()
        self.deadline = self.started + options.time_limit
        self.iterations = 0
        self.spent = 0.0
        """Estimated seconds. Decisions use these and not the clock, so that runs repeat."""
        self.steps: Counter[str] = Counter()
        self.counts: Counter[str] = Counter()
        self.stages: list[str] = []
        self.history: list[tuple[int, float, float]] = []
        self.violation: tuple[Vector, Vector] | None = None
        """A pair of points at which the operator was seen not to be monotone."""
        self.interrupted = False
        self.muted = False
        """Set while the iterates are not the user's variables."""
        self._printed = (-math.inf, "")

    def enter(self, stage: str) -> None:
        if self.stages[-1:] != [stage]:
            self.stages.append(stage)

    def count(self, kind: str, seconds: float) -> None:
        self.iterations += 1
        self.steps[kind] += 1
        self.spent += seconds

    def enforce_limits(self) -> None:
        if self.iterations >= self.options.max_iters:
            raise Finished(USER_LIMIT, f"max_iters={self.options.max_iters} was reached.")
        if time.perf_counter() > self.deadline:
            raise Finished(USER_LIMIT, "The time limit was reached.")

    def record(self, residuals: Residuals, last: bool = False) -> None:
        seconds = time.perf_counter() - self.started
        if not last:
            self.history.append((self.iterations, seconds, residuals.worst))
        stage = self.stages[-1] if self.stages else "start"
        if self.options.verbose and (
            last or stage != self._printed[1] or self.iterations >= 1.25 * self._printed[0]
        ):
            if not self._printed[1]:
                print(f"{'iteration':>9}  {'primal':>8}  {'dual':>8}  {'gap':>8}  {'seconds':>8}  step")
            figures = "  ".join(f"{value:8.1e}" for value in residuals[:3])
            print(f"{self.iterations:9d}  {figures}  {seconds:8.3f}  {'returned' if last else stage}")
            self._printed = (self.iterations, stage)

    def call_back(self, residual: float, x: Vector) -> None:
        callback = self.options.callback
        if (
            callback is not None
            and not self.muted
            and callback(Progress(self.iterations, residual, x.copy()))
        ):
            self.interrupted = True
            raise Finished(USER_LIMIT, INTERRUPTED)


class Monitor:
    """Judges one problem's candidates. It raises `Finished` at `aim`, which may be below the tolerance."""

    def __init__(
        self, work: Workspace, test: StoppingTest, ledger: Ledger, first: Candidate, aim: float
    ) -> None:
        self.work, self.test, self.ledger, self.aim = work, test, ledger, aim
        self.best = self.latest = first
        self.residuals = Residuals(math.inf, math.inf, math.inf)
        self.least_magnitude = math.inf
        self.certificate: certificates.Certificate | None = None
        self._suspected: tuple[certificates.Certificate, str] | None = None
        self._nearest_miss = {INFEASIBLE: math.inf, UNBOUNDED: math.inf}
        self._last_chance = math.inf
        self._rank, self._latest_residual, self._unproductive = math.inf, math.inf, 0

    @property
    def residual(self) -> float:
        return self.residuals.worst

    @property
    def passed(self) -> bool:
        return self.residual <= self.test.tol

    def check(self, candidate: Candidate, unsettled: float = 0.0) -> float:
        """`unsettled` is a further relative residual, which counts as part of the gap."""
        if candidate is self.latest and self._latest_residual < math.inf:
            return self._latest_residual
        residuals = self.test(candidate)
        if unsettled > residuals.gap:
            residuals = residuals._replace(gap=unsettled)
        residual = rank = residuals.worst
        self.ledger.counts["checks"] += 1
        self.ledger.record(residuals)
        if candidate.slack is not None:
            rank = min(_SMOOTHED_PENALTY * residual, max(residual, self.test.tol))
        if _ROUGH < residual < math.inf:
            rank = _ROUGH + residuals.magnitude
        self.least_magnitude = min(self.least_magnitude, residuals.magnitude)
        for status, miss in (INFEASIBLE, residuals.primal), (UNBOUNDED, residuals.dual):
            self._nearest_miss[status] = min(self._nearest_miss[status], miss)
        if rank < self._rank or (rank == self._rank and residual < self.residual):
            self.best, self.residuals, self._rank = candidate, residuals, rank
        earlier, self.latest = self.latest, candidate
        stuck, self._latest_residual = residual > 0.7 * self._latest_residual, residual
        if residual <= self.aim and candidate.slack is None:
            self.best, self.residuals = candidate, residuals
            raise Finished(OPTIMAL)
        self._unproductive = self._unproductive + 1 if stuck else 0
        if self._unproductive >= 2 and not self.passed:
            self.seek_certificate(candidate.x - earlier.x, candidate.y - earlier.y)
            self.seek_certificate(candidate.x, candidate.y)
        if self.ledger.spent > self._last_chance:
            self.accept_suspicion()
        return residual

    def seek_certificate(self, ray: Vector, y: Vector) -> None:
        """Without a solution the iterates drift, and their direction proves it."""
        work, sizes = self.work, self.test.sizes
        certificate, status = certificates.infeasibility(work, sizes, y), INFEASIBLE
        if certificate is None:
            certificate, status = certificates.unboundedness(work, sizes, ray, y), UNBOUNDED
        if certificate is None:
            return
        if certificate.leftover <= _SHARP:
            self.certificate = certificate
            raise Finished(status)
        if self._suspected is None or certificate.leftover < self._suspected[0].leftover:
            self._suspected = certificate, status
        self._last_chance = min(self._last_chance, 2 * self.ledger.spent + _BENEFIT_OF_DOUBT)

    def accept_suspicion(self) -> None:
        """A certificate that is not sharp counts only if no point has come near what it calls impossible."""
        if self._suspected is not None and self._nearest_miss[self._suspected[1]] > _NOWHERE:
            self.certificate, status = self._suspected
            raise Finished(status)

    def guard(self, z: Vector) -> None:
        if not peak(z) < _OVERFLOW or np.isnan(z).any():
            raise NumericalError("The iterates diverged.")
