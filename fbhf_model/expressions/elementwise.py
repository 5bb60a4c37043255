"""Elementwise functions: their values, their slopes, and ranges that hold both over an interval.

A smooth elementwise atom needs only its entry in `FUNCTIONS`. A slope is written once, in terms of the table's
other functions `f`, and serves both for numbers and for symbolic gradients.

Each gives NaN outside its domain. Arguments after those in `slopes` are data, which are constant in a solve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

Interval = tuple[Any, Any]
EVERYTHING: Interval = (-np.inf, np.inf)
_POSITIVE: Interval = (0.0, np.inf)
_NUMERIC = SimpleNamespace()  # the table's functions, on arrays


@dataclass(frozen=True)
class Function:
    value: Callable[..., Any]
    slopes: tuple[Callable[..., Any], ...]
    """slope(f, *arguments), for each argument that has one."""
    ranges: Callable[..., list[Interval]] | None = None
    """From the arguments' intervals, those of the value and of each slope."""
    domain: Callable[..., Interval] = lambda *data: EVERYTHING
    """Of the first argument."""
    atom: type | None = None
    """CVXPY's atom for it, with the same arguments."""
    smooth: bool = True
    """False if it has a kink. Its slopes are then for numbers only."""
    data_slopes: tuple[Callable[..., Any], ...] = ()
    """slope(*arguments), on numbers, for each datum. Sensitivities need them, as a datum may be a parameter."""

    def slope(self, position: int, *arguments: Any) -> Any:
        """The derivative in one argument, entry by entry."""
        if position < len(self.slopes):
            return self.slopes[position](_NUMERIC, *arguments)
        return self.data_slopes[position - len(self.slopes)](*arguments)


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
    **traits: Any,
) -> Function:
    """The value and the slope are both monotone between the `turns`."""

    def ranges(u: Interval, *data: Interval) -> list[Interval]:
        low, high = (np.clip(end, *domain) + 0.0 for end in u)
        points = [low, high, *(np.clip(turn, low, high) for turn in turns)]
        return [
            hull(*(f(point, *(d[0] for d in data)) for point in points))
            for f in (value, partial(slope, _NUMERIC))
        ]

    return Function(value, (slope,), ranges, lambda *data: domain, **traits)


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


def _wave(value: Any, slope: Any, phase: float, **traits: Any) -> Function:
    return Function(
        value, (slope,), lambda u: [_cosine_range(u, phase + k * np.pi / 2) for k in (0, 1)], **traits
    )


def _extreme(pick: Any, wins: Any) -> Function:
    def ranges(a: Interval, b: Interval) -> list[Interval]:
        shares = [hull(share(u[0], v[1]), share(u[1], v[0])) for u, v in ((a, b), (b, a))]
        return [(pick(a[0], b[0]), pick(a[1], b[1])), *shares]

    def share(a: Any, b: Any) -> Any:
        return np.where(a == b, 0.5, wins(a, b))

    return Function(pick, (lambda f, a, b: share(a, b), lambda f, a, b: share(b, a)), ranges, smooth=False)


