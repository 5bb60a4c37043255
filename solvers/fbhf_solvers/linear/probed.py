"""A user's operator as a factor: the sizes of its rows and columns come from a few random products."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..runtime.arrays import Vector, probe_generator
from .factors import MOST_FORMING_PRODUCTS, Opaque

_FIRST_PROBES, _MOST_PROBES = 4, 32
_EVEN = 1.3  # norms that typically differ by less are taken to be equal
_OUTLIER = 4.0  # times the mean norm, which four probes never give by chance
_NOISE = 1.8  # the factor by which 32 probes may miss a norm
_BELOW, _ABOVE = 4.0, 2.0  # a modelled sum stays this near to a probed one, which is never too large
_LARGEST_KEPT = 10_000_000  # entries of a matrix that is kept once it has been formed
_TRANSFORM_WORK = 1.5  # for each n log₂ n: the operator is taken to cost what a few FFTs do


class Probed(Opaque):
    """It is constant and has an adjoint. Its entries are modelled as a row's norm times a column's."""

    sized = is_transform = True

    def __init__(
        self,
        shape: tuple[int, int],
        product: Callable[[Vector], Vector],
        adjoint: Callable[[Vector], Vector],
        work: float = 0.0,
    ) -> None:
        """The functions leave their argument as it is, and return a fresh vector."""
        super().__init__(shape, product, adjoint)
        self.work = work or _TRANSFORM_WORK * sum(shape) * float(np.log2(sum(shape))) + 20_000
        self._matrix: Vector | None = None

    def apply(self, x: Vector) -> Vector:
        return self.product(x)

    def add_to(self, x: Vector, out: Vector) -> None:
        out += self.product(x)

    @cached_property
    def row_norms(self) -> Vector:
        """Noise in these would spoil the metric, so only clear differences are kept."""
        random = probe_generator()

        def mean_square(count: int) -> Vector:
            total = np.zeros(self.shape[0])
            for _ in range(count):
                total += self.apply(random.standard_normal(self.shape[1])) ** 2
            return total / count

        halves = mean_square(_FIRST_PROBES // 2), mean_square(_FIRST_PROBES // 2)
        squares = (halves[0] + halves[1]) / 2
        if _are_even(*halves):
            return np.full(squares.size, np.sqrt(squares.mean()))
        share = _FIRST_PROBES / _MOST_PROBES
        norms = np.sqrt(share * squares + (1 - share) * mean_square(_MOST_PROBES - _FIRST_PROBES))
        middle = np.median(norms[norms > 0]) if norms.any() else 0.0
        return np.where((middle < _NOISE * norms) & (norms < _NOISE * middle), middle, norms)

    @cached_property
    def _signs(self) -> Vector:
        """Of uneven size, so that a difference of equal entries does not cancel."""
        random, shape = probe_generator(), (2, self.shape[1])
        return (random.uniform(0.6, 1.0, shape) * random.choice([-1.0, 1.0], shape)).astype(np.float32)

    def magnitudes(self, x: Vector, largest: bool = False) -> Vector:
        """Root sums of squares stand for the sums. They are smaller, which only tightens a test."""
        rows, columns = self.row_norms, self.T.row_norms
        if not (rows.any() and columns.any() and x.any()):
            return np.zeros(self.shape[0])
        size = float(np.linalg.norm(columns * x) / np.linalg.norm(columns))
        if largest:
            return rows * (size * min(1.0, np.sqrt(self.shape[0] / self.shape[1])))
        if _ABOVE * x.min() >= size:
            return rows * size
        probed = np.maximum(*(np.abs(self.apply(x * signs)) for signs in self._signs))
        return np.clip(rows * size, probed / _BELOW, probed * _ABOVE)

    @property
    def forming_work(self) -> float:
        if self._matrix is not None:
            return 0.0
        small = self.entries <= _LARGEST_KEPT and min(self.shape) <= MOST_FORMING_PRODUCTS
        return min(self.shape) * self.work if small else np.inf

    def toarray(self) -> Vector:
        if self._matrix is not None:
            return self._matrix
        matrix = self.T.toarray().T if self.shape[0] < self.shape[1] else super().toarray()
        if self.entries <= _LARGEST_KEPT:
            self._matrix, self.T._matrix = matrix, matrix.T
        return matrix

    def _transposed(self) -> "Probed":
        assert self.adjoint is not None
        transposed = Probed((self.shape[1], self.shape[0]), self.adjoint, self.product, self.work)
        transposed.rounding = self.rounding
        return transposed


def _are_even(first: Vector, second: Vector) -> bool:
    """From two independent estimates of the squared norms. Only true differences show in their covariance."""
    squares = (first + second) / 2
    mean = squares.mean()
    # With four probes, a share of about 2 t² of equal rows come out below t times the mean.
    if not (first.all() and second.all()) or squares.min() < mean * np.sqrt(1e-3 / squares.size):
        return False
    logs = [np.log(half) / 2 for half in (first, second)]
    variance = float((logs[0] - logs[0].mean()) @ logs[1]) / squares.size
    return bool(squares.max() < _OUTLIER**2 * mean and variance + squares.size**-0.5 < np.log(_EVEN) ** 2)
