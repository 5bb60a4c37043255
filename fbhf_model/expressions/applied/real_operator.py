"""A user's operator as a real map whose products are checked.

A complex vector is held as its real parts followed by its imaginary parts. In those terms the transpose is the
conjugate transpose, so everything after this point is real.
"""

from contextlib import nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fbhf_solvers.runtime.arrays import Vector, peak, probe_generator
from fbhf_solvers.runtime.core_count import available_cores

from ..errors import ModelError

if TYPE_CHECKING:
    from fbhf_solvers.linear import Factor

_ADJOINT_DIGITS = 0.6  # the share of the dtype's digits to which <Av, w> and <v, A'w> must agree
_WORTH_THREADS = 100_000  # entries
_MODERATE = 1e15  # a larger entry comes from diverging iterates, and may overflow through no fault of A


class RealOperator:
    """`source` has `shape`, `matvec` and `rmatvec`. It is taken to be constant."""

    def __init__(self, source: Any, complex_input: bool) -> None:
        self.source, self.complex_input = source, complex_input
        self.rows, self.columns = map(int, source.shape)
        self.name = f"<{self.rows}x{self.columns} {getattr(source, 'kind_name', 'operator')}>"
        declared = np.dtype(getattr(source, "dtype", None) or float)
        self._takes_complex = declared.kind == "c"
        self._precision: Any = np.float64
        self.epsilon = _epsilon(declared)
        """The rounding of a product."""
        random = probe_generator()
        probe = random.standard_normal(self.columns * (1 + complex_input))
        try:
            image = self._image(probe)
        except ModelError:
            if self.epsilon == _epsilon(np.float64):
                raise
            self._precision = np.float32  # doubles go first, as many such operators then round less
            image = self._image(probe)
        self.complex_output = image.dtype.kind == "c"
        self.epsilon = max(self.epsilon, _epsilon(image.dtype))
        self.shape = (self.rows * (1 + self.complex_output), probe.size)
        self._tested = self._adjoint_error(
            probe, _real(image, self.complex_output), random.standard_normal(self.shape[0])
        )

    def __deepcopy__(self, memo: Any) -> "RealOperator":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "factor"}

    @property
    def fingerprint(self) -> Any:
        """Tells one operator from another, and from itself after a change to its data."""
        return getattr(self.source, "token", id(self.source)), self.complex_input, self._tested

    @cached_property
    def factor(self) -> "Factor":
        from .factor_choice import factor_of

        return factor_of(self)

    def product(self, x: Vector) -> Vector:
        image = self._image(x)
        if image.dtype.kind == "c" and not self.complex_output:
            raise ModelError(f"In fm.linear, {self.name} gave real numbers at first and complex ones later.")
        return _real(image, self.complex_output)

    def adjoint(self, y: Vector) -> Vector:
        return _real(self._either("rmatvec", y, self.complex_output, self.columns), self.complex_input)

    @property
    def has_exact_adjoint(self) -> bool:
        return bool(self._tested[2] <= self.epsilon**_ADJOINT_DIGITS)

    def check_adjoint(self) -> None:
        if not self.has_exact_adjoint:
            forward, backward, _ = self._tested
            raise ModelError(
                f"In fm.linear, the adjoint of {self.name} is wrong: for random v and w, <A v, w> is "
                f"{forward:.9g} but <v, A^H w> is {backward:.9g}. rmatvec must apply the conjugate transpose. "
                "If it is meant to be approximate, pass check_adjoint=False."
            )

    def _adjoint_error(self, v: Vector, image: Vector, w: Vector) -> tuple[float, float, float]:
        """Both inner products, and their difference over the typical size of either."""
        back = self.adjoint(w)
        forward, backward = float(image @ w), float(v @ back)
        size = float(np.linalg.norm(image) + np.linalg.norm(back))
        return forward, backward, abs(forward - backward) / size if size else 0.0

    def _image(self, x: Vector) -> Any:
        return self._either("matvec", x, self.complex_input, self.rows)

    def _either(self, method: str, v: Vector, is_complex: bool, length: int) -> Any:
        v = v.astype(self._precision)  # a copy, which the operator may overwrite
        if not is_complex:
            return self._call(method, v, length)
        real, imaginary = np.split(v, 2)
        if self._takes_complex or (method == "rmatvec" and not self.complex_input):
            return self._call(method, real + 1j * imaginary, length)
        # An operator that is declared real may drop an imaginary part, and may reuse its output array.
        return self._call(method, real, length).copy() + 1j * self._call(method, imaginary, length)

    def _call(self, method: str, v: Any, length: int) -> Any:
        what = f"In fm.linear, {'the adjoint (rmatvec) of ' * (method == 'rmatvec')}{self.name}"
        try:
            with _on_all_cores() if v.size >= _WORTH_THREADS else nullcontext():
                result = np.asarray(getattr(self.source, method)(v))
        except (NotImplementedError, AttributeError, RecursionError) as error:
            if method == "matvec":
                raise
            raise ModelError(f"{what} is missing, and the solver needs it. {error}") from error
        except ModelError:
            raise
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"{what} failed on a vector of shape {v.shape}, for which it must return one of shape "
                f"({length},): {error}"
            ) from error
        if result.size != length or result.dtype.kind not in "biufc":
            raise ModelError(f"{what} returned {result.dtype} of shape {result.shape}, not {length} numbers.")
        if not np.isfinite(result).all() and peak(np.abs(v)) < _MODERATE:
            raise ModelError(f"{what} returned NaN or infinite values for a finite vector.")
        return result.reshape(length)


def _on_all_cores() -> Any:
    """Many operators are made of SciPy's FFTs, which otherwise keep to one core."""
    from scipy import fft

    return fft.set_workers(max(fft.get_workers(), available_cores()))


def _epsilon(dtype: Any) -> float:
    double = float(np.finfo(float).eps)
    return max(float(np.finfo(dtype).eps), double) if np.dtype(dtype).kind in "fc" else double


def _real(values: Any, both_parts: bool) -> Vector:
    """A fresh array, as the operator may reuse its own."""
    if both_parts:
        return np.concatenate([values.real, values.imag], dtype=np.float64)
    return np.array(values.real, dtype=np.float64)
