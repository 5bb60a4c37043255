"""One round of working sets: the problem in some of its entries, solved as far as is worth while."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from ..algorithm.accelerators import support_newton
from ..algorithm.restriction import restricted
from ..problem.form import Candidate
from ..problem.result import USER_LIMIT, Start
from ..problem.workspace import Workspace
from ..resolvents.kinks import Mask
from ..runtime.arrays import Vector
from ..runtime.errors import NumericalError
from .monitor import Monitor
from .solve_log import Finished, SolveLog
from .sparsity_outlook import is_dense
from .support_stage import SupportStage

_FALL = 0.1  # of its first residual, to which a set is solved that is not the last
_LARGEST_SPARSE = 1000  # entries; beyond that, a sparse factorisation may be far quicker than a dense one


class Solvable(Protocol):
    monitor: Monitor

    def solve(self) -> Any: ...


Prepare = Callable[[Workspace, SolveLog, Start], Solvable]
"""Sets up the ordinary solve of a problem, without working sets."""


class Part(NamedTuple):
    point: Candidate
    solved: bool
    """Whether it was solved as far as the whole problem needs."""
    failed: bool
    """Whether the solve ended short of its aim, and not for lack of time."""


class RestrictedSolver:
    def __init__(self, whole: Monitor, prepare: Prepare) -> None:
        self._whole, self._prepare = whole, prepare
        self._on_the_path = False
        self._kept: Mask | None = None

    def _suits_support_steps(self, work: Workspace) -> bool:
        """Large sparse systems go to the ordinary stages, unless many samples or dense blocks would fill a factor."""
        maps = [term.inner for term in self._whole.work.problem.terms]
        fills = sum(min(m.shape) for m in maps) > 2 * _LARGEST_SPARSE or not all(m.is_sparse for m in maps)
        iterates = fills and not support_newton.has_budgets(work)
        return work.n <= _LARGEST_SPARSE or iterates or is_dense(work)

    def solve(self, kept: Mask, x: Vector, y: Vector, final: float, last: bool, seconds: float) -> Part:
        """To the tolerance `final` if this is likely the `last` set, within about so many estimated seconds."""
        if kept is not self._kept:
            self._kept, self._work = kept, Workspace(restricted(self._whole.work.problem, kept, x))
        work, outer = self._work, self._whole.log
        steps = outer.options.max_iters - outer.iterations
        options = replace(outer.options, max_iters=steps, time_limit=outer.seconds_left)
        log = SolveLog(replace(options, verbose=False, callback=None))
        run = self._prepare(work, log, Start(x[kept], y))
        monitor = run.monitor

        def give_up() -> float:
            raise Finished(USER_LIMIT)

        aim = monitor.aim = final
        with suppress(Finished, NumericalError), log.pausing(seconds, give_up):
            residual = monitor.check(monitor.best)
            if not (last or self._on_the_path):
                aim = max(final, _FALL * min(residual, 1.0))
            monitor.aim = monitor.test.tol = aim
            if self._suits_support_steps(work) and support_newton.applies(work):
                SupportStage(monitor).run(math.inf)
            run.solve()
        _add(log, outer)
        monitor = run.monitor
        # Nothing rests at a point of the interior path, and its last digits are cheap.
        self._on_the_path |= any("smoothed" in stage for stage in log.stages)
        enough = self._whole.test.tol if aim == final else 0.0
        failed = monitor.residual > max(aim, enough) and log.spent < seconds
        return Part(monitor.best, monitor.residual <= max(final, enough), failed)


def _add(log: SolveLog, total: SolveLog) -> None:
    total.iterations += log.iterations
    total.spent += log.spent
    total.steps += log.steps
    total.counts += log.counts
    total.stages += [stage for stage in dict.fromkeys(log.stages) if stage not in total.stages]
