"""Carries problems to other threads and processes."""

import io
import pickle
from typing import Any

import cvxpy as cp

from ..expressions.errors import ModelError
from ..expressions.ids import advance_ids


def every_variable(problem: Any) -> list[cp.Variable]:
    """With the slacks and multipliers that the user does not see, but that a solve writes."""
    return list(problem.variables() if isinstance(problem, cp.Problem) else problem._model().variables)


class Parcel:
    """A snapshot of `content`, from which any thread or process can take its own copy.

    Lambdas and closures are copied too. A function that cannot be, because it holds a lock or a file, is
    shared between threads and refused to other processes.
    """

    def __init__(self, content: Any) -> None:
        import cloudpickle

        shared: list[Any] = []

        class SharingPickler(cloudpickle.Pickler):
            def persistent_id(self, item: Any) -> int | None:
                if callable(item) and not isinstance(item, type):
                    try:
                        cloudpickle.dumps(item)
                    except Exception:
                        shared.append(item)
                        return len(shared) - 1
                return None

        try:
            self._bytes = cloudpickle.dumps(content)
        except Exception:
            file = io.BytesIO()
            try:
                SharingPickler(file).dump(content)
            except Exception as error:
                raise ModelError(f"The problem cannot be copied for a worker: {error}") from error
            self._bytes = file.getvalue()
        self._shared = shared

    def __getstate__(self) -> dict[str, Any]:
        if self._shared:
            raise ModelError(
                f"{self._shared[0]!r} cannot be sent to another process: it holds something that does not "
                "pickle, such as a lock or an open file. Make that inside the function, or use threads."
            )
        return vars(self)

    def open(self) -> Any:
        shared = self._shared

        class SharingUnpickler(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return shared[place]

        content = SharingUnpickler(io.BytesIO(self._bytes)).load()
        advance_ids(content)
        return content
