"""Keeps the best point, and ends a solve."""

import math

import numpy as np

from ..checks.certificates import Certificate, CertificateSearch
from ..checks.conditions import Conditions
from ..checks.stopping import Residuals, StoppingTest
from ..problem.form import Candidate
from ..problem.result import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, UNBOUNDED
from ..problem.sizes import Sizes
from ..runtime.arrays import Vector, peak
from ..runtime.errors import NumericalError
from .solve_log import Finished, SolveLog

_OVERFLOW = 1e100  # beyond this, a square or two overflows
_ROUGH = 0.5  # residuals above this do not tell points apart
_PROGRESS = 0.7  # a residual that falls by less is stuck, and may mean that there is no solution
_STUCK_CHECKS = 2  # in a row, before a certificate is looked for
_WOBBLE = 2.0  # residuals rise and fall by this factor while the iterates come steadily nearer a solution
_FADED = 1e-30  # of the data's size: a norm that falls further has only faded, which is no progress
_CLEARLY_BETTER = 10.0  # a residual that is this much smaller outweighs being later
_SMOOTHED_PENALTY = 10.0  # an exact pair is preferred: its bounds and zeros are exact
# Products that round leave a residual within this factor of their error, which so many checks fail to better.
_NOISE, _NOISY_CHECKS = 1e4, 4
_ROUNDED = "An operator works in single precision, which allows no smaller residual. Ask for tol=1e-4."


class Monitor:
    """Judges one problem's candidates. It raises `Finished` at `aim`, which may be below the tolerance."""

    def __init__(self, test: StoppingTest, sizes: Sizes, log: SolveLog, first: Candidate, aim: float) -> None:
        work = test.work
        self.work, self.test, self.sizes, self.log, self.aim = work, test, sizes, log, aim
        self.best = self.latest = first
        self.residuals = Residuals(math.inf, math.inf, math.inf)
        self.least_magnitude = math.inf
        self.certificate: Certificate | None = None
        self._search = CertificateSearch(work, sizes)
        self._furthest = first, self.residuals
        self._may_be_unattained = work.problem.optimisation and (
            work.curved
            or any(resolvent.groups() is not None for resolvent, _ in work.g.blocks + work.h.blocks)
        )
        self._rank, self._latest_residual, self._unproductive = math.inf, math.inf, 0
        self._idle_checks = 0

    @property
    def residual(self) -> float:
        return self.residuals.worst

    @property
    def passed(self) -> bool:
        return self.residual <= self.test.tol

    def is_within(self, bar: float) -> bool:
        """Whether the best point would pass at this looser tolerance."""
        return self.residual <= bar and self.test(self.test.conditions(self.best), bar=bar).worst <= bar

    def beats(self, other: "Monitor") -> bool:
        """Whether this one has more to show for the same problem."""

        def standing(monitor: Monitor) -> tuple[bool, bool, float]:
            return not monitor.passed, monitor.certificate is None, monitor._rank

        return standing(self) < standing(other)

    def check(self, candidate: Candidate, unsettled: float = 0.0, final: bool = False) -> float:
        """Tests a point, and gives its residual. `unsettled` is a further one, which counts as part of the gap.

        A `final` point may pass on its value, as others may only once progress has slowed.
        """
        if candidate is self.latest and self._latest_residual < math.inf:
            return self._latest_residual
        candidate.found_by = candidate.found_by or self.log.method
        conditions = self.test.conditions(candidate)
        residuals, magnitude = (
            self._judge(conditions, final),
            self.sizes.magnitude(candidate, conditions.residual),
        )
        if unsettled > residuals.gap:
            residuals = residuals._replace(gap=unsettled)
        residual = rank = residuals.worst
        self.log.counts["checks"] += 1
        self.log.record(residuals)
        if candidate.slack is not None:
            rank = min(_SMOOTHED_PENALTY * residual, max(residual, self.test.tol))
        if _ROUGH < residual < math.inf:
            rank = _ROUGH + magnitude
        self.least_magnitude = min(self.least_magnitude, max(magnitude, _FADED))
        if magnitude <= _WOBBLE * self.least_magnitude:
            self._furthest = candidate, residuals
        self._idle_checks = 0 if rank < self._rank else self._idle_checks + 1
        if rank < self._rank or (rank == self._rank and residual < self.residual):
            self.best, self.residuals, self._rank = candidate, residuals, rank
        earlier, self.latest = self.latest, candidate
        stuck, self._latest_residual = residual > _PROGRESS * self._latest_residual, residual
        if residual <= self.aim and candidate.slack is None:
            self.best, self.residuals = candidate, residuals
            raise Finished(OPTIMAL)
        if self._idle_checks >= _NOISY_CHECKS and not self.passed and self.is_within(self._noise()):
            raise Finished(OPTIMAL_INACCURATE, _ROUNDED)
        self._unproductive = self._unproductive + 1 if stuck else 0
        if self._unproductive >= _STUCK_CHECKS and not self.passed:
            self.seek_certificate(candidate.x - earlier.x, candidate.y - earlier.y)
            self.seek_certificate(candidate.x, candidate.y)
        return residual

    def _noise(self) -> float:
        """The largest residual that products in single precision may account for."""
        problem = self.work.problem
        maps = [problem.psd, problem.linear, problem.K, *(term.inner for term in problem.terms)]
        return _NOISE * max(linear.rounding for linear in maps)

    def _judge(self, conditions: Conditions, final: bool) -> Residuals:
        """An infimum that is not attained has no stationary point, so there a value within tolerance will do."""
        residuals, tol, candidate = self.test(conditions), self.test.tol, conditions.candidate
        if (
            self._may_be_unattained
            and (final or self._unproductive)
            and residuals.primal <= tol < residuals.worst
        ):
            by_value = self.test(conditions, unattained=True)
            rays = candidate.x - self.latest.x, candidate.x
            if by_value.worst <= tol and any(self._search.levels_off(candidate, ray) for ray in rays):
                return by_value
        return residuals

    def prefer_progress(self) -> None:
        """At a limit, a later point that is about as good becomes the best, so that the next solve goes on."""
        candidate, residuals = self._furthest
        if not self.passed and residuals.worst < _CLEARLY_BETTER * self.residual:
            self.best, self.residuals = candidate, residuals

    def seek_certificate(self, ray: Vector, y: Vector) -> None:
        """Without a solution the iterates drift, and their direction proves it."""
        if certificate := self._search.infeasibility(y):
            self.certificate = certificate
            raise Finished(INFEASIBLE)
        if certificate := self._search.unboundedness(ray, y):
            self.certificate = certificate
            raise Finished(UNBOUNDED)

    def guard(self, z: Vector) -> None:
        if not peak(z) < _OVERFLOW or np.isnan(z).any():
            raise NumericalError("The iterates diverged.")