def _on_positive(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *u: np.where(reduce(np.minimum, u) < 0, np.nan, function(*u))


def _ratio(a: Any, b: Any) -> Any:
    return np.where(b == 0, 0.0, a / b)


def _clip(u: Any, limit: Any) -> Any:
    return np.minimum(np.maximum(u, -limit), limit)


FUNCTIONS: dict[str, Function] = {
    "exp": _unary(np.exp, lambda f, u: f.exp(u), atom=cp.exp),
    "log": _unary(np.log, lambda f, u: f.reciprocal(u), domain=_POSITIVE, atom=cp.log),
    "log1p": _unary(np.log1p, lambda f, u: f.reciprocal(1 + u), domain=(-1.0, np.inf), atom=cp.log1p),
    "entr": _unary(
        _on_positive(special.entr), lambda f, u: -1 - f.log(u), (1 / np.e,), _POSITIVE, atom=cp.entr
    ),
    "logistic": _unary(lambda u: np.logaddexp(0.0, u), lambda f, u: f.sigmoid(u), atom=cp.logistic),
    "sigmoid": _unary(special.expit, lambda f, u: f.multiply(f.sigmoid(u), f.sigmoid(-u))),
    "xexp": _unary(lambda u: u * np.exp(u), lambda f, u: f.xexp(u) + f.exp(u), (-2.0, -1.0), atom=cp.xexp),
    "reciprocal": _unary(
        _on_positive(lambda u: 1 / np.abs(u)), lambda f, u: -f.power(u, -2.0), domain=_POSITIVE
    ),
    "sin": _wave(np.sin, lambda f, u: f.cos(u), -np.pi / 2, atom=cp.nlp.sin),
    "cos": _wave(np.cos, lambda f, u: -f.sin(u), 0.0, atom=cp.nlp.cos),
    "tan": Function(np.tan, (lambda f, u: 1 + f.tan(u) ** 2,), atom=cp.nlp.tan),
    "sinh": _unary(np.sinh, lambda f, u: (f.exp(u) + f.exp(-u)) / 2, atom=cp.nlp.sinh),
    "tanh": _unary(
        np.tanh, lambda f, u: 4 * f.multiply(f.sigmoid(2 * u), f.sigmoid(-2 * u)), atom=cp.nlp.tanh
    ),
    "asinh": _unary(np.arcsinh, lambda f, u: f.power(1 + u**2, -0.5), atom=cp.nlp.asinh),
    "atanh": _unary(np.arctanh, lambda f, u: f.reciprocal(1 - u**2), domain=(-1.0, 1.0), atom=cp.nlp.atanh),
    "normcdf": _unary(
        special.ndtr, lambda f, u: f.exp(-(u**2) / 2) / np.sqrt(2 * np.pi), atom=cp.nlp.normcdf
    ),
    "rel_entr": Function(
        _on_positive(special.rel_entr),
        (lambda f, a, b: f.log(a) - f.log(b) + 1, lambda f, a, b: -f.multiply(a, f.reciprocal(b))),
        atom=cp.rel_entr,
    ),
    "power": Function(
        _power,
        (lambda f, u, p: f.monomial(u, p, p - 1),),
        _power_ranges,
        _power_domain,
        data_slopes=(lambda u, p: special.xlogy(u**p, u),),
    ),
    "monomial": Function(
        lambda u, c, p: np.where(c == 0, 0.0, c * _power(u, p)),  # c uᵖ, and 0 wherever c is
        (lambda f, u, c, p: f.monomial(u, f.multiply(c, p), p - 1),),
        lambda u, c, p: [product_range(c, part) for part in _power_ranges(u, p)],
        lambda c, p: _power_domain(p),
        data_slopes=(lambda u, c, p: u**p, lambda u, c, p: np.where(c == 0, 0.0, c * special.xlogy(u**p, u))),
    ),
    "multiply": Function(
        np.multiply,
        (lambda f, a, b: b, lambda f, a, b: a),
        lambda a, b: [product_range(a, b), b, a],
        atom=cp.multiply,
    ),
    "divide": Function(np.divide, (lambda f, a, b: 1 / b, lambda f, a, b: -a / b / b), _quotient_ranges),
    "ratio": Function(_ratio, (lambda f, a, b: f.ratio(1.0, b), lambda f, a, b: f.ratio(-a, b**2))),
    "huber": _unary(
        lambda u, limit: 2 * special.huber(limit, u),
        lambda f, u, limit: 2 * f.clip(u, limit),
        data_slopes=(lambda u, limit: 2 * np.maximum(np.abs(u) - limit, 0.0),),
    ),
    "clip": _unary(
        _clip,
        lambda f, u, limit: 1.0 * (np.abs(u) <= limit),
        smooth=False,
        data_slopes=(lambda u, limit: np.sign(u) * (np.abs(u) > limit),),
    ),
    "abs": _unary(np.abs, lambda f, u: np.sign(u), atom=cp.abs, smooth=False),
    "sign": Function(
        np.sign,
        (lambda f, u: np.zeros_like(u),),
        lambda u: [(np.sign(u[0]), np.sign(u[1])), _POSITIVE],
        smooth=False,
    ),
    "maximum": _extreme(np.maximum, np.greater_equal),
    "minimum": _extreme(np.minimum, np.less_equal),
}
vars(_NUMERIC).update({name: function.value for name, function in FUNCTIONS.items()})
NAMES = {function.atom: name for name, function in FUNCTIONS.items() if function.atom is not None}
"""The entry for each of CVXPY's atoms."""
