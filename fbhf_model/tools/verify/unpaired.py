"""Conditions with no variable of their own: bare equations, and complementarity of two inequalities."""

from typing import NamedTuple

import numpy as np

from ...compiler.model import Condition
from ...expressions.printing import condition_name, index_of, label
from .point import Point, flat
from .scales import Scales

_TINY = 1e-300  # keeps a size of 0 from dividing


class Miss(NamedTuple):
    """By how much of its own terms a condition is missed, and its name."""

    share: float = 0.0
    name: str = ""


def worst_misses(point: Point, scales: Scales) -> tuple[Miss, Miss]:
    """The worst violation, and the most slack that both sides of a condition have together."""
    conditions = [c for c in point.model.conditions if c.target is None and c.value.size]
    sides = [side for c in conditions for side in (c.value, c.other) if side is not None]
    shares = (flat(side) / np.maximum(size, _TINY) for side, size in zip(sides, scales.term_sizes(sides)))
    violation, slack = Miss(), Miss()
    for condition in conditions:
        least = -np.abs(next(shares)) if condition.other is None else np.minimum(next(shares), next(shares))
        least = np.where(np.isnan(least), -np.inf, least)
        if -least.min() > violation.share:
            violation = Miss(float(-least.min()), entry_of(condition, int(least.argmin())))
        if least.max() > slack.share:
            slack = Miss(float(least.max()), entry_of(condition, int(least.argmax())))
    return violation, slack


def entry_of(condition: Condition, position: int) -> str:
    index = index_of(position, condition.value.shape)
    if condition.path:
        return condition_name((*condition.path, *index))
    return condition_name((f"({label(condition.written)})", *index)) if index else label(condition.written)
