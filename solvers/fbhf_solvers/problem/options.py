"""The options of a solve, checked."""

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from ..runtime.errors import ModelError

AUTOMATIC = ("auto", "splitting")
ALGORITHMS = (*AUTOMATIC, "method1", "method2", "fbhf", "fbf", "fb")

# name: (low, high, whether low itself is allowed)
_RANGES = {
    "tol": (0, 1, True),
    "eps_abs": (0, math.inf, True),
    "max_iters": (0, math.inf, True),
    "time_limit": (0, math.inf, True),
    "alpha": (0, math.inf, False),
    "theta": (0, 1, False),
    "delta": (0, 1, False),
    "delta_bar": (0, 1, True),
    "relaxation": (0, 2, False),
}


@dataclass(frozen=True)
class Options:
    tol: float = 1e-6
    eps_abs: float = 0.0
    max_iters: int = 1_000_000
    time_limit: float = math.inf
    warm_start: bool = True
    nearest_to: Any = None
    """As the user wrote it. The caller turns it into a `Nearest`."""
    algorithm: str = "auto"
    alpha: float | None = None
    theta: float | None = None
    delta: float | None = None
    delta_bar: float | None = None
    relaxation: float | None = None
    check_monotone: bool | None = None
    verbose: bool = False
    callback: Callable[[Any], Any] | None = None


_DEFAULTS = Options()
_NAMES = [field.name for field in fields(Options)] + ["eps_rel"]


def parse_options(given: Mapping[str, Any]) -> Options:
    """Options from keyword arguments, where None stands for the default."""
    if not given:
        return _DEFAULTS
    for name in given:
        if name not in _NAMES:
            close = difflib.get_close_matches(name, _NAMES, n=1)
            advice = f"Did you mean {close[0]!r}?" if close else f"The options are {', '.join(_NAMES)}."
            raise ModelError(f"Unknown option {name!r}. {advice}")
    values = {name: value for name, value in given.items() if value is not None}
    if "eps_rel" in values:
        eps_rel = _number("eps_rel", values.pop("eps_rel"), *_RANGES["tol"])
        if values.setdefault("tol", eps_rel) != eps_rel:
            raise ModelError("tol and eps_rel are the same option; give only one of them.")
    for name in ("time_limit", "max_iters"):
        if isinstance(values.get(name), Real) and values[name] == math.inf:
            values[name] = 2**62
    for name in values.keys() & _RANGES.keys():
        values[name] = _number(name, values[name], *_RANGES[name])
    if "max_iters" in values:
        if not values["max_iters"].is_integer():
            raise ModelError(f"max_iters must be a whole number, not {values['max_iters']}.")
        values["max_iters"] = int(values["max_iters"])
    options = Options(**values)
    _check_together(options)
    return options


def _number(name: str, value: Any, low: float, high: float, low_allowed: bool) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (low_allowed and number == low):
            return number
    raise ModelError(
        f"{name} must be a number in {'[' if low_allowed else '('}{low}, {high}), not {value!r}."
    )


def _check_together(options: Options) -> None:
    if not isinstance(options.algorithm, str) or options.algorithm not in ALGORITHMS:
        raise ModelError(f"Unknown algorithm {options.algorithm!r}. Choose from {', '.join(ALGORITHMS)}.")
    if options.callback is not None and not callable(options.callback):
        raise ModelError(f"callback must be callable, not {options.callback!r}.")
    if options.tol == 0 and options.eps_abs == 0:
        raise ModelError("tol must be positive unless eps_abs is.")
    if (options.delta or 0) + (options.delta_bar or 0) >= 1:
        raise ModelError("Convergence needs delta + delta_bar < 1.")
    if options.algorithm not in (*AUTOMATIC, "method1") and options.relaxation not in (None, 1):
        raise ModelError(f"With algorithm={options.algorithm!r}, relaxation can only be 1.")
    if options.nearest_to is not None and options.algorithm not in (*AUTOMATIC, "method2"):
        raise ModelError(
            f"algorithm={options.algorithm!r} finds some solution, not the nearest. "
            "Use nearest_to with algorithm='auto' or 'method2'."
        )
