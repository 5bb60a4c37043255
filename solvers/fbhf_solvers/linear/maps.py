"""A linear map as a sum of products of factors."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..runtime.arrays import Indices, Vector, vector
from .convolution import Autocorrelation, Convolution
from .dense import Dense, Gram
from .factors import Factor, Opaque
from .products import Chain, chain_entries, multiplied_out
from .sparse import Sparse

SPARSE_SHARE = 0.05  # of an array's entries, below which a sparse product beats BLAS
_SMALL = 4096  # below this many entries, one sparse kernel call beats any structure
_FILL = 2  # a product is multiplied out only if it grows by less than this
_MOST_SUMMANDS = 16  # distributing nested sums multiplies their numbers of terms
_HUGE = 8  # times the product's size; such a sum is worth so many times more summands


class LinearMap(Factor):
    """Immutable. At most one chain is a lone `Sparse`; a map with no chains is zero."""

    def __init__(self, shape: tuple[int, int], chains: Iterable[Chain] = ()) -> None:
        self.shape = (int(shape[0]), int(shape[1]))
        plain: list[Sparse] = []
        others: list[Chain] = []
        for chain in chains:
            if any(map(_is_zero, chain)):
                continue
            if len(chain) == 1 and isinstance(chain[0], Sparse):
                plain.append(chain[0])
            else:
                others.append(chain)
        if len(plain) > 1:
            plain = [_sparse_sum(plain)]
        self.chains: tuple[Chain, ...] = (*((factor,) for factor in plain if factor.entries), *others)
        self.work = sum(factor.work for chain in self.chains for factor in chain)
        self.explicit = all(factor.explicit for chain in self.chains for factor in chain)
        self.sized = self.explicit or all(factor.sized for chain in self.chains for factor in chain)
        if self.chains and self.is_sparse:  # in a small model, calls cost more than arithmetic
            self.add_to = self.chains[0][0].add_to  # type: ignore[method-assign]

    @staticmethod
    def of(matrix: Any) -> "LinearMap":
        """Wrap a factor, a SciPy sparse matrix or `LinearOperator`, or a 2-D array. Nothing is copied."""
        factor: Factor
        if isinstance(matrix, LinearMap):
            return matrix
        if isinstance(matrix, Factor):
            factor = matrix
        elif isinstance(matrix, LinearOperator):
            factor = Opaque(matrix.shape, matrix.matvec, matrix.rmatvec)
        elif sp.issparse(matrix):
            factor = Sparse(matrix)
        else:
            factor = Dense(matrix)
            if factor.entries <= _SMALL or np.count_nonzero(factor.matrix) < SPARSE_SHARE * factor.entries:
                factor = Sparse(factor.matrix)
        return LinearMap(factor.shape, [(factor,)])

    @staticmethod
    def diagonal(values: Vector) -> "LinearMap":
        """Zeros are stored, so the pattern does not depend on the values."""
        return LinearMap.selection(np.arange(values.size), values.size, values)

    @staticmethod
    def identity(size: int) -> "LinearMap":
        return LinearMap.diagonal(np.ones(size))

    @staticmethod
    def selection(indices: Indices, size: int, weights: Any = 1.0) -> "LinearMap":
        """x -> weights * x[indices], for x of length `size`."""
        count = len(indices)
        arrays = (vector(weights, count), np.array(indices), np.arange(count + 1))
        return LinearMap.of(sp.csr_array(arrays, shape=(count, size)))

    @staticmethod
    def sum(maps: Sequence["LinearMap"]) -> "LinearMap":
        """Linear in the number of maps, which repeated `+` is not."""
        if len(maps) == 1:
            return maps[0]
        return LinearMap(maps[0].shape, [chain for part in maps for chain in part.chains])

    @staticmethod
    def vstack(maps: Sequence["LinearMap"], columns: int) -> "LinearMap":
        if len(maps) <= 1:
            return maps[0] if maps else LinearMap((0, columns))
        rows = sum(part.shape[0] for part in maps)
        chains: list[Chain] = [(Sparse(sp.vstack([part.sparse_part for part in maps], format="csr")),)]
        start = 0
        for part in maps:
            if part.structured_chains:
                place = LinearMap.selection(np.arange(start, start + part.shape[0]), rows).T.chains[0]
                chains += [_join(place, chain) for chain in part.structured_chains]
            start += part.shape[0]
        return LinearMap((rows, columns), chains)

    @cached_property
    def structured_chains(self) -> tuple[Chain, ...]:
        """Every chain but the lone sparse matrix."""
        first = self.chains[0] if self.chains else ()
        return self.chains[1:] if len(first) == 1 and isinstance(first[0], Sparse) else self.chains

    @property
    def is_sparse(self) -> bool:
        """Whether the map is one sparse matrix, so that `tosparse` is free."""
        return not self.structured_chains

    @property
    def sparse_part(self) -> sp.csr_array:
        if len(self.chains) > len(self.structured_chains):
            return self.chains[0][0].tosparse()
        return sp.csr_array(self.shape)

    @cached_property
    def entries(self) -> int:  # type: ignore[override]
        return min(sum(chain_entries(chain) for chain in self.chains), self.shape[0] * self.shape[1])

    @property
    def stored(self) -> int:
        return sum(factor.stored for chain in self.chains for factor in chain)

    @property
    def forming_work(self) -> float:
        return max((factor.forming_work for chain in self.chains for factor in chain), default=0.0)

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return max((factor.rounding for chain in self.chains for factor in chain), default=0.0)

    @property
    def is_transform(self) -> bool:  # type: ignore[override]
        return any(factor.is_transform for chain in self.chains for factor in chain)

    @cached_property
    def _products(self) -> tuple[tuple[Factor | Gram | Autocorrelation, ...], ...]:
        return tuple(map(_with_grams, _with_shared_blocks(self.chains)))

    @property
    def has_large_rows(self) -> bool:
        """Whether Aᵀ W A as one map may be quicker than A and then Aᵀ."""
        return len(self.chains) == 1 and any(map(_has_quick_gram, self.chains[0]))

    def step(self, x: Vector, base: Vector, z: Vector, steps: Vector, sign: float, out: Vector) -> None:
        if self.chains and self.is_sparse:
            self.chains[0][0].step(x, base, z, steps, sign, out)
        else:
            super().step(x, base, z, steps, sign, out)

    def add_to(self, x: Vector, out: Vector) -> None:
        for chain in self._products:
            inner = x
            for factor in chain[:0:-1]:
                inner = factor.apply(inner)
            chain[0].add_to(inner, out)

    def magnitudes(self, x: Vector, largest: bool = False) -> Vector:
        out = np.zeros(self.shape[0])
        for chain in self.chains:
            inner = x
            for factor in reversed(chain):
                inner = factor.magnitudes(inner, largest)
            out = np.maximum(out, inner) if largest else out + inner
        return out

    def tosparse(self) -> sp.csr_array:
        parts = (part for chain in self.structured_chains for part in expanded(chain))
        return sum((sp.csr_array(multiplied_out(part)) for part in parts), self.sparse_part)

    def toarray(self) -> Vector:
        parts = (multiplied_out(part) for chain in self.chains for part in expanded(chain))
        arrays = (part.toarray() if sp.issparse(part) else part for part in parts)
        return reduce(np.add, arrays) if self.chains else np.zeros(self.shape)

    def _transposed(self) -> "LinearMap":
        chains = [tuple(factor.T for factor in reversed(chain)) for chain in self.chains]
        return LinearMap((self.shape[1], self.shape[0]), chains)

    def __matmul__(self, other: Any) -> Any:
        """The product with a vector, or the composition with another map."""
        if not isinstance(other, LinearMap):
            return self.apply(np.require(other, np.float64, ["C", "W"]))
        if self.shape[1] != other.shape[0]:
            raise ValueError(f"cannot compose maps of shapes {self.shape} and {other.shape}")
        # Distributing a costly factor over a sum would apply it once for each summand.
        lefts = self.chains if len(self.chains) <= 1 or _is_cheap(other) else ((self,),)
        rights = other.chains if len(other.chains) <= 1 or _is_cheap(self) else ((other,),)
        chains = [_join(left, right) for left in lefts for right in rights]
        return LinearMap((self.shape[0], other.shape[1]), chains)

    def __mul__(self, scalar: float) -> "LinearMap":
        if scalar == 1:
            return self
        return LinearMap(self.shape, [_scaled(chain, scalar) for chain in self.chains if scalar != 0])

    __rmul__ = __mul__

    def __neg__(self) -> "LinearMap":
        return self * -1.0

    def __add__(self, other: "LinearMap") -> "LinearMap":
        return LinearMap.sum([self, other])

    def __sub__(self, other: "LinearMap") -> "LinearMap":
        return self + -other


def expanded(chain: Chain) -> list[Chain]:
    """Chains that add up to this one, with the sums inside it distributed unless they are very many."""
    for at, factor in enumerate(chain):
        if isinstance(factor, LinearMap):
            before, after = chain[:at], chain[at + 1 :]
            # A sum that is far larger than the whole product could fill, where each of its terms stays thin.
            is_huge = math.prod(factor.shape) > _HUGE * chain[0].shape[0] * chain[-1].shape[1]
            if math.prod(map(_summands, chain)) <= _MOST_SUMMANDS * (_HUGE if is_huge else 1):
                return [part for inner in factor.chains for part in expanded(before + inner + after)]
    return [chain]


def _summands(factor: Factor) -> int:
    if not isinstance(factor, LinearMap):
        return 1
    return sum(math.prod(map(_summands, chain)) for chain in factor.chains)


def _is_zero(factor: Factor) -> bool:
    return not (factor.chains if isinstance(factor, LinearMap) else factor.entries)


def _is_cheap(linear: LinearMap) -> bool:
    return linear.is_sparse and linear.entries <= 2 * max(linear.shape)


def _diagonal(factor: Factor) -> Vector | None:
    return factor.diagonal() if isinstance(factor, Sparse) else None


def _is_identity(factor: Factor) -> bool:
    entries = _diagonal(factor)
    return entries is not None and bool((entries == 1).all())


def _with_shared_blocks(chains: Sequence[Chain]) -> list[Chain]:
    """P A R + Q A R as (P + Q) A R, and likewise on the right, as when a residual is bounded on both sides."""
    merged: list[Chain] = []
    for chain in chains:
        for at, other in enumerate(merged if len(chains) <= _MOST_SUMMANDS else ()):
            if joint := _joint(other, chain):
                merged[at] = joint
                break
        else:
            merged.append(chain)
    return merged


def _joint(a: Chain, b: Chain) -> Chain | None:
    if not (len(a) == len(b) == 3 and isinstance(a[1], Dense) and isinstance(b[1], Dense)):
        return None
    same_memory = a[1].matrix.__array_interface__ == b[1].matrix.__array_interface__
    if not (same_memory and all(isinstance(end, Sparse) for end in a[::2] + b[::2])):
        return None
    (left, right), (other_left, other_right) = ([end.tosparse() for end in chain[::2]] for chain in (a, b))
    if _is_same(right, other_right):
        return Sparse(left + other_left), *a[1:]
    return (*a[:2], Sparse(right + other_right)) if _is_same(left, other_left) else None


def _is_same(a: sp.csr_array, b: sp.csr_array) -> bool:
    return all(np.array_equal(getattr(a, name), getattr(b, name)) for name in ("indptr", "indices", "data"))


def _has_quick_gram(factor: Factor) -> bool:
    return Gram.suits(factor) or (isinstance(factor, Convolution) and factor.shape[0] > factor.shape[1])


def _with_grams(chain: Chain) -> tuple[Factor | Gram | Autocorrelation, ...]:
    """The chain with its first Aᵀ A or Aᵀ diag(w) A as one step, for a large dense A or a convolution."""
    for at, factor in enumerate(chain):
        if not (at and _has_quick_gram(factor)):
            continue
        if chain[at - 1] is factor.T:
            start, weights = at - 1, np.ones(factor.shape[0])
        elif at > 1 and chain[at - 2] is factor.T and (diagonal := _diagonal(chain[at - 1])) is not None:
            start, weights = at - 2, diagonal
        else:
            continue
        if isinstance(factor, Dense):
            return *chain[:start], Gram(factor, weights), *chain[at + 1 :]
        if isinstance(factor, Convolution) and (weights == weights[0]).all():
            return *chain[:start], Autocorrelation(factor, weights[0]), *chain[at + 1 :]
    return chain


def _join(left: Chain, right: Chain) -> Chain:
    a, b = left[-1], right[0]
    if _is_identity(a):
        return left[:-1] + right
    if _is_identity(b):
        return left + right[1:]
    if isinstance(a, Sparse) and isinstance(b, Sparse):
        starts, used = b.matrix.indptr, a.matrix.indices
        fill = min(int((starts[used + 1] - starts[used]).sum()), a.shape[0] * b.shape[1])
        if fill <= max(_SMALL, _FILL * (a.entries + b.entries)):
            product = Sparse(a.matrix @ b.matrix)
            rest = left[:-1] + right[1:]
            return rest if rest and _is_identity(product) else (*left[:-1], product, *right[1:])
    return left + right


def _scaled(chain: Chain, scalar: float) -> Chain:
    if isinstance(chain[0], Sparse):
        return (Sparse(chain[0].matrix * scalar), *chain[1:])
    return (Sparse(sp.eye_array(chain[0].shape[0], format="csr") * scalar), *chain)


def _sparse_sum(factors: list[Sparse]) -> Sparse:
    if len(factors) == 2:
        return Sparse(factors[0].matrix + factors[1].matrix)
    parts = [factor.matrix.tocoo() for factor in factors]
    data, rows, columns = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("data", "row", "col")
    )
    return Sparse(sp.csr_array((data, (rows, columns)), shape=factors[0].shape))
