"""A quasiconvex objective at the points that a bisection finds, which are only right to a tolerance."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from ..expressions.cvxpy_internals import save_value, values_kept
from ..expressions.walking import subexpressions

Point = dict[cp.Variable, Any]

_TRIALS = 4  # pairs of opposite moves, of which few all run along a level set


class Cost:
    def __init__(self, expression: cp.Expression) -> None:
        self._expression, self.variables = expression, expression.variables()
        self.jumps = any(
            isinstance(node, cp.ceil | cp.floor | cp.sign | cp.length)
            for node in subexpressions([expression])
        )

    def at(self, point: Point) -> float:
        with values_kept(point), np.errstate(all="ignore"):
            for variable, value in point.items():
                save_value(variable, value)
            return float(np.ravel(self._expression.value)[0])

    def change(self, point: Point, share: float, of: float = 0.0) -> float:
        """How far the cost moves if each entry moves by this share of itself, or of `of` if that is larger."""
        rng, here, changes = np.random.default_rng(0), self.at(point), [0.0]
        for _ in range(_TRIALS):
            moves = {v: share * np.maximum(abs(x), of) * _signs(rng, np.shape(x)) for v, x in point.items()}
            changes += [
                abs(self.at({v: np.asarray(x + way * moves[v]) for v, x in point.items()}) - here)
                for way in (-1, 1)
            ]
        return max(filter(math.isfinite, changes))


def _signs(rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
    """Symmetric for a square matrix, which may have to stay so."""
    signs = rng.choice([-1.0, 1.0], shape)
    return np.triu(signs) + np.triu(signs, 1).T if len(shape) == 2 and shape[0] == shape[1] else signs
