"""Tests the points that the methods offer, keeps the best, and notes what settles the problem."""

import math
from collections.abc import Callable

from ..checks.certificates import Certificate, CertificateSearch
from ..checks.conditions import Conditions
from ..checks.stopping import Residuals, StoppingTest
from ..problem.form import Candidate
from ..problem.result import INFEASIBLE, OPTIMAL_INACCURATE, UNBOUNDED, Progress
from ..problem.sizes import Sizes
from ..runtime.arrays import Vector
from .solve_log import SolveLog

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
    """Judges one problem's candidates. The scheduler reads `passed`, `sharp` and `status` after every step."""

    def __init__(
        self,
        test: StoppingTest,
        sizes: Sizes,
        log: SolveLog,
        first: Candidate,
        aim: float,
        shown: Callable[[Vector], Vector] | None,
    ) -> None:
        work = test.work
        self.work, self.test, self.sizes, self.log, self.aim, self._shown = work, test, sizes, log, aim, shown
        self.passed = self.sharp = False
        """Whether the best point meets the tolerance; and whether it is an exact pair that meets `aim` too."""
        self.status: str | None = None
        self.warning: str | None = None
        """Set if something other than a passing point settles the problem, such as a certificate."""
        self.is_watched = shown is not None and bool(log.options.callback or log.options.verbose)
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

    def ask_for(self, tol: float) -> None:
        """Changes the tolerance, and aims no further."""
        self.aim = self.test.tol = tol
        self.passed = self.residual <= tol
        self.sharp = self.passed and self.best.slack is None

    def is_within(self, bar: float) -> bool:
        """Whether the best point would pass at this looser tolerance."""
        return self.residual <= bar and self.test(self.test.conditions(self.best), bar=bar).worst <= bar

    def offer(self, candidate: Candidate) -> float:
        """Tests a point, shows it to the callback unless it ends the solve, and gives its residual."""
        residual = self.check(candidate)
        if not (self.sharp or self.status):
            self.call_back(residual, candidate.x)
        return residual

    def call_back(self, residual: float, x: Vector) -> None:
        log, callback = self.log, self.log.options.callback
        if callback and self._shown and not log.interrupted:
            log.interrupted = bool(callback(Progress(log.iterations, residual, self._shown(x))))

    def check(self, candidate: Candidate, unsettled: float = 0.0, final: bool = False) -> float:
        """Tests a point, and gives its residual. `unsettled` is a further one, which counts as part of the gap.

        A `final` point may pass on its value, as others may only once progress has slowed.
        """
        if self.status or (candidate is self.latest and self._latest_residual < math.inf):
            return self._latest_residual
        candidate.found_by = candidate.found_by or self.log.stage.method
        conditions = self.test.conditions(candidate)
        residuals, magnitude = (
            self._judge(conditions, final),
            self.sizes.magnitude(candidate, conditions.residual),
        )
        if unsettled > residuals.gap:
            residuals = residuals._replace(gap=unsettled)
        residual = rank = residuals.worst
        self.log.counts["checks"] += 1
        if self._shown:
            self.log.record(residuals)
        if candidate.slack is not None:
            rank = min(_SMOOTHED_PENALTY * residual, max(residual, self.test.tol))
        if _ROUGH < residual < math.inf:
            rank = _ROUGH + magnitude
        self.least_magnitude = min(self.least_magnitude, max(magnitude, _FADED))
        if magnitude <= _WOBBLE * self.least_magnitude:
            self._furthest = candidate, residuals
        self._idle_checks = 0 if rank < self._rank else self._idle_checks + 1
        first_sharp = residual <= self.aim and candidate.slack is None and not self.sharp
        if (rank, residual) < (self._rank, self.residual) or first_sharp:
            self.best, self.residuals, self._rank = candidate, residuals, rank
            self.passed, self.sharp = residual <= self.test.tol, self.sharp or first_sharp
        earlier, self.latest = self.latest, candidate
        stuck, self._latest_residual = residual > _PROGRESS * self._latest_residual, residual
        self._unproductive = self._unproductive + 1 if stuck else 0
        if self._idle_checks >= _NOISY_CHECKS and not self.passed and self.is_within(self._noise()):
            self.status, self.warning = OPTIMAL_INACCURATE, _ROUNDED
        if self._unproductive >= _STUCK_CHECKS:
            self.seek_certificate(candidate.x - earlier.x, candidate.y - earlier.y)
            self.seek_certificate(candidate.x, candidate.y)
        return residual

    def _noise(self) -> float:
        """The largest residual that products in single precision may account for."""
        problem = self.work.problem
        maps = [problem.psd, problem.linear, problem.K, *(term.inner for term in problem.terms)]
        return _NOISE * max(linear.rounding for linear in maps)

    def _judge(self, conditions: Conditions, final: bool) -> Residuals:
        """The point's residuals. An infimum that is not attained has no stationary point, so its value will do."""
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
        """Tries a direction as a proof that there is no solution. The iterates then drift along one."""
        if self.passed or self.status:
            return
        if certificate := self._search.infeasibility(y):
            self.certificate, self.status = certificate, INFEASIBLE
        elif certificate := self._search.unboundedness(ray, y):
            self.certificate, self.status = certificate, UNBOUNDED
