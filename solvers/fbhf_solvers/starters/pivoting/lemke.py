"""Lemke's method, from several kinds of start.

A path that starts at a vertex of the constraints and never relaxes them ends at a solution if they are bounded,
whatever M is. That covers games on simplices. Lemke and Howson's start covers a bimatrix game written as an LCP.
"""

from collections.abc import Generator

import numpy as np

from ...runtime.arrays import Indices, Vector, peak
from .mixed_lcp import MixedLcp
from .tableau import TINY, Tableau

Pivots = Generator[None, None, Vector | None]
"""Yields after each pivot, and returns z if it found one."""

_GOOD_PIVOT = 0.01  # of the best on offer


def path(lcp: MixedLcp, attempt: int) -> Pivots:
    """Each attempt follows another path. The first is the one that has the guarantee."""
    generator, kind = np.random.default_rng(attempt), attempt % 4
    tableau = Tableau(lcp.M, lcp.q)
    tableau.unsigned[:-1] = np.tile(lcp.free, 2)
    if kind == 1 and not lcp.free.any() and (lcp.M >= 0).all():
        return (yield from _from_dropped_label(tableau, generator))
    wanted = lcp.free.copy()
    if kind == 2:  # constraints that the user wrote as conditions show by having no variable of their own
        wanted |= (lcp.q < 0) & (np.diag(lcp.M) == 0)
    if kind == 3 and attempt > 3:
        wanted |= generator.random(wanted.size) < generator.random()
    yield from _bring_in(tableau, np.flatnonzero(wanted), generator)
    cover = generator.uniform(0.1, 1.0, tableau.n) if attempt else np.ones(tableau.n)
    if kind != 3:
        feasibility = np.concatenate([lcp.constraint, ~lcp.constraint])[tableau.basic]
        cover *= ~feasibility | tableau.infeasible()
    return (yield from _from_ray(tableau, cover * ~tableau.unsigned[tableau.basic]))


def _bring_in(
    tableau: Tableau, wanted: Indices, generator: np.random.Generator
) -> Generator[None, None, None]:
    """Makes the wanted z basic and their w not, as far as the rank allows, and keeps the others complementary."""
    n = tableau.n
    rows, columns = list(wanted), []
    for entering in wanted + n:
        sizes = np.abs(tableau.entries[:, tableau.place[entering]])
        if rows and sizes[rows].max() > 1e3 * TINY * max(peak(sizes), 1.0):
            tableau.exchange(rows.pop(int(sizes[rows].argmax())), entering)
            yield
        else:
            columns.append(entering)
    # What is left are constraints and their multipliers. Each takes one more variable in with it.
    others = np.setdiff1d(np.arange(n), wanted)
    for row in rows:
        if not (columns and others.size):
            return
        along = tableau.entries[row, tableau.place[others + n]]
        back = np.abs(tableau.entries[np.ix_(others, tableau.place[columns])])
        quality = np.abs(along) * back.max(axis=1)
        if quality.max() <= TINY:
            continue
        feasible = along * tableau.values[row] <= 0
        pick = int(
            np.argmax(
                (quality > _GOOD_PIVOT * quality.max()) * (1 + feasible + generator.random(others.size))
            )
        )
        tableau.exchange(row, others[pick] + n)
        sizes = np.abs(tableau.entries[others[pick], tableau.place[columns]])
        tableau.exchange(others[pick], columns.pop(int(sizes.argmax())))
        others = np.delete(others, pick)
        yield


def _from_ray(tableau: Tableau, cover: Vector) -> Pivots:
    artificial = 2 * tableau.n
    tableau.entries[:, tableau.place[artificial]] = cover
    tableau.mark()
    row = tableau.last_row_lifted(artificial)
    if row is None:
        return tableau.z()
    return (yield from _follow(tableau, tableau.exchange(row, artificial), (artificial,)))


def _from_dropped_label(tableau: Tableau, generator: np.random.Generator) -> Pivots:
    """One strategy rises until the other player's rows hold, and then that player's best reply does."""
    label = int(generator.integers(tableau.n))
    leaving, ends = label, (label, label + tableau.n)
    for _ in range(2):
        entering = tableau.complement(leaving)
        if (row := tableau.last_row_lifted(entering)) is None:
            return None
        leaving = tableau.exchange(row, entering)
        yield
        if leaving in ends:
            break
    if tableau.infeasible().any():
        return None
    return (yield from _follow(tableau, leaving, ends))


def _follow(tableau: Tableau, leaving: int, ends: tuple[int, ...]) -> Pivots:
    """Each variable that leaves is followed in by its complement, until one of `ends` leaves."""
    while leaving not in ends:
        entering = tableau.complement(leaving)
        if (row := tableau.blocking_row(entering, ends)) is None:
            return None
        leaving = tableau.exchange(row, entering)
        yield
    return tableau.z()
