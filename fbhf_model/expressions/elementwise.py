"""Elementwise functions: their values, their slopes, and ranges that hold both over an interval.

Each gives NaN outside its domain. Arguments after those that have a slope are constant data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

Interval = tuple[Any, Any]
EVERYTHING: Interval = (-np.inf, np.inf)
_POSITIVE: Interval = (0.0, np.inf)


@dataclass(frozen=True)
class Function:
    value: Callable[..., Any]
    slopes: tuple[Callable[..., Any], ...]
    ranges: Callable[..., list[Interval]] | None = None
    """From the arguments' intervals, those of the value and of each slope."""
    domain: Callable[..., Interval] = lambda *data: EVERYTHING
    """Of the first argument."""


def hull(*values: Any) -> Interval:
    low, high = reduce(np.minimum, values), reduce(np.maximum, values)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def product_range(left: Interval, right: Interval) -> Interval:
    return hull(*(np.where((a == 0) | (b == 0), 0.0, a * b) for a in left for b in right))


def _unary(
    value: Callable[..., Any],
    slope: Callable[..., Any],
    turns: tuple[float, ...] = (0.0,),
    domain: Interval = EVERYTHING,
) -> Function:
    """The value and the slope are both monotone between the `turns`."""

    def ranges(u: Interval, *data: Interval) -> list[Interval]:
        low, high = (np.clip(end, *domain) + 0.0 for end in u)
        points = [low, high, *(np.clip(turn, low, high) for turn in turns)]
        return [hull(*(f(point, *(d[0] for d in data)) for point in points)) for f in (value, slope)]

    return Function(value, (slope,), ranges, lambda *data: domain)


def _power(u: Any, p: Any) -> Any:
    if isinstance(p, float) and p in (3.0, 4.0):  # a tenth of the time of `pow`
        square = u * u
        return square * (u if p == 3 else square)
    return u**p


def _power_domain(p: Any) -> Interval:
    return np.where(p == np.round(p), -np.inf, 0.0), np.inf


def _power_range(u: Interval, p: Any) -> Interval:
    low, high = (np.maximum(end, _power_domain(p)[0]) + 0.0 for end in u)
    pole = np.where((p < 0) & (low < 0) & (high >= 0), np.nan, 0.0)
    return hull(*(np.power(point, p) + pole for point in (low, high, np.clip(0.0, low, high))))


def _power_ranges(u: Interval, p: Interval) -> list[Interval]:
    return [_power_range(u, p[0]), product_range(p, _power_range(u, p[0] - 1))]


def _quotient_ranges(a: Interval, b: Interval) -> list[Interval]:
    inverse, slope = _power_ranges(b, (-1.0, -1.0))
    return [product_range(a, inverse), inverse, product_range(a, slope)]


def _cosine_range(u: Interval, phase: float) -> Interval:
    low, high = u[0] + phase, u[1] + phase
    ends = hull(np.cos(low), np.cos(high))
    top, bottom = (np.floor((high - at) / (2 * np.pi)) >= (low - at) / (2 * np.pi) for at in (0, np.pi))
    return np.where(bottom, -1.0, ends[0]), np.where(top, 1.0, ends[1])


def _wave(value: Any, slope: Any, phase: float) -> Function:
    return Function(value, (slope,), lambda u: [_cosine_range(u, phase + k * np.pi / 2) for k in (0, 1)])


def _extreme(pick: Any, wins: Any) -> Function:
    def ranges(a: Interval, b: Interval) -> list[Interval]:
        shares = [hull(share(u[0], v[1]), share(u[1], v[0])) for u, v in ((a, b), (b, a))]
        return [(pick(a[0], b[0]), pick(a[1], b[1])), *shares]

    def share(a: Any, b: Any) -> Any:
        return np.where(a == b, 0.5, wins(a, b))

    return Function(pick, (share, lambda a, b: share(b, a)), ranges)


def _on_positive(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *u: np.where(reduce(np.minimum, u) < 0, np.nan, function(*u))


def _ratio(a: Any, b: Any) -> Any:
    return np.where(b == 0, 0.0, a / b)


def _clip(u: Any, limit: Any) -> Any:
    return np.minimum(np.maximum(u, -limit), limit)


FUNCTIONS: dict[str, Function] = {
    "exp": _unary(np.exp, np.exp),
    "log": _unary(np.log, np.reciprocal, domain=_POSITIVE),
    "log1p": _unary(np.log1p, lambda u: 1 / (1 + u), domain=(-1.0, np.inf)),
    "entr": _unary(_on_positive(special.entr), lambda u: -1 - np.log(u), (1 / np.e,), _POSITIVE),
    "logistic": _unary(lambda u: np.logaddexp(0.0, u), special.expit),
    "sigmoid": _unary(special.expit, lambda u: special.expit(u) * special.expit(-u)),
    "xexp": _unary(lambda u: u * np.exp(u), lambda u: (1 + u) * np.exp(u), (-2.0, -1.0)),
    "reciprocal": _unary(_on_positive(lambda u: 1 / np.abs(u)), lambda u: -1 / u**2, domain=_POSITIVE),
    "sin": _wave(np.sin, np.cos, -np.pi / 2),
    "cos": _wave(np.cos, lambda u: -np.sin(u), 0.0),
    "tan": Function(np.tan, (lambda u: 1 / np.cos(u) ** 2,)),
    "sinh": _unary(np.sinh, np.cosh),
    "tanh": _unary(np.tanh, lambda u: 1 / np.cosh(u) ** 2),
    "asinh": _unary(np.arcsinh, lambda u: 1 / np.hypot(1.0, u)),
    "atanh": _unary(np.arctanh, lambda u: 1 / (1 - u * u), domain=(-1.0, 1.0)),
    "normcdf": _unary(special.ndtr, lambda u: np.exp(-u * u / 2) / np.sqrt(2 * np.pi)),
    "abs": _unary(np.abs, np.sign),
    "sign": Function(np.sign, (np.zeros_like,), lambda u: [(np.sign(u[0]), np.sign(u[1])), _POSITIVE]),
    "huber": _unary(lambda u, limit: 2 * special.huber(limit, u), lambda u, limit: 2 * _clip(u, limit)),
    "clip": _unary(_clip, lambda u, limit: 1.0 * (np.abs(u) <= limit)),
    "power": Function(
        _power, (lambda u, p: np.where(p == 0, 0.0, p * _power(u, p - 1)),), _power_ranges, _power_domain
    ),
    "multiply": Function(
        np.multiply, (lambda a, b: b, lambda a, b: a), lambda a, b: [product_range(a, b), b, a]
    ),
    "divide": Function(np.divide, (lambda a, b: 1 / b, lambda a, b: -a / b / b), _quotient_ranges),
    "ratio": Function(_ratio, (lambda a, b: _ratio(1.0, b), lambda a, b: _ratio(-a, b * b))),
    "maximum": _extreme(np.maximum, np.greater_equal),
    "minimum": _extreme(np.minimum, np.less_equal),
    "rel_entr": Function(
        _on_positive(special.rel_entr), (lambda a, b: np.log(a / b) + 1, lambda a, b: -a / b)
    ),
}
