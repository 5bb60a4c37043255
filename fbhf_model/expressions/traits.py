"""What must be known of an expression when a user hands it over.

Each atom keeps its answer, as it keeps CVXPY's, so a part that many conditions or costs share is walked once.
"""

from typing import Any, NamedTuple

from .cvxpy_internals import Leaf, children
from .degree import MAX_DEPTH, TOO_DEEP
from .errors import ModelError
from .exponents import is_inexact
from .walking import postorder

_KEPT = "_fbhf_traits"


class Traits(NamedTuple):
    depth: int
    complex: bool
    """Whether a leaf is."""
    inexact: bool
    """Whether CVXPY has rounded an exponent on which its value depends."""


def traits_of(root: Any) -> Traits:
    """Refuses a nest too deep for CVXPY's own recursive methods."""
    for node in postorder(root, below=_unknown_children):
        if hasattr(node, _KEPT):
            continue
        depth, is_complex, inexact = 0, isinstance(node, Leaf) and node.is_complex(), is_inexact(node)
        for child in children(node):
            below = getattr(child, _KEPT)
            depth, is_complex, inexact = max(depth, below[0] + 1), is_complex or below[1], inexact or below[2]
        if depth > MAX_DEPTH:
            raise ModelError(TOO_DEEP)
        setattr(node, _KEPT, (depth, bool(is_complex), inexact))  # a plain tuple, as it goes into pickles
    return Traits(*getattr(root, _KEPT))


def _unknown_children(node: Any) -> list[Any]:
    return [] if hasattr(node, _KEPT) else children(node)
