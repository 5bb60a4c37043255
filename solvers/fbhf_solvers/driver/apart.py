"""Solves a problem's unrelated blocks apart.

Every method measures all unknowns by one norm, in which a block of large numbers hides one of small numbers.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..checks.certificates import Certificate
from ..problem.components import components_of, part_of
from ..problem.form import Candidate
from ..problem.result import OPTIMAL, USER_LIMIT, Progress, Start
from ..problem.workspace import Workspace
from ..runtime.arrays import Mask, Vector
from .monitor import Monitor
from .solve_log import Finished

_DISTINCT = np.log(1e2)  # blocks whose sizes are this far apart would slow each other down


class Halves(NamedTuple):
    parts: list[Mask]
    """The entries of (x, y) in each."""
    distinct: bool
    """Whether their sizes differ so much that solving them together is not worth a try."""


def halves(monitor: Monitor) -> Halves | None:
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
    return Halves([~large, large], distinct)


def solve_apart(
    monitor: Monitor, halves: Halves, start: Start, solve: Callable[[Workspace, Start], Any]
) -> None:
    """Raises `Finished`, unless each part is solved and the whole is not. `solve` gives the verdict on a part."""
    work, log, options, best = monitor.work, monitor.log, monitor.log.options, monitor.best
    values, multipliers = np.concatenate([best.x, best.u]), np.concatenate([best.normal, best.y])
    slack, blur = (
        np.zeros(values.size) if known is None else known.copy() for known in (best.slack, best.blur)
    )
    failure = None
    for part in halves.parts:
        entries, rows = part[: work.n], part[work.n :]
        if options.callback is not None:
            log.options = replace(options, callback=_widened(options.callback, values[: work.n], entries))
        try:
            own_start = Start(start.x[entries], None if start.y is None else start.y[rows])
            found = solve(Workspace(part_of(work, part, best.x)), own_start)
        finally:
            log.options = options
        work.evaluations += found.monitor.work.evaluations
        if (proof := found.monitor.certificate) is not None:
            ray, normal = (_spread(each, entries) for each in (proof.ray, proof.normal))
            monitor.certificate = Certificate(ray, _spread(proof.y, rows), normal, proof.margin)
            raise Finished(found.status)
        point = found.monitor.best
        values[part], multipliers[part] = (
            np.concatenate([point.x, point.u]),
            np.concatenate([point.normal, point.y]),
        )
        slack[part], blur[part] = (0.0 if known is None else known for known in (point.slack, point.blur))
        if found.status != OPTIMAL:
            failure = found
            if log.interrupted or not halves.distinct:  # many like blocks may each take long to give up
                break
    (x, u), (normal, y) = (np.split(both, [work.n]) for both in (values, multipliers))
    monitor.check(Candidate(x, normal, u, y, slack if slack.any() else None, blur, point.found_by))
    if monitor.passed and not log.interrupted:
        raise Finished(OPTIMAL)
    if failure is not None:
        raise Finished(USER_LIMIT, failure.reason)


def _spread(values: Vector, places: Mask) -> Vector:
    out = np.zeros(places.size)
    out[places] = values
    return out


def _widened(callback: Callable[[Progress], Any], whole: Vector, entries: Mask) -> Callable[[Progress], Any]:
    return lambda at: callback(replace(at, iterate=np.where(entries, _spread(at.iterate, entries), whole)))
