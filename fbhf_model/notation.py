"""How anything that a user passes is named in a message."""

from typing import Any

import cvxpy as cp

from .compiler.naming import name_of


def label(item: Any) -> str:
    if isinstance(item, cp.Expression | cp.Constraint):
        return name_of(item)
    text = " ".join(str(item).split())
    return text if len(text) <= 70 else f"{text[:67]}..."
