"""Equilibrium conditions as NumPy data, with a planted solution, a residual and an implicit derivative."""

from dataclasses import dataclass, replace

import numpy as np

from .disguises import without_rounding

# The size of a condition that has no constant term, all of whose terms may vanish. Plain data are near 1.
FLOOR = 1e-2
# The step of central differences, whose error is then about 1e-10.
STEP = 1e-6


@dataclass
class System:
    """F(x) + A'y is normal to the box at x, where F(x) = M x + q + weight * (the sum of the terms).

    The first `equations` rows of A x - b vanish, and the others are at most 0 and complementary to y.
    An entry with equal limits is fixed. `groups` holds the entries of each variable.
    """

    groups: list
    M: np.ndarray
    terms: list
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    equations: int
    weight: float = 1.0
    q: np.ndarray = None
    b: np.ndarray = None
    x: np.ndarray = None
    y: np.ndarray = None

    def addends(self, x, y):
        """The terms of each entry's condition, one in each column."""
        curved = [self.weight * term.values(x) for term in self.terms]
        return np.column_stack([self.M * x, self.q, *curved, self.A.T * y])

    def planted(self, draw, strict):
        """The system with q and b such that a random point solves it. If `strict`, that is at no kink."""
        n, m = len(self.lower), len(self.A)
        low = np.where(np.isfinite(self.lower), self.lower, np.minimum(self.upper, 1.5) - 3)
        high = np.where(np.isfinite(self.upper), self.upper, low + 3)
        x = np.round(low + draw.between(0.15, 0.85, n) * (high - low), 2)
        side = draw.rng.choice([-1, 0, 0, 1], n)
        side[~np.isfinite(np.where(side < 0, self.lower, self.upper))] = 0
        for term in self.terms:
            side[term.singular_at_zero()] = 0
        x = np.where(side < 0, self.lower, np.where(side > 0, self.upper, x))
        push = -side * draw.between(0.2, 2, n) * (strict | (draw.rng.random(n) < 0.8))
        push = np.where(self.lower == self.upper, draw.signed(n), push)

        active = (np.arange(m) < self.equations) | (draw.rng.random(m) < 0.6)
        y = np.where(active, draw.between(0.2, 2, m), 0.0) * (strict | (draw.rng.random(m) < 0.8))
        y[: self.equations] *= draw.choice(1, -1)
        b = without_rounding(self.A, x) + np.where(active, 0.0, draw.between(0.2, 1, m))
        addends = np.column_stack([push, -replace(self, q=np.zeros(n)).addends(x, y)])
        return replace(self, q=without_rounding(addends, np.ones(addends.shape[1])), b=b, x=x, y=y)

    def residual(self, x, y):
        """The worst miss of any condition, as a share of that condition's own terms."""
        inside = np.clip(x, self.lower, self.upper)
        addends = self.addends(inside, y)
        share = addends.sum(axis=1) / (np.abs(addends).sum(axis=1) + FLOOR * (self.q == 0))
        # A condition may push its entry against a limit. Distances are in plain units.
        room = np.where(share > 0, inside - self.lower, self.upper - inside)
        misses = [np.minimum(np.abs(share), room), np.abs(x - inside)]

        excess = (self.A @ x - self.b) / (np.abs(self.A) @ np.abs(x) + np.abs(self.b) + FLOOR * (self.b == 0))
        k = self.equations
        misses += [np.abs(excess[:k]), excess[k:], -y[k:], np.minimum(-excess[k:], y[k:])]
        worst = np.concatenate(misses).max()
        return worst if np.isfinite(worst) else np.inf

    def derivative(self, name):
        """The derivative of the planted x in the datum of that name, or None if it is ill-conditioned."""
        n, active = len(self.x), self.y != 0
        at_lower, at_upper = self.x == self.lower, (self.x == self.upper) & (self.x != self.lower)

        def equations(system, z):
            x, y = z[:n], z[n:]
            balance = system.addends(np.where(at_lower, system.lower, x), y).sum(axis=1)
            balance = np.where(at_lower, x - system.lower, np.where(at_upper, x - system.upper, balance))
            return np.concatenate([balance, np.where(active, system.A @ x - system.b, y)])

        z = np.concatenate([self.x, self.y])
        in_point = _differences(lambda moved: equations(self, moved), z)
        in_datum = _differences(lambda moved: equations(replace(self, **{name: moved}), z), getattr(self, name))
        if not (np.isfinite(in_point).all() and np.isfinite(in_datum).all()) or np.linalg.cond(in_point) > 1e3:
            return None
        return -np.linalg.solve(in_point, in_datum)[:n].reshape(n, *np.shape(getattr(self, name)))


def _differences(function, point):
    moves = STEP * np.eye(np.size(point)).reshape(-1, *np.shape(point))
    return np.column_stack([(function(point + move) - function(point - move)) / (2 * STEP) for move in moves])
