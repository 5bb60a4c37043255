"""Tries Newton's method again, from seeded points."""

from collections.abc import Iterator

import numpy as np

from ...starters.semismooth.restart_points import restart_points
from .semismooth import Semismooth

_SETUP_SECONDS = 1e-4


class Restarts(Semismooth):
    title = "restarts of the semismooth Newton starter"

    def steps(self) -> Iterator[None]:
        work, log = self.work, self.log
        for x in restart_points(work, self.attempt.first.x):
            log.counts["restarts"] += 1
            log.spent += _SETUP_SECONDS + 1e-9 * work.operator_work  # even if F is not finite there
            yield
            yield from self.newton(np.concatenate([x, np.zeros(work.m)]))
