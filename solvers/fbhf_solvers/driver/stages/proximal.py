"""Proximal steps that the conceptual algorithm solves. They need no derivatives.

F + w(x − xₖ) is monotone near xₖ if w is large enough.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from ...checks.stopping import StoppingTest
from ...linear import LinearMap
from ...problem.form import Candidate
from ...problem.result import OPTIMAL, USER_LIMIT
from ...problem.sizes import Sizes
from ...problem.workspace import Workspace
from ...runtime.errors import NumericalError
from ..monitor import Monitor
from ..solve_log import Finished
from .first_order import FirstOrderStage

_BATCHES, _BATCH_STEPS = 8, 20  # of the conceptual algorithm, for one proximal step
_FALL = 0.1  # in its residual, which counts as success
_WEIGHTS = 1e-9, 1e9  # outside this range, a proximal term does nothing, or allows nothing
_SETUP_SECONDS = 2e-3


def proximal_steps(monitor: Monitor, point: Candidate) -> Iterator[None]:
    """Yields after each step. Success raises `Finished`."""
    weight = 1.0
    while _WEIGHTS[0] < weight < _WEIGHTS[1]:
        found = _resolvent(monitor, point, weight)
        if found is None:
            weight *= 4
        else:
            point, weight = found, weight / 2
            monitor.check(point)
            if monitor.passed:
                raise Finished(OPTIMAL)
        yield


def _resolvent(monitor: Monitor, point: Candidate, weight: float) -> Candidate | None:
    outer, log, problem = monitor.work, monitor.log, monitor.work.problem
    pull = weight / outer.scaling.primal**2
    psd, offset = problem.psd + LinearMap.diagonal(pull), problem.offset - pull * point.x
    work = Workspace(replace(problem, psd=psd, offset=offset, optimisation=False, equations=None), outer)
    work.borrow(outer, "scaling")
    inner = Monitor(StoppingTest(work, log.options), Sizes(work, point.x), log, point, 0.0)
    log.spent += _SETUP_SECONDS
    goal = 0.0
    try:
        with suppress(NumericalError):
            inner.check(point)
            goal, stage = _FALL * inner.least_magnitude, FirstOrderStage(inner, point)
            for _ in range(_BATCHES):
                stage.run(_BATCH_STEPS * stage.iteration.split.seconds)
                if inner.least_magnitude <= goal:
                    break
    except Finished as end:
        if end.status == USER_LIMIT:
            raise
    finally:
        outer.evaluations += work.evaluations
    return inner.latest if inner.least_magnitude <= goal and inner.latest is not point else None
