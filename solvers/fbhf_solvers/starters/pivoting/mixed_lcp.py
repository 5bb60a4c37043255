"""An affine problem on a polyhedron as w = Mz + q, where each zᵢ is free with wᵢ = 0, or 0 <= zᵢ ⊥ wᵢ >= 0."""

import numpy as np

from ...problem.form import Candidate
from ...problem.workspace import Workspace
from ...resolvents import Box
from ...runtime.arrays import Vector
from ..interior.lifting import Lifting, lift

MOST_UNKNOWNS = 4000  # a tableau of 128 MB, at about 10 ms a pivot
_SCALING_PASSES = 3


class MixedLcp:
    """z holds the entries of x, each measured from a bound, and then a multiplier for every other bound."""

    def __init__(self, lifting: Lifting) -> None:
        self._lifting, work = lifting, lifting.lifted
        lower, upper = (ends.copy() for ends in work.g.bounds)
        bare = np.flatnonzero(lifting.original.problem.bare)
        lower[bare], upper[bare] = -np.inf, np.inf
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        self._origin = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
        self._signs = np.where(has_upper & ~has_lower, -1.0, 1.0)
        self._capped = np.flatnonzero(has_lower & has_upper)
        low, high = work.h.bounds
        above, below = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high) & (low < high))
        self._rows, self._sides = (
            np.concatenate([above, below]),
            np.repeat([1.0, -1.0], [above.size, below.size]),
        )

        n, caps = work.n, np.zeros((self._capped.size, work.n))
        caps[np.arange(self._capped.size), self._capped] = -1.0
        limits = np.vstack([self._sides[:, None] * work.problem.K.toarray()[self._rows] * self._signs, caps])
        slacks = self._sides * (
            work.rows_at(self._origin)[self._rows] - np.concatenate([low[above], high[below]])
        )
        self.q = np.concatenate(
            [self._signs * work.operator(self._origin), slacks, (upper - lower)[self._capped]]
        )
        self.M = np.zeros((self.q.size,) * 2)
        self.M[:n, :n] = self._signs[:, None] * work.matrix.toarray() * self._signs
        self.M[n:, :n], self.M[:n, n:] = limits, -limits.T
        self.free = np.concatenate(
            [~has_lower & ~has_upper, (low == high)[self._rows], np.zeros(len(caps), bool)]
        )
        self.constraint = np.arange(self.q.size) >= n
        """The rows that state constraints."""
        self._lengths = np.ones(self.q.size)
        self._equilibrate()

    def _equilibrate(self) -> None:
        for _ in range(_SCALING_PASSES):
            rows = np.abs(self.M).max(axis=1)
            rows[rows == 0] = 1.0
            self.M /= rows[:, None]
            self.q /= rows
            columns = np.sqrt(np.abs(self.M).max(axis=0))
            columns[columns == 0] = 1.0
            self.M /= columns
            self._lengths /= columns

    def restored(self, z: Vector) -> Vector:
        """The problem's own (x, y)."""
        work, z = self._lifting.lifted, z * self._lengths
        x, y = self._origin + self._signs * z[: work.n], np.zeros(work.m)
        np.subtract.at(y, self._rows, self._sides * z[work.n : work.n + self._rows.size])
        normal = -work.operator(x) - work.problem.K.T.apply(y)
        lifted = Candidate(x, normal, work.rows_at(x), y, np.zeros(work.n + work.m))
        original = self._lifting.original
        point = self._lifting.restore(lifted, np.ones(original.n), np.ones(original.m))
        return np.concatenate([point.x, point.y])


def mixed_lcp(work: Workspace) -> MixedLcp | None:
    """None unless the problem is affine, polyhedral and small enough for a dense tableau."""
    if work.curved or work.n + work.m > MOST_UNKNOWNS or (lifting := lift(work)) is None:
        return None
    lifted = lifting.lifted
    if not all(isinstance(resolvent, Box) for resolvent in lifted.problem.composed):
        return None
    two_sided = sum(
        np.count_nonzero(np.isfinite(high - low)) for low, high in (lifted.g.bounds, lifted.h.bounds)
    )
    return MixedLcp(lifting) if lifted.n + lifted.m + two_sided <= MOST_UNKNOWNS else None
