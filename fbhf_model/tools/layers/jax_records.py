"""A solve's record as arrays, which are all that JAX hands from a forward pass to its backward pass.

So JAX decides how long a record lives. Its size must be known before the solve, so it has room to spare.
"""

import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...expressions.cvxpy_internals import sparsity_pattern, stored_value
from ...expressions.errors import ModelError
from ..sensitivity.layer import SolutionMap

_SPARE = 2  # times the expected size, where that depends on the values
_HEADER = 512  # bytes that a pickle adds to an array, at most
_DENSE, _SPARSE = 8, 24  # bytes for an entry; the second is with its indices


def room_for_point(solution_map: SolutionMap) -> int:
    return _HEADER + _SPARE * _DENSE * solution_map.point_size


def room_for_unlisted(solution_map: SolutionMap) -> int:
    room = _HEADER
    for parameter in solution_map.unlisted:
        if (places := sparsity_pattern(parameter)) is not None:
            room += _HEADER + _DENSE * (1 + len(places)) * len(places[0])
        elif sp.issparse(value := stored_value(parameter)):
            room += _HEADER + _SPARE * _SPARSE * (value.nnz + max(value.shape))
        else:
            room += _HEADER + _DENSE * parameter.size
    return room


def packed(arrays: Sequence[Any], room: int) -> np.ndarray:
    content = pickle.dumps(arrays)
    if len(content) > room:
        raise ModelError(
            "At these values the model is much larger than at those for which the layer was traced. Call the "
            "layer on them outside any transformation, then call jax.clear_caches(), and try again."
        )
    return np.frombuffer(content.ljust(room, b"\0"), np.uint8)


def unpacked(content: np.ndarray) -> Any:
    """None for the zeros that JAX leaves where a branch was not taken."""
    return pickle.loads(content.tobytes()) if content[0] else None
