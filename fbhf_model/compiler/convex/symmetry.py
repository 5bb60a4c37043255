"""The equations that keep the argument of an atom such as `lambda_max` symmetric.

Data such as Q D Qᵀ are symmetric only to the rounding of their largest entries. So little asymmetry cannot move an
eigenvalue, and is no reason for an equation.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.runtime.arrays import Vector

from ...expressions.selections import positions
from ..affine.entries import FIRST_SOURCE, Entries
from ..affine.extraction import Form
from ..affine.meanings import Arithmetic
from ..affine.parametric import lift
from ..affine.rounding import without_noise

_SLACK = 100  # times the usual rounding, for the products and inverses that made the data


def skew_part(form: Form, shape: tuple[int, ...]) -> Form:
    """Each entry above the diagonal, less its mirror image."""
    rows, columns = np.triu_indices(shape[-1], 1)
    above, below = (positions(shape)[..., i, j].ravel() for i, j in ((rows, columns), (columns, rows)))
    skew = form.take(above) + -form.take(below)
    entries = lift(_true_entries, skew.entries, form.entries, meaning=Arithmetic.KEEP)
    return Form(entries, lift(_true_offset, skew.offset, form.offset, meaning=Arithmetic.KEEP))


def kept_symmetric(constraint: Any) -> cp.Expression | None:
    """The matrix, if this is the equation that one of CVXPY's canonicalisers writes for its symmetry."""
    if len(constraint.args) != 2 or any(type(side) is not cp.upper_tri for side in constraint.args):
        return None
    matrix, mirror = (side.args[0] for side in constraint.args)
    return matrix if isinstance(mirror, cp.transpose) and mirror.args[0] is matrix else None


def _true_entries(skew: Entries, whole: Entries) -> Entries:
    """Each coefficient is judged against the largest that its entry of x has anywhere in the matrix."""
    skew, whole = skew.merged(), whole.merged()
    plain = whole.columns < FIRST_SOURCE
    largest = np.zeros(whole.columns[plain].max(initial=0) + 2)  # the last, 0, is for every other column
    np.maximum.at(largest, whole.columns[plain], np.abs(whole.values[plain]))
    values = without_noise(skew.values, _SLACK * largest.take(skew.columns, mode="clip"))
    return skew.where(values != 0)


def _true_offset(skew: Vector, whole: Vector) -> Vector:
    return without_noise(skew, _SLACK * np.abs(whole).max(initial=0.0, where=np.isfinite(whole)))
