"""A model's variables as one vector, and its expressions as functions of that vector."""

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from ...compiler.model import Model
from ...expressions.cvxpy_internals import dense_value
from ...expressions.given_values import Given, with_givens_held
from ...expressions.selections import selected
from ...expressions.walking import subexpressions


def flat(expression: cp.Expression) -> np.ndarray:
    """The current value, in Fortran order."""
    value = np.asarray(dense_value(expression), dtype=float)
    if value.size != expression.size:
        value = np.broadcast_to(value, expression.shape)
    return value.ravel(order="F")


def joined(expressions: Iterable[cp.Expression]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(flat, expressions)])


def chosen_in(item: Any) -> list[cp.Variable]:
    nodes = subexpressions([item], lambda node: not isinstance(node, Given))
    return [node for node in nodes if isinstance(node, cp.Variable)]


def probed(function: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
    """The function's value, or NaN if the point on show is outside the domain of a user's function."""
    try:
        return function(*arguments)
    except Exception:
        return np.array(np.nan)


class Point:
    """The values of `model.variables`. Any other variable in the model's expressions is held fixed."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.x = joined(model.variables)
        ends = np.cumsum([variable.size for variable in model.variables], dtype=int)
        self.places = {v: slice(end - v.size, end) for v, end in zip(model.variables, ends.tolist())}
        self._indices = np.arange(self.x.size)
        self._rows = [self.positions(target) for _, target in model.operators]
        self.show(self.x)

    def show(self, x: np.ndarray) -> None:
        """Makes the expressions evaluate at `x`."""
        for variable, place in self.places.items():
            variable.save_value(x[place].reshape(variable.shape, order="F").copy())

    def move_to(self, x: np.ndarray) -> None:
        self.x = x
        self.show(x)

    def own(self, item: Any) -> list[cp.Variable]:
        return [variable for variable in item.variables() if variable in self.places]

    def chosen(self, item: Any) -> list[cp.Variable]:
        """Those of `own` that occur outside all that is given."""
        if not self.model.takes_given:
            return self.own(item)
        return [variable for variable in chosen_in(item) if variable in self.places]

    def held(self, item: Any) -> Any:
        """An expression or a constraint, with all that is given at its value on show."""
        return with_givens_held(item) if self.model.takes_given else item

    def positions(self, selection: cp.Expression) -> np.ndarray:
        """Where the entries of a variable, or of a slice of one, are in the vector."""
        if isinstance(selection, cp.Variable):
            return self._indices[self.places[selection]]
        found = selected(selection)
        assert found is not None
        return self.places[found[0]].start + found[1]

    def operator(self) -> np.ndarray:
        """F at the point on show."""
        total = np.zeros(self.x.size)
        for (term, _), rows in zip(self.model.operators, self._rows):
            np.add.at(total, rows, flat(term))
        return total

    def name(self, position: int) -> str:
        variable, place = next((v, place) for v, place in self.places.items() if position < place.stop)
        index = np.unravel_index(position - place.start, variable.shape, order="F") if variable.ndim else ()
        return variable.name() + (f"[{', '.join(map(str, index))}]" if index else "")
