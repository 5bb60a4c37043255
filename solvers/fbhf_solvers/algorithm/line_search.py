"""The exact line search: the zero of a rising function of the step length."""

import math
from collections.abc import Callable

_EXACT = 1e-3  # of the slope at the start: what counts as zero
_MOST_TRIALS = 60  # enough to halve a step down to rounding
_STRIDE = 4.0  # a step that is still too short grows by this factor
_EDGE = 0.1  # of the bracket: a chord's zero nearer its short end than this would barely shrink it

Sample = tuple[float, float]


def exact_length(slope: Callable[[float], float], at_start: float) -> float:
    """The t > 0 with slope(t) = 0, trying 1 first. `at_start` is negative, and NaN means that t is too long."""
    short: Sample = (0.0, at_start)
    long = longer = (math.inf, math.inf)
    length = 1.0
    for _ in range(_MOST_TRIALS):
        value = slope(length)
        if abs(value) <= -_EXACT * at_start:
            return length
        if value < 0:
            short = length, value
        else:
            long, longer = (length, value), long
        length = _next_length(short, long, longer)
        if not short[0] < length < long[0]:
            break
    return short[0]


def _next_length(short: Sample, long: Sample, longer: Sample) -> float:
    if long[0] == math.inf:
        return _STRIDE * short[0]
    # The slope is nearly flat up to a kink and steep after it, so the steep side says most about the zero.
    if short[0] < (length := _chord_zero(long, longer)) < long[0]:
        return length
    if short[0] + _EDGE * (long[0] - short[0]) < (length := _chord_zero(short, long)) < long[0]:
        return length
    return (short[0] + long[0]) / 2


def _chord_zero(a: Sample, b: Sample) -> float:
    return a[0] - a[1] * (b[0] - a[0]) / (b[1] - a[1]) if a[1] < b[1] < math.inf else math.nan
