"""Square systems that are unsymmetric and may be singular: a dense, a sparse and a Krylov way to solve them."""

from .choice import square_system, suits_dense
from .dense import DenseSystem
from .least_squares import LeastSquares, least_squares
from .system import SquareSystem

__all__ = ["DenseSystem", "LeastSquares", "SquareSystem", "least_squares", "square_system", "suits_dense"]
