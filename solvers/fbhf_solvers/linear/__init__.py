"""Linear maps that keep their structure: sparse stays sparse, dense stays dense, products stay factored."""

from .convolution import Convolution
from .dense import Dense
from .factors import Factor, Kronecker, Opaque
from .maps import LinearMap
from .sparse import Sparse

__all__ = ["Convolution", "Dense", "Factor", "Kronecker", "LinearMap", "Opaque", "Sparse"]
