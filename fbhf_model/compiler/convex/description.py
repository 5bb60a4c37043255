"""The rows that `explain` shows for penalties and constraints."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fbhf_solvers.linear.norms import largest_eigenvalue, norm

from ..affine.extraction import Form
from ..affine.parametric import now
from .convex_terms import Parts, Piece, Use, batches, label_of, label_of_all
from .placement import Placement
from .smooth_part import hessian_of, term_of

_MOST_CONSTANTS = 20  # each costs an eigenvalue, so more terms of one kind than this share a row
_DIRECT, _COMPOSED = "acts directly on the variables", "acts on rows, with multipliers"


def smooth_terms(parts: Parts, width: int) -> Iterator[tuple[str, str, float]]:
    """(label, reason, β)"""
    for batch in batches(parts.smooth):
        for uses in _apart_if_few(batch):
            term = term_of([_frozen(use) for use in uses], width)
            size = norm(term.inner, np.sqrt(term.field.curvature)) ** 2
            yield term.label, "gradient of a smooth convex atom", _inverse(size)
    for pieces in _apart_if_few(parts.quadratic):
        size = largest_eigenvalue(hessian_of(pieces, width).apply, width)
        yield label_of_all(pieces), "gradient of a convex quadratic form", _inverse(size)


def _frozen(use: Use) -> Use:
    """At the parameters' current values, so that describing it adds no work to a re-solve."""
    return replace(
        use, form=Form(now(use.form.entries), now(use.form.offset)), data=tuple(map(now, use.data))
    )


def _apart_if_few(pieces: Sequence[Any]) -> list[Sequence[Any]]:
    return [pieces] if len(pieces) > _MOST_CONSTANTS else [[piece] for piece in pieces]


def _inverse(size: float) -> float:
    return 1 / size if size > 0 else math.inf


def set_valued_terms(
    parts: Parts, placement: Placement, names: Sequence[tuple[Any, str]]
) -> Iterator[tuple[str, str, str]]:
    """(label, reason, resolvent), once for each way in which a term is handled."""
    found: list[tuple[Piece, str, str]] = [
        (use, _COMPOSED if use.columns is None else _DIRECT, now(use.resolvent).name)
        for use in parts.set_valued
    ]
    ways = [(_DIRECT, "box"), (_COMPOSED, "box")]
    way_of_row = np.zeros(placement.linear.equality.size, dtype=np.intp)
    way_of_row[now(placement.kept)] = 1
    for simplices in placement.simplices:
        way_of_row[simplices.sums.rows] = len(ways)
        ways.append(("merged with the lower bounds of its entries", now(simplices.block).resolvent.name))
    for rows in parts.rows:
        own = way_of_row[rows.start : rows.start + rows.form.size]
        found += [(rows, *ways[way]) for way in np.unique(own)]
    keys = {id(constraint): name for constraint, name in names}
    for piece, reason, resolvent in {(id(row[0].origin), *row[1:]): row for row in found}.values():
        yield keys.get(id(piece.origin)) or label_of(piece), reason, resolvent
