"""Linear maps that keep their structure: sparse stays sparse, dense stays dense, products stay factored."""

from .factors import Dense, Factor, Kronecker, Opaque, Sparse
from .maps import LinearMap

__all__ = ["Dense", "Factor", "Kronecker", "LinearMap", "Opaque", "Sparse"]
