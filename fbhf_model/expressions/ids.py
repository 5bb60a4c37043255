"""Keeps the ids of unpickled expressions distinct from new ones.

CVXPY tells variables apart by id, and every process counts ids from 1. Two variables that share one are
silently taken for the same.
"""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp

from fbhf_solvers.runtime.forks import ForkSafeLock

from .cvxpy_internals import skip_ids_to
from .errors import ModelError
from .packages import is_ours

_LOCK = ForkSafeLock()
_NODES = (cp.Expression, cp.Constraint, cp.Problem, cp.Minimize, cp.Maximize)


def advance_ids(problem: Any) -> None:
    """Makes every id handed out from now on differ from those in `problem`, which keeps its own.

    `problem` is a problem of any class, an expression, or a container of them.
    """
    ids = (getattr(part, "id", None) for part in _parts(problem))
    last = max((number for number in ids if isinstance(number, int)), default=0)
    with _LOCK:
        skip_ids_to(last + 1)


def check_ids(problem: Any) -> None:
    """`advance_ids`, and a refusal of a model that mixes loaded leaves with older ones of the same id."""
    leaves: dict[int, Any] = {}
    for part in _parts(problem, public=True):
        if isinstance(part, cp.Variable | cp.Parameter) and leaves.setdefault(part.id, part) is not part:
            raise ModelError(
                f"{leaves[part.id].name()} and {part.name()} are different objects with the same CVXPY id, "
                f"{part.id}, so they would be confused. This happens when an unpickled model is mixed with "
                "variables or parameters that were made before it was loaded, or with another copy of it. "
                "Load it first, and take its variables from its .variables()."
            )
    with _LOCK:
        skip_ids_to(max(leaves, default=0) + 1)


def _parts(root: Any, public: bool = False) -> Iterator[Any]:
    """Each of CVXPY's and our objects under `root`, once. `public` follows only the nodes' arguments."""
    seen, stack = set(), [root]
    while stack:
        item = stack.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, list | tuple | set | frozenset):
            stack.extend(item)
        elif isinstance(item, dict):
            stack.extend([*item, *item.values()])
        elif isinstance(item, _NODES):
            yield item
            stack.extend(item.args if public else vars(item).values())
        elif is_ours(type(item)):
            stack.extend(getattr(item, "__dict__", {}).values())
