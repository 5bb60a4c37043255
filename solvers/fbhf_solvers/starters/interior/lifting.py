"""Rewrites g and h as bounds, interval rows and cones, which have barriers, and maps points back."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...linear import LinearMap
from ...problem.form import Block, Candidate, Problem
from ...problem.workspace import Workspace
from ...resolvents import Box, ExponentialCones, PowerCones, PsdCone, SecondOrderCones, Simplex
from ...resolvents.grouped import Ball
from ...resolvents.resolvent import ConicForm, Resolvent
from ...resolvents.shifted import BARRIER_CONES
from ...runtime.arrays import Indices, Vector

_Compressed = tuple[Vector, Indices, Indices]
"""A CSR matrix's three arrays. On a small model, each SciPy matrix that is made takes as long as a step."""


@dataclass
class _Rows:
    """One cone's rows, as a matrix over (x, Kx + b, extra variables)."""

    cone: Resolvent
    matrix: _Compressed
    columns: Indices
    offset: Vector
    origin: Indices | None
    """Where these rows are entries of (x, Kx + b) themselves."""


def _rank(cone: Resolvent) -> tuple[int, int]:
    return [isinstance(cone, kind) for kind in BARRIER_CONES].index(True), getattr(cone, "order", 0)


def _is_plain(work: Workspace) -> bool:
    cones = work.problem.composed
    return (
        all(isinstance(resolvent, Box) for resolvent, _ in work.g.blocks)
        and all(isinstance(cone, BARRIER_CONES) for cone in cones)
        and not np.equal(*work.g.bounds).any()
        and all(
            _rank(a) < _rank(b) or (isinstance(b, PsdCone) and _rank(a) == _rank(b))
            for a, b in zip(cones, cones[1:])
        )
    )


class Lifting:
    """`lifted` has bounds for g. Its h is at most one each of Box, second-order, exponential and power cones,
    in that order, then semidefinite cones by order."""

    def __init__(
        self, work: Workspace, forms: list[tuple[Resolvent, Indices, ConicForm | None]] | None
    ) -> None:
        self.original = self.lifted = work
        if forms is None:
            return
        n, known = work.n, work.n + work.m
        parts, costs, width = [], [], known
        self._rounded = np.zeros(known, dtype=bool)
        self._bounded: list[tuple[Resolvent, Indices]] = []
        for resolvent, place, form in forms:
            if form is None:
                own = np.ones(place.size), np.arange(place.size), np.arange(place.size + 1)
                parts.append(_Rows(resolvent, own, place, np.zeros(place.size), place))
                continue
            if isinstance(resolvent, Simplex | Ball):
                self._bounded.append((resolvent, place))
            else:
                self._rounded[place] = True
            columns = np.concatenate([place, np.arange(width, width + form.cost.size - place.size)])
            width += columns.size - place.size
            costs.append((columns, form.cost))
            stops = np.cumsum([cone.size for cone in form.cones])
            for cone, stop in zip(form.cones, stops):
                rows = slice(stop - cone.size, stop)
                parts.append(_Rows(cone, _cut(form.matrix, rows), columns, form.offset[rows], None))
        self._cost = np.zeros(width)
        for columns, cost in costs:
            self._cost[columns] = cost
        parts.sort(key=lambda part: _rank(part.cone))

        matrix = _stacked(parts, width)
        matrix.eliminate_zeros()
        offset = np.concatenate([np.zeros(0), *(part.offset for part in parts)])
        origin = np.concatenate(
            [
                np.zeros(0, dtype=np.intp),
                *(np.full(p.cone.size, -1) if p.origin is None else p.origin for p in parts),
            ]
        )
        boxes = [part.cone.bounds() for part in parts if isinstance(part.cone, Box)]
        low, high = (np.concatenate([np.zeros(0), *(box[side] for box in boxes)]) for side in (0, 1))
        variables = np.concatenate([np.arange(n), np.arange(known, width)])
        bounds, kept = _bounds_from_rows(matrix, offset, low, high, variables)
        self._matrix, self._origin = matrix[kept], origin[kept]
        self._transposed = self._matrix.T
        cones = [Box(low[kept[: low.size]], high[kept[: low.size]]), *_merged([part.cone for part in parts])]
        lifted = self._problem(variables, offset[kept], bounds, [c for c in cones if c.size])
        self.lifted = Workspace(lifted)

    def _problem(self, variables: Indices, offset: Vector, bounds: Box, cones: list[Resolvent]) -> Problem:
        problem, n, size = self.original.problem, self.original.n, variables.size
        pick = LinearMap.selection(np.arange(n), size)
        rows = slice(n, n + problem.rows)
        on_rows = self._matrix[:, rows]
        K = LinearMap.of(self._matrix[:, variables]) + LinearMap.of(on_rows) @ (problem.K @ pick)
        cost = self._cost[variables]
        cost[:n] += problem.offset + problem.K.T @ self._cost[rows]
        psd, linear = (pick.T @ (matrix @ pick) for matrix in (problem.psd, problem.linear))
        terms = tuple(
            replace(term, inner=term.inner @ pick, outer=term.outer and pick.T @ term.outer)
            for term in problem.terms
        )
        direct = (Block(bounds, np.arange(size)),)
        return Problem(cost, psd, linear, terms, direct, K, offset + on_rows @ problem.b, tuple(cones))

    def restore(self, point: Candidate, tau: Vector, sigma: Vector) -> Candidate:
        """A lifted block is judged by its own resolvent, so the result does not depend on the lifting."""
        work, n = self.original, self.original.n
        if self.lifted is work:
            return point
        assert point.slack is not None
        x = point.x[:n]
        values = np.concatenate([x, work.rows_at(x)])
        multipliers = (self._transposed @ point.y + self._cost)[: values.size]
        multipliers[:n] += point.normal[:n]
        slack = np.concatenate([point.slack[:n], np.zeros(work.m)])
        direct = self._origin >= 0
        values[self._origin[direct]] = point.u[direct]
        slack[self._origin[direct]] += point.slack[self.lifted.n :][direct]
        for resolvent, place in self._bounded:
            # On a bounded set every vector is an ε-normal, and the support function gives the ε.
            values[place] = resolvent(values[place])
            slack[place] = (
                abs(resolvent.support(multipliers[place])[1] - multipliers[place] @ values[place])
                / place.size
            )
        blur = None
        if self._rounded.any():
            exact = work.pair_at(values[:n], multipliers[:n], values[n:], multipliers[n:], tau, sigma)
            values = np.where(self._rounded, np.concatenate([exact.x, exact.u]), values)
            multipliers = np.where(self._rounded, np.concatenate([exact.normal, exact.y]), multipliers)
            slack[self._rounded], blur = 0.0, exact.blur
        if (
            fixed := np.equal(*work.g.bounds)
        ).any():  # any multiplier suits such an entry, so it gets the exact one
            slope = work.operator(values[:n]) + work.problem.K.T.apply(multipliers[n:])
            multipliers[:n][fixed] = -slope[fixed]
        return Candidate(values[:n], multipliers[:n], values[n:], multipliers[n:], slack, blur)


