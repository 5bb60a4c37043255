"""What the modelling layer raises."""

from typing import Any

from fbhf_solvers.errors import ModelError

__all__ = ["ModelError", "NotMonotoneError"]


class NotMonotoneError(ModelError):
    """The operator is not monotone.

    `witness` is a pair of points `(u, v)`, each a `{variable: value}` dict, with <F(u) - F(v), u - v> < 0.
    """

    def __init__(self, message: str, witness: Any = None) -> None:
        super().__init__(message)
        self.witness = witness
