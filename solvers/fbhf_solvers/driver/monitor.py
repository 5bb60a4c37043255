"""Keeps the best point, and ends a solve."""

import math

import numpy as np

from ..checks import certificates
from ..checks.stopping import Residuals, StoppingTest
from ..problem.form import Candidate
from ..problem.result import INFEASIBLE, OPTIMAL, UNBOUNDED
from ..problem.workspace import Workspace
from ..runtime.arrays import Vector, peak
from ..runtime.errors import NumericalError
from .solve_log import Finished, SolveLog

_OVERFLOW = 1e100
_ROUGH = 0.5  # residuals above this do not tell points apart
_SHARP = 1e-13  # a certificate's leftover
_NOWHERE, _BENEFIT_OF_DOUBT = 1e-3, 0.05  # a residual, and estimated seconds
_SMOOTHED_PENALTY = 10.0  # an exact pair is preferred: its bounds and zeros are exact


class Monitor:
    """Judges one problem's candidates. It raises `Finished` at `aim`, which may be below the tolerance."""

    def __init__(
        self, work: Workspace, test: StoppingTest, log: SolveLog, first: Candidate, aim: float
    ) -> None:
        self.work, self.test, self.log, self.aim = work, test, log, aim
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
        candidate.found_by = candidate.found_by or self.log.method
        residuals = self.test(candidate)
        if unsettled > residuals.gap:
            residuals = residuals._replace(gap=unsettled)
        residual = rank = residuals.worst
        self.log.counts["checks"] += 1
        self.log.record(residuals)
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
        if self.log.spent > self._last_chance:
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
        self._last_chance = min(self._last_chance, 2 * self.log.spent + _BENEFIT_OF_DOUBT)

    def accept_suspicion(self) -> None:
        """A certificate that is not sharp counts only if no point has come near what it calls impossible."""
        if self._suspected is not None and self._nearest_miss[self._suspected[1]] > _NOWHERE:
            self.certificate, status = self._suspected
            raise Finished(status)

    def guard(self, z: Vector) -> None:
        if not peak(z) < _OVERFLOW or np.isnan(z).any():
            raise NumericalError("The iterates diverged.")
