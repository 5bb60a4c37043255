"""Random systems of equilibrium conditions, with a solution or with none."""

from dataclasses import replace

import numpy as np

from .systems import System
from .terms import ON_ALL_REALS, ON_POSITIVES, Entrywise, Product, Ridge

BOXES = ("free", "free", "nonneg", "nonneg", "nonneg", "lower", "upper", "box")


def random_system(draw, form, monotonicity):
    """A system, not yet planted, that can be written in that form.

    `monotonicity` is "strong", "weak" or "none". Each player's own problem is convex in any case.
    """
    count = 2 if form == "saddle" else draw.count(2 if form == "game" else 1, 3)
    ends = np.cumsum([draw.count(1, 3) for _ in range(count)])
    n = ends[-1]
    groups = np.split(np.arange(n), ends[:-1])
    lower, upper, terms = np.full(n, -np.inf), np.full(n, np.inf), []
    curved = draw.chance(0.6)
    for group in groups:
        box, size = draw.choice(*BOXES), len(group)
        if box in ("nonneg", "lower", "box"):
            lower[group] = 0.0 if box == "nonneg" else draw.between(-2, -0.2, size)
        if box in ("upper", "box"):
            upper[group] = draw.between(0.5, 2, size)
        if curved and draw.chance(0.7):
            curve = draw.choice(*ON_ALL_REALS, *(ON_POSITIVES if box == "nonneg" else []))
            falls = monotonicity == "none" and form in ("inequality", "complementarity") and draw.chance(0.3)
            terms.append(Entrywise(group, draw.between(0.3, 3, size) * (-1 if falls else 1), curve))
    if curved and form != "saddle" and draw.chance(0.3):
        terms.append(Ridge(np.round(draw.sparse(1, n)[0] / n, 2), draw.choice(*ON_ALL_REALS)))
    if curved and monotonicity == "none" and form in ("inequality", "complementarity"):
        terms += [Product(*draw.rng.integers(n, size=3), draw.signed()) for _ in range(draw.count(0, 2))]
    if form == "complementarity" and n > 1 and draw.chance(0.25):
        entry = draw.count(0, n - 1)
        lower[entry] = upper[entry] = np.clip(draw.between(0.3, 1.5), lower[entry], upper[entry])

    rows = 0 if form == "complementarity" else draw.count(0, min(3, n - 1))
    A = draw.sparse(rows, n)
    if form == "saddle":
        for row in A:
            row[groups[int(row[groups[0]].any())]] = 0
    M = _matrix(draw, groups, form, monotonicity)
    return System(groups, M, terms, lower, upper, A, draw.count(0, min(rows, 2)))


def _matrix(draw, groups, form, monotonicity):
    n = groups[-1][-1] + 1
    owner = np.concatenate([np.full(len(group), k) for k, group in enumerate(groups)])
    own = owner[:, None] == owner
    coupling = draw.sparse(n, n)
    if monotonicity == "none" and form != "game":
        return coupling + np.diag(draw.between(0, 1.5, n))
    if monotonicity == "strong" or monotonicity == "none":
        symmetric = draw.definite(n) if draw.chance(0.6) else np.diag(draw.between(0.3, 2, n))
    else:
        # Eighths multiply exactly, so the matrix is semidefinite to the last digit.
        factor = np.round(8 * draw.sparse(1, n)) / 8 * draw.choice(0, 1)
        symmetric = factor.T @ factor
    if form == "saddle":
        symmetric = symmetric * own
    if form in ("saddle", "game"):
        coupling = coupling * ~own
    return symmetric + (2 * coupling if monotonicity == "none" else coupling - coupling.T)


def hopeless_system(draw, form):
    """A system of two entries with no solution, and whether a linear certificate shows it.

    At every point, some condition misses by a fair share of its own terms.
    """
    groups = [np.array([0]), np.array([1])]
    a, b = draw.between(0.3, 3, 2)
    system = System(groups, np.diag([0.0, 1.0]), [], np.zeros(2), np.full(2, np.inf), np.zeros((0, 2)), 0)
    system = replace(system, q=np.array([0.0, -b]), b=np.zeros(0))
    kinds = ["fading", "fading", "steady", "skew"]
    kind = draw.choice(*kinds, *(["hyperbola", "parabola"] if form in ("inequality", "complementarity") else []))
    if kind == "fading":
        negative = [ON_ALL_REALS[1], *ON_POSITIVES[2:5], ON_POSITIVES[6]]
        return replace(system, terms=[Entrywise(groups[0], np.array([a]), draw.choice(*negative))]), False
    if kind == "steady":
        return replace(system, q=np.array([-a, -b])), True
    if kind == "skew":
        return replace(system, M=np.array([[0, a], [-a, 0]]), q=np.array([draw.signed(), -b])), True
    free = replace(system, lower=np.full(2, -np.inf))
    if kind == "hyperbola":
        return replace(free, terms=[Product(0, 0, 1, a)], q=np.array([-b, 0.0])), False
    return replace(free, terms=[Product(0, 0, 0, a)], q=np.array([b, -b])), False