def lift(work: Workspace) -> Lifting | None:
    """None if a block has no conic form."""
    if _is_plain(work):
        return Lifting(work, None)
    entries = np.arange(work.n + work.m)
    forms = []
    for blocks, places in ((work.g, entries[: work.n]), (work.h, entries[work.n :])):
        for resolvent, place in blocks.blocks:
            form = None if isinstance(resolvent, BARRIER_CONES) else resolvent.conic()
            if form is None and not isinstance(resolvent, BARRIER_CONES):
                return None
            forms.append((resolvent, places[place], form))
    return Lifting(work, forms)


def _cut(matrix: sp.csr_array, rows: slice) -> _Compressed:
    matrix = matrix.tocsr()
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    return matrix.data[entries], matrix.indices[entries], starts


def _stacked(parts: list[_Rows], width: int) -> sp.csr_array:
    data, columns, counts = [np.zeros(0)], [np.zeros(0, np.intp)], [np.zeros(1, np.intp)]
    for part in parts:
        values, indices, starts = part.matrix
        data.append(values)
        columns.append(part.columns[indices])
        counts.append(np.diff(starts))
    starts = np.concatenate(counts).cumsum()
    return sp.csr_array(
        (np.concatenate(data), np.concatenate(columns), starts), shape=(starts.size - 1, width)
    )


def _bounds_from_rows(
    matrix: sp.csr_array, offset: Vector, low: Vector, high: Vector, variables: Indices
) -> tuple[Box, np.ndarray]:
    """Interval rows on one variable become its bounds, unless that would leave it no interior."""
    rows = np.flatnonzero(np.diff(matrix.indptr)[: low.size] == 1)
    rows = rows[np.isin(matrix.indices[matrix.indptr[rows]], variables)]
    columns, factors = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    ends = np.sort([(low[rows] - offset[rows]) / factors, (high[rows] - offset[rows]) / factors], axis=0)
    lower, upper = np.full(matrix.shape[1], -np.inf), np.full(matrix.shape[1], np.inf)
    np.maximum.at(lower, columns, ends[0])
    np.minimum.at(upper, columns, ends[1])
    closed = lower >= upper
    lower[closed], upper[closed] = -np.inf, np.inf
    kept = np.ones(matrix.shape[0], dtype=bool)
    kept[rows[~closed[columns]]] = False
    return Box(lower[variables], upper[variables]), kept


def _merged(cones: list[Resolvent]) -> list[Resolvent]:
    kinds: dict[type, list] = defaultdict(list)
    for cone in cones:
        kinds[BARRIER_CONES[_rank(cone)[0]]].append(cone)
    merged: list[Resolvent] = []
    if kinds[SecondOrderCones]:
        merged.append(SecondOrderCones(np.concatenate([cone.sizes for cone in kinds[SecondOrderCones]])))
    if kinds[ExponentialCones]:
        merged.append(ExponentialCones(sum(cone.size for cone in kinds[ExponentialCones]) // 3))
    if kinds[PowerCones]:
        merged.append(PowerCones(np.concatenate([cone.exponents for cone in kinds[PowerCones]])))
    return merged + kinds[PsdCone]
