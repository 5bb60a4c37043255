"""What CVXPY hands to a conic solver."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.errors import ModelError


@dataclass(frozen=True, eq=False)
class ConeData:
    """Minimise x·P x / 2 + c·x + constant, with b - A x in the cones."""

    P: sp.csc_array | None
    c: Vector
    constant: float
    A: sp.csc_array
    b: Vector
    equalities: int
    linear_rows: int
    """The equalities, then the inequalities."""
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    powers: list[float]

    @staticmethod
    def of(data: dict[str, Any]) -> "ConeData":
        """From the dict that `get_problem_data` returns."""
        cones = data["dims"]
        return ConeData(
            P=data.get("P"),
            c=np.array(data["c"], dtype=float),
            constant=float(data.get("offset", 0.0)),
            A=data["A"],
            b=np.asarray(data["b"], dtype=float),
            equalities=cones.zero,
            linear_rows=cones.zero + cones.nonneg,
            second_order=cones.soc,
            semidefinite=cones.psd,
            exponential=cones.exp,
            powers=cones.p3d,
        )

    @property
    def has_objective(self) -> bool:
        return bool(self.c.any() or (self.P is not None and self.P.count_nonzero()))

    def cone_starts(self) -> list[Indices]:
        """The first row of each second-order, semidefinite, exponential and power cone."""
        triangles = [order * (order + 1) // 2 for order in self.semidefinite]
        groups = (self.second_order, triangles, [3] * self.exponential, [3] * len(self.powers))
        starts = np.cumsum([self.linear_rows, *(size for group in groups for size in group)])
        return np.split(starts[:-1], np.cumsum([len(group) for group in groups[:-1]]))

    def contradiction(self) -> Vector | None:
        """A Farkas vector if one row can never hold, as in `x >= inf`; else None."""
        infinite = np.isinf(self.b)
        if infinite.any():
            if infinite[self.linear_rows :].any():
                raise ModelError(
                    "A cone constraint has an infinite constant. Only linear constraints and bounds may."
                )
            infinite[self.equalities :] &= self.b[self.equalities :] < 0
            if infinite.any():
                return np.where(infinite, -np.sign(self.b), 0.0)
        return None
