"""Seeded points from which to try again."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from ...problem.workspace import Workspace
from ...runtime.arrays import Vector

_SPREADS = (0.3, 1.0, 0.1, 2.0)  # of the logarithm of each entry
_SIZES = (1.0, 10.0, 0.1, 1.0, 100.0, 0.01, 1e3)
_NEARLY_INSIDE = 1e-14  # a resolvent with this step is about the projection on its domain


def restart_points(work: Workspace, start: Vector) -> Iterator[Vector]:
    """Seeded points: all ones, which suits prices and activity levels; then in turn near the start, and anywhere."""
    generator, (lower, upper), n = np.random.default_rng(0), work.g.bounds, work.n
    width = upper - lower
    origin = np.clip(0.0, lower, upper)
    inward = np.where(origin < upper, 1.0, -1.0)
    either_way = (lower < origin) & (origin < upper)

    def inside(x: Vector) -> Vector:
        out = np.empty(n)
        work.g.prox(x, np.full(n, _NEARLY_INSIDE), out)
        return out

    yield inside(origin + inward * np.minimum(1.0, width / 2))
    for turn in count():
        size = _SIZES[turn // 2 % len(_SIZES)]
        factors = generator.lognormal(0.0, _SPREADS[turn // 2 % len(_SPREADS)], n)
        # Free entries are mostly positive in practice, and an operator may be finite only there.
        signs = np.where(either_way & (turn % 3 == 2), generator.choice([-1.0, 1.0], n), inward)
        if turn % 2 == 0:
            x = origin + factors * np.where(start != origin, start - origin, size * signs)
        else:
            x = origin + size * signs * factors
        outside = np.isfinite(width) & ((x < lower) | (x > upper) | (turn % 4 == 3))
        yield inside(np.where(outside, lower + width * generator.random(n), x))
