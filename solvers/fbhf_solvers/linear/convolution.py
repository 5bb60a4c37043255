"""A convolution as a factor. Its matrix has as many entries as the kernel's and the signal's lengths multiplied."""

import numpy as np
import scipy.sparse as sp
from scipy import fft
from scipy.ndimage import maximum_filter1d

from ..runtime.arrays import Vector
from .factors import Factor

_FFT_WORK = 1.5  # sparse multiply-adds for each n log₂ n of a transform and its inverse
_CALL_WORK = 15_000  # and for calling them


class Convolution(Factor):
    """x -> the full convolution of `kernel` with x, which has `length` entries; or that map's adjoint."""

    is_transform = True

    def __init__(self, kernel: Vector, length: int, adjoint: bool = False) -> None:
        self._kernel, self._length, self._adjoint = kernel, length, adjoint
        full = length + kernel.size - 1
        self.shape = (length, full) if adjoint else (full, length)
        self.entries = kernel.size * length
        self._padded = fft.next_fast_len(full, real=True)
        self._spectra = [fft.rfft(part, self._padded) for part in (kernel, np.abs(kernel))]
        if adjoint:
            self._spectra = [spectrum.conj() for spectrum in self._spectra]
        self.work = _CALL_WORK + _FFT_WORK * self._padded * float(np.log2(self._padded))

    @property
    def stored(self) -> int:
        return self._padded

    def _filtered(self, x: Vector, spectrum: Vector) -> Vector:
        return fft.irfft(fft.rfft(x, self._padded) * spectrum, self._padded)[: self.shape[0]]

    def add_to(self, x: Vector, out: Vector) -> None:
        out += self._filtered(x, self._spectra[0])

    def magnitudes(self, x: Vector, largest: bool = False) -> Vector:
        width, sizes = self._kernel.size, np.abs(self._kernel)
        padded = x if self._adjoint else np.pad(x, width - 1)
        peaks = maximum_filter1d(padded, width)[width // 2 : width // 2 + self.shape[0]]
        # The peaks keep a transform's rounding out of the rows that are empty or tiny.
        sums = np.clip(self._filtered(x, self._spectra[1]), 0.0, sizes.sum() * peaks)
        return np.minimum(sums, sizes.max() * peaks) if largest else sums

    def tosparse(self) -> sp.csr_array:
        offsets = np.arange(self._kernel.size) * (1 if self._adjoint else -1)
        return sp.diags_array(self._kernel, offsets=offsets, shape=self.shape, format="csr")

    def _transposed(self) -> "Convolution":
        return Convolution(self._kernel, self._length, not self._adjoint)


class Autocorrelation:
    """The product with weight · Cᵀ C for a full convolution C, in two transforms where C and then Cᵀ take four."""

    def __init__(self, convolution: Convolution, weight: float) -> None:
        self._padded, self._spectrum = convolution._padded, weight * np.abs(convolution._spectra[0]) ** 2

    def apply(self, x: Vector) -> Vector:
        spectrum = fft.rfft(x, self._padded)
        spectrum *= self._spectrum
        return fft.irfft(spectrum, self._padded, overwrite_x=True)[: x.size]

    def add_to(self, x: Vector, out: Vector) -> None:
        out += self.apply(x)
