"""Solves a problem's unrelated blocks apart.

Every method measures all unknowns by one norm, in which a block of large numbers hides one of small numbers.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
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
from .strategy import STALLED

_DISTINCT = np.log(1e2)  # blocks whose sizes are this far apart would slow each other down


Solve = Callable[..., Any]
"""Gives the verdict on a part, from its workspace and its start."""


class Halves(NamedTuple):
    parts: list[Mask]
    """The entries of (x, y) in each. The one with more comes last."""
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
    return Halves(sorted([~large, large], key=np.count_nonzero), distinct)


def solve_apart(monitor: Monitor, halves: Halves, start: Start, solve: Solve, brief: bool) -> None:
    """Raises `Finished`, unless each part is solved and the whole is not.

    While both are unsolved each gets one round first, since a part that cannot be solved takes all the time.
    """
    work, log, best = monitor.work, monitor.log, monitor.best
    values, multipliers = np.concatenate([best.x, best.u]), np.concatenate([best.normal, best.y])
    slack, blur = (
        np.zeros(values.size) if known is None else known.copy() for known in (best.slack, best.blur)
    )
    reasons: list[str | None] = [STALLED, STALLED]
    for first_pass, index in product((True,) if brief else (True, False), (0, 1)):
        if reasons[index] != STALLED or log.interrupted:
            continue
        part, short = halves.parts[index], brief or (first_pass and all(reasons))
        found = _solve_part(monitor, part, values[: work.n], start, partial(solve, brief=short))
        point = found.monitor.best
        values[part], multipliers[part] = np.append(point.x, point.u), np.append(point.normal, point.y)
        slack[part], blur[part] = (0.0 if known is None else known for known in (point.slack, point.blur))
        reasons[index] = None if found.status == OPTIMAL else found.reason
        if reasons[index] and not short and (index == 1 or not halves.distinct):
            break  # many like blocks may each take long to give up
    (x, u), (normal, y) = (np.split(both, [work.n]) for both in (values, multipliers))
    merged = Candidate(x, normal, u, y, slack if slack.any() else None, blur, point.found_by)
    monitor.check(merged, final=True)
    if monitor.passed and not log.interrupted:
        raise Finished(OPTIMAL)
    if failures := [reason for reason in reasons if reason]:
        raise Finished(USER_LIMIT, next((reason for reason in failures if reason != STALLED), STALLED))


def _solve_part(monitor: Monitor, part: Mask, x: Vector, start: Start, solve: Solve) -> Any:
    """The verdict on one part. A certificate for it ends the whole solve."""
    work, log, options = monitor.work, monitor.log, monitor.log.options
    entries, rows = part[: work.n], part[work.n :]
    if options.callback is not None:
        log.options = replace(options, callback=_widened(options.callback, x, entries))
    try:
        own_start = Start(start.x[entries], None if start.y is None else start.y[rows])
        found = solve(Workspace(part_of(work, part, monitor.best.x)), own_start)
    finally:
        log.options = options
    work.evaluations += found.monitor.work.evaluations
    if (proof := found.monitor.certificate) is not None:
        ray, normal = (_spread(each, entries) for each in (proof.ray, proof.normal))
        monitor.certificate = Certificate(ray, _spread(proof.y, rows), normal, proof.margin)
        raise Finished(found.status)
    return found


def _spread(values: Vector, places: Mask) -> Vector:
    out = np.zeros(places.size)
    out[places] = values
    return out


def _widened(callback: Callable[[Progress], Any], whole: Vector, entries: Mask) -> Callable[[Progress], Any]:
    return lambda at: callback(replace(at, iterate=np.where(entries, _spread(at.iterate, entries), whole)))
