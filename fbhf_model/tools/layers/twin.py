"""A private copy of a model, compiled at an earlier solve's parameters while the user's problem goes on."""

import io
import pickle
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from ...compiler.model import Model
from ...expressions.applied.real_operator import RealOperator
from ...expressions.packages import is_from_cvxpy, is_ours
from ...expressions.walking import subexpressions
from ...solving.session import Session

_CONTAINERS = (list, tuple, dict, set, frozenset)


class Twin:
    """`parameters` and `variables` are the copies of those given. Data and functions are shared, not copied."""

    def __init__(
        self, model: Model, parameters: Sequence[cp.Parameter], variables: Sequence[cp.Variable]
    ) -> None:
        roots = [*(F for F, _ in model.operators), *model.penalties, *model.constraints, model.value]
        roots += [condition.value for condition in model.conditions]
        # With each node after its arguments, the copy does not recurse through a deep expression.
        _, copy, self.parameters, self.variables = _copied(
            (subexpressions(roots), model, parameters, variables)
        )
        for parameter in self.parameters:
            parameter.__class__ = cp.Parameter  # a CallbackParam could not be given an earlier value
        self.session = Session(copy)


def _is_structure(item: Any) -> bool:
    if isinstance(item, cp.Constant | RealOperator):
        return False
    if type(item) in _CONTAINERS or isinstance(item, cp.Expression | cp.Constraint):
        return True
    return is_from_cvxpy(type(item)) or is_ours(type(item))


def _copied(content: Any) -> Any:
    """A pickle keeps CVXPY's ids, which `deepcopy` renews, so the copy is compiled just as the original is."""
    shared: dict[str, Any] = {}

    class Writer(pickle.Pickler):
        def persistent_id(self, item: Any) -> str | None:
            if type(item) is str or _is_structure(item):
                return None
            shared[key := str(id(item))] = item
            return key

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: str) -> Any:
            return shared[key]

    file = io.BytesIO()
    Writer(file).dump(content)
    file.seek(0)
    return Reader(file).load()
