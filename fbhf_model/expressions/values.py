"""The values of nodes, as arrays."""

from typing import Any

import numpy as np
import scipy.sparse as sp


def dense(value: Any) -> Any:
    return (
        value if type(value) is np.ndarray else value.toarray() if sp.issparse(value) else np.asarray(value)
    )


def numbers_in(value: Any) -> Any:
    return value if type(value) is np.ndarray or not sp.issparse(value) else value.tocoo().data


def numeric(node: Any, *values: Any) -> Any:
    """An atom's value, in its own shape, from those of its arguments."""
    values = values[: len(node.args)]
    try:
        result = node.numeric(list(values))
    except (TypeError, ValueError, AttributeError, IndexError, NotImplementedError):
        if not any(map(sp.issparse, values)):
            raise
        result = node.numeric([dense(value) for value in values])
    if type(result) is not np.ndarray:
        if sp.issparse(result) and result.shape == node.shape:
            return result
        result = dense(result)
    if result.shape == node.shape:
        return result
    return result.reshape(node.shape) if result.size == node.size else np.broadcast_to(result, node.shape)
