"""What a recorded call does, stated so that `fm.sensitivity` can differentiate it without looking at its code."""

from enum import Enum, auto


class Arithmetic(Enum):
    """The calls that have an exact derivative. Each applies to a vector, and to the rows of `Entries` alike."""

    PICK = auto()
    """(a, key) gives a[key]."""
    MULTIPLY = auto()
    """(a, b) gives their product, entry by entry."""
    ADD = auto()
    """Any number of terms gives their sum."""
    NEGATE = auto()
    JOIN = auto()
    """Any number of parts gives them end to end."""
    FLATTEN = auto()
    """An array gives its entries in Fortran order."""
    APPLY_MATRIX = auto()
    """(a, matrix) gives matrix @ a."""
    SUM_GROUPS = auto()
    """(a, targets, count) gives `count` sums, with a[i] added to the one numbered targets[i]."""
    KEEP = auto()
    """(a, anything) gives a, checked or cleared of rounding noise."""
    HESSIAN = auto()
    """(P, w) gives w (P + Pᵀ), the Hessian of w xᵀPx."""
    ROOT_OF_HALF = auto()
    """H gives an R with 2 RᵀR = H."""


class Choice(Enum):
    """The compiler's decisions that hide a parameter's effect on the solution."""

    COPY_INTO_CONES = auto()
    """The decision is the value itself, which CVXPY's cones then hold as a constant."""
    DROP_ZERO_WEIGHTS = auto()
    """The decision is a mask of the entries that a term loses, because their weights are 0."""
