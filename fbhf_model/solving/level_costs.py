"""A quasiconvex objective at the points that a bisection finds, which are only right to a tolerance."""

from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.runtime.arrays import peak

from ..expressions.cvxpy_internals import atoms, save_value, values_kept
from ..expressions.values import dense
from ..expressions.walking import subexpressions

Point = dict[cp.Variable, Any]

_TRIALS = 4  # pairs of opposite moves, of which few all run along a level set


class Cost:
    def __init__(self, expression: cp.Expression) -> None:
        self._expression, self.variables = expression, expression.variables()
        nodes = subexpressions([expression])
        self.jumps = any(isinstance(node, cp.ceil | cp.floor | cp.sign | cp.length) for node in nodes)
        self._ratios = [
            node for node in nodes if isinstance(node, atoms.DivExpression) and not node.args[1].is_constant()
        ]

    def at(self, point: Point) -> float:
        return _value(self._expression, point).item()

    def change(self, point: Point, share: float, of: float = 0.0) -> float:
        """How far the cost moves if each entry moves by this share of itself, or of `of` if that is larger."""
        return _change(self._expression, point, share, of).item()

    def is_zero_by_zero(self, point: Point, share: float, of: float) -> bool:
        """Whether both parts of a ratio are lost in this share of its largest variable, or of `of`."""
        for ratio in self._ratios:
            size = max(of, *(peak(point[variable]) for variable in ratio.variables()))
            above, below = (
                abs(_value(part, point)) <= _change(part, point, share, size) for part in ratio.args
            )
            if np.any(above & below):
                return True
        return False


def _value(expression: cp.Expression, point: Point) -> Any:
    with values_kept(point), np.errstate(all="ignore"):
        for variable, value in point.items():
            save_value(variable, value)
        return np.asarray(dense(expression.value), dtype=float)


@np.errstate(all="ignore")
def _change(expression: cp.Expression, point: Point, share: float, of: float) -> Any:
    rng, here, changes = np.random.default_rng(0), _value(expression, point), []
    for _ in range(_TRIALS):
        moves = {v: share * np.maximum(abs(x), of) * _signs(rng, np.shape(x)) for v, x in point.items()}
        changes += [
            abs(_value(expression, {v: np.asarray(x + way * moves[v]) for v, x in point.items()}) - here)
            for way in (-1, 1)
        ]
    return np.max(changes, axis=0, initial=0.0, where=np.isfinite(changes))


def _signs(rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
    """Symmetric for a square matrix, which may have to stay so."""
    signs = rng.choice([-1.0, 1.0], shape)
    return np.triu(signs) + np.triu(signs, 1).T if len(shape) == 2 and shape[0] == shape[1] else signs
