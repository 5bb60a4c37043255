"""What CVXPY hands to a conic solver."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.runtime.arrays import Vector

from ...expressions.errors import ModelError


@dataclass(frozen=True, eq=False)
class ConeData:
    """Minimise x·P x / 2 + c·x + constant, with b - A x in the cones and lower <= x <= upper."""

    P: sp.csc_array | None
    c: Vector
    constant: float
    A: sp.csc_array
    b: Vector
    lower: Vector
    upper: Vector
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
        cones, size = data["dims"], data["c"].size
        lower, upper = data.get("lower_bounds"), data.get("upper_bounds")
        return ConeData(
            P=data.get("P"),
            c=np.array(data["c"], dtype=float),
            constant=float(data.get("offset", 0.0)),
            A=data["A"],
            b=np.asarray(data["b"], dtype=float),
            lower=np.full(size, -np.inf) if lower is None else np.asarray(lower, dtype=float),
            upper=np.full(size, np.inf) if upper is None else np.asarray(upper, dtype=float),
            equalities=cones.zero,
            linear_rows=cones.zero + cones.nonneg,
            second_order=cones.soc,
            semidefinite=cones.psd,
            exponential=cones.exp,
            powers=cones.p3d,
        )

    def contradiction(self) -> Vector | None:
        """A Farkas vector if one row or one entry's bounds can never hold, as in `x >= inf`; else None."""
        infinite = np.isinf(self.b)
        if infinite.any():
            if infinite[self.linear_rows :].any():
                raise ModelError(
                    "A cone constraint has an infinite constant. Only linear constraints and bounds may."
                )
            infinite[self.equalities :] &= self.b[self.equalities :] < 0
            if infinite.any():
                return np.where(infinite, -np.sign(self.b), 0.0)
        if ((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)).any():
            return np.zeros(self.b.size)
        return None
