"""Solves a problem's unrelated blocks apart.

Every method measures all unknowns by one norm, in which a block of large numbers hides one of small numbers.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ...checks.certificates import Certificate
from ...problem.components import components_of, part_of
from ...problem.form import Candidate
from ...problem.options import AUTOMATIC
from ...problem.result import OPTIMAL, Start
from ...problem.workspace import Workspace
from ...runtime.arrays import Mask, Vector
from ..attempt import Attempt, Role, Task, Verdict
from ..monitor import Monitor
from .method import Method

_DISTINCT = np.log(1e2)  # blocks whose sizes are this far apart would slow each other down


class Halves(NamedTuple):
    parts: list[Mask]
    """The entries of (x, y) in each. The one with more comes last."""
    distinct: bool
    """Whether their sizes differ so much that solving them together is not worth a try."""


def _halves(monitor: Monitor) -> Halves | None:
    """The blocks in two sets, by the size of their terms at the best point. None if only one has any."""
    blocks, n = components_of(monitor.work), monitor.work.n
    if blocks.count == 1:
        return None
    conditions = monitor.test.conditions(monitor.best)
    sizes = np.maximum(blocks.largest(conditions.net), conditions.longest)
    # Rows that hold no variable are blocks too, and come after the others.
    live = np.flatnonzero(sizes[: blocks.labels[:n].max() + 1] > 0)
    if live.size < 2:
        return None
    keys = np.log([sizes[live], conditions.terms.length[live]])
    gaps = np.diff(np.sort(keys))
    key, at = np.unravel_index(gaps.argmax(), gaps.shape)
    distinct = bool(gaps[key, at] > _DISTINCT)
    large = np.isin(blocks.labels, live[keys[key].argsort()[at + 1 if distinct else live.size // 2 :]])
    return Halves(sorted([~large, large], key=np.count_nonzero), distinct)


class AnyBlocks(Method):
    """Solves two halves of the blocks, each by the schedule, and tests the joined point."""

    title = "unrelated blocks apart, of any sizes"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        whole = attempt.task.role in (Role.MODEL, Role.VARIANT) and attempt.algorithm in AUTOMATIC
        return whole and components_of(attempt.work).count > 1

    def wants(self, halves: Halves) -> bool:
        return True

    def steps(self) -> Iterator[None]:
        halves = _halves(self.monitor)
        if halves is not None and self.wants(halves):
            self._solve(halves)
            yield

    def _solve(self, halves: Halves) -> None:
        """While both are unsolved each gets one round first, since a half that cannot be solved takes all the time."""
        task, best, n = self.attempt.task, self.monitor.best, self.work.n
        values, multipliers = np.concatenate([best.x, best.u]), np.concatenate([best.normal, best.y])
        slack, blur = (
            np.zeros(values.size) if known is None else known.copy() for known in (best.slack, best.blur)
        )
        unsolved: dict[int, str | None] = {0: None, 1: None}
        for trial, index in product((True, False) if task.rounds > 1 else (True,), (0, 1)):
            if index not in unsolved or self.monitor.status or self.log.interrupted:
                continue
            part, brief = halves.parts[index], task.rounds == 1 or (trial and len(unsolved) == 2)
            own = replace(task, rounds=1, split=False) if brief else replace(task, split=not halves.distinct)
            found = self._solve_part(part, values[:n], own)
            point, unsolved[index] = found.monitor.best, found.warning
            values[part], multipliers[part] = np.append(point.x, point.u), np.append(point.normal, point.y)
            slack[part], blur[part] = (0.0 if known is None else known for known in (point.slack, point.blur))
            if found.status == OPTIMAL:
                del unsolved[index]
            elif not brief and (index == 1 or not halves.distinct):
                break  # many like blocks may each take long to give up
        (x, u), (normal, y) = (np.split(both, [n]) for both in (values, multipliers))
        merged = Candidate(x, normal, u, y, slack if slack.any() else None, blur, point.found_by)
        self.monitor.check(merged, final=True)
        self.attempt.failure = next(filter(None, unsolved.values()), None)

    def _solve_part(self, part: Mask, x: Vector, task: Task) -> Verdict:
        """The verdict on one half, while the other rests at x. A certificate for it settles the whole problem."""
        work, start, shown = self.work, self.attempt.start, task.shown
        entries, rows = part[: work.n], part[work.n :]
        task = replace(task, shown=shown and (lambda own: shown(np.where(entries, _spread(own, entries), x))))
        own_start = Start(start.x[entries], None if start.y is None else start.y[rows])
        found = self.attempt.beside(
            Workspace(part_of(work, part, self.monitor.best.x)), own_start, task
        ).solve()
        work.evaluations += found.monitor.work.evaluations
        if (proof := found.monitor.certificate) is not None:
            ray, normal = (_spread(each, entries) for each in (proof.ray, proof.normal))
            self.monitor.certificate = Certificate(ray, _spread(proof.y, rows), normal, proof.margin)
            self.monitor.status = found.status
        return found


class DistinctBlocks(AnyBlocks):
    title = "unrelated blocks apart, if their sizes differ"

    def wants(self, halves: Halves) -> bool:
        return halves.distinct or self.attempt.task.split


def _spread(values: Vector, places: Mask) -> Vector:
    out = np.zeros(places.size)
    out[places] = values
    return out
