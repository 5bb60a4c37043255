"""Decides which resolvents act directly on x and which on rows of Kx + b, and maps multipliers back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbhf_solvers.problem.form import Block
from fbhf_solvers.problem.result import INFEASIBLE, Outcome
from fbhf_solvers.resolvents import Box, PiecewiseLinear, Shifted
from fbhf_solvers.runtime.arrays import Indices, Vector

from ..affine.arithmetic import joined, picked
from ..affine.entries import Entries
from ..affine.extraction import Form
from ..affine.parametric import Live, decide, is_live, lift, now
from . import kinds
from .convex_terms import Dual, Parts, Rows, Use, batches, merged
from .kinds import Claim
from .linear_rows import LinearRows, Mask
from .simplices import Simplices, find_simplices


class Placement:
    """`direct`, `K`, `b` and `composed` are the backend's, and follow the parameters."""

    def __init__(self, parts: Parts, width: int) -> None:
        self._taken, self._projections = np.zeros(width, dtype=bool), parts.projections
        self._scales: dict[kinds.Kind, float] = {}
        claims = {claim: [use for use in parts.set_valued if use.kind.claim is claim] for claim in Claim}
        self._claim(claims[Claim.OVER_BOUNDS])
        self.linear = linear = LinearRows(parts.rows, ~self._taken)
        projected = [piece for projection in self._projections for piece in projection.rows]
        for piece, start in zip(
            projected, np.cumsum([linear.equality.size, *(p.form.size for p in projected)])
        ):
            piece.start = int(start)
        bounded = decide(
            lambda lower, upper: (lower > -np.inf) | (upper < np.inf), linear.lower, linear.upper
        )
        self._claim(claims[Claim.NONNEGATIVE], bounded)
        self._in_domain = np.flatnonzero(self._taken & bounded)
        self.simplices: list[Simplices] = find_simplices(linear, self._taken) if bounded.any() else []
        self._claim(claims[Claim.SET] + claims[Claim.FUNCTION], bounded)
        self._claim(claims[Claim.WITH_BOUNDS])

        blocks = [simplices.block for simplices in self.simplices]
        self._kinked: Live = None
        for uses in batches(use for use in parts.set_valued if use.columns is not None):
            blocks.append(self._kinked_block(uses) if uses[0].kind is kinds.KINKED else _block(uses))
        if (boxed := np.flatnonzero(bounded & ~self._taken)).size:
            blocks.append(lift(Block, lift(Box, *self._bounds(boxed)), boxed))
        self.direct = lift(lambda *all_blocks: all_blocks, *blocks)

        absorbed = np.concatenate([np.zeros(0, np.intp), *(found.sums.rows for found in self.simplices)])
        self.kept = lift(np.setdiff1d, linear.kept, absorbed) if absorbed.size else linear.kept
        forms = [linear.form.take(self.kept)]
        sides = [lift(np.take, side, self.kept) for side in (linear.row_lower, linear.row_upper)]
        resolvents, start = [lift(lambda low, high: Box(low, high) if low.size else None, *sides)], 0
        for uses in batches(use for use in parts.set_valued if use.columns is None):
            form, resolvent = _resolvent(uses)
            forms.append(form)
            resolvents.append(resolvent)
            for use in uses:
                use.start, start = start, start + use.form.size
        stacked = Form.stack(forms)
        self.K, self.b = lift(Entries.map, stacked.entries, width), stacked.offset
        self.composed = lift(lambda *items: tuple(item for item in items if item is not None), *resolvents)

    def _claim(self, uses: Sequence[Use], bounded: Mask | None = None) -> None:
        """Lets each use act directly if it selects entries that are free, and not `bounded`."""
        for use in uses:
            selection = None if is_live(use.form.entries) else use.form.entries.as_selection()
            if selection is None or self._taken[selection[0]].any():
                continue
            columns, scale = selection
            if (
                bounded is not None
                and bounded[columns].any()
                and not self._implies_bounds(use, columns, scale)
            ):
                continue
            if use.kind is not kinds.KINKED:
                scale = _common(scale)
                if scale is None or (use.kind.merges and self._scales.setdefault(use.kind, scale) != scale):
                    continue
            use.columns, use.scale = columns, scale
            self._taken[columns] = True

    def _bounds(self, columns: Indices) -> list[Live]:
        return [picked(side, columns) for side in (self.linear.lower, self.linear.upper)]

    def _implies_bounds(self, use: Use, columns: Indices, scale: Vector) -> bool:
        def implied(lower: Vector, upper: Vector, offset: Vector) -> bool:
            low, high = np.sort([scale * lower + offset, scale * upper + offset], axis=0)
            return bool((low <= 0).all() and (high == np.inf).all())

        return use.kind.claim is Claim.NONNEGATIVE and decide(
            implied, *self._bounds(columns), use.form.offset
        )

    def _kinked_block(self, uses: Sequence[Use]) -> Live:
        """Slopes and kinks in the units of x, together with its bounds."""
        form, (left, right) = merged(uses)
        columns, scale = joined([use.columns for use in uses]), joined([use.scale for use in uses])
        slopes = lift(lambda left, right: np.sort([scale * left, scale * right], axis=0), left, right)
        kinks = lift(lambda offset: 0.0 - offset / scale, form.offset)
        self._kinked = lift(lambda *data: (columns, *data), slopes, kinks)
        resolvent = lift(
            lambda slopes, *rest: PiecewiseLinear(*slopes, *rest), slopes, kinks, *self._bounds(columns)
        )
        for use in uses:
            use.resolvent = resolvent
        return lift(Block, resolvent, columns)

    def row_multipliers(self, outcome: Outcome) -> Vector:
        """Those of all the linear rows, wherever they went."""
        linear, x, normal = self.linear, outcome.x, outcome.normal.copy()
        kept, known = now(self.kept), np.zeros(linear.equality.size)
        known[kept] = outcome.y[: kept.size]
        for simplices in self.simplices:
            simplices.share_out(normal, known)
        if outcome.status != INFEASIBLE and self._kinked is not None:
            columns, (left, right), kinks = now(self._kinked)
            low, high = np.where(x[columns] > kinks, right, left), np.where(x[columns] < kinks, left, right)
            normal[columns] -= np.clip(normal[columns], low, high)
        if outcome.status != INFEASIBLE and (columns := self._in_domain).size:
            normal[columns] *= (x[columns] == now(linear.lower)[columns]) | (
                x[columns] == now(linear.upper)[columns]
            )
        projected = [p.multipliers(x, self._share(p.use, outcome, known)) for p in self._projections]
        return np.concatenate([linear.multipliers(normal, known), *projected])

    def dual_value(self, dual: Dual, outcome: Outcome, row_multipliers: Vector) -> Any:
        shares = [self._share(piece, outcome, row_multipliers) for piece in dual.pieces]
        if len(shares) != 1:
            return dual.read(np.concatenate(shares)) if shares else None
        piece = dual.pieces[0]
        if isinstance(piece, Use) and piece.kind is kinds.LEVEL_SET:
            argument = piece.form.affine(outcome.x.size)
            return dual.read(shares[0], argument.map @ outcome.x + argument.offset)
        return dual.read(shares[0])

    def _share(self, piece: Rows | Use, outcome: Outcome, row_multipliers: Vector) -> Vector:
        if isinstance(piece, Rows):
            return row_multipliers[piece.start : piece.start + piece.form.size]
        if piece.columns is not None:
            return outcome.normal[piece.columns] / piece.scale
        return outcome.y[now(self.kept).size + piece.start :][: piece.form.size]


def _common(scales: Vector) -> float | None:
    """Their one value. An svec of an svec gives 1 only up to rounding."""
    first = float(scales[0])
    if scales.size > 1 and np.abs(scales - first).max() > 1e-15 * abs(first):
        return None
    return round(first) * 1.0 if abs(abs(first) - 1) < 1e-15 else first


def _resolvent(uses: Sequence[Use]) -> tuple[Form, Live]:
    form, data = merged(uses)
    resolvent = lift(uses[0].kind.make, *data)
    for use in uses:
        use.resolvent = resolvent
    return form, resolvent


def _block(uses: Sequence[Use]) -> Live:
    form, resolvent = _resolvent(uses)
    scale, columns = uses[0].scale, joined([use.columns for use in uses])
    return lift(
        lambda plain, shift: Block(
            Shifted(plain, shift, scale) if scale != 1 or shift.any() else plain, columns
        ),
        resolvent,
        form.offset,
    )
