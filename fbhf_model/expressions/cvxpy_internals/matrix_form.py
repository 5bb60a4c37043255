"""How an affine atom hands its matrix to CVXPY's cone form."""

from typing import Any

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import mul_expr


def matrix_product(matrix: Any, argument: Any, shape: tuple[int, ...]) -> tuple[Any, list[cp.Constraint]]:
    """What `graph_implementation` returns for `matrix @ argument`."""
    return mul_expr(cp.Constant(matrix).canonical_form[0], argument, shape), []
