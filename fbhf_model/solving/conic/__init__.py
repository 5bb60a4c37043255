"""The `solver="FBHF"` route: CVXPY's cone data, solved by the same backend."""

from .solver_route import FBHF

__all__ = ["FBHF"]
