"""A Dask array as blocks of whole rows, on which tasks run where the blocks are."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

_SLAB = 65_536  # entries that stay in the cache while they are used twice
_FEWEST_SLAB_ROWS = 256  # BLAS needs this many for a quick Gram matrix
_POLL_SECONDS, _SECONDS_WITHOUT_WORKERS = 1.0, 20.0  # a nanny restarts its worker well within the latter


def is_dask_array(item: Any) -> bool:
    return hasattr(item, "__dask_graph__") and hasattr(item, "chunks") and hasattr(item, "rechunk")


def slabs(block: Any) -> Iterator[tuple[slice, Any]]:
    """A few rows at a time, in double precision, so that a task never copies its block."""
    dtype = np.result_type(block.dtype, np.float64)
    if sp.issparse(block):
        yield slice(None), sp.csr_array(block, dtype=dtype)
        return
    height = max(_SLAB // block.shape[1], _FEWEST_SLAB_ROWS)
    for start in range(0, block.shape[0], height):
        yield slice(start, start + height), np.asarray(block[start : start + height], dtype=dtype)


def _product(block: Any, x: Any) -> Any:
    return np.concatenate([np.zeros(0), *(slab @ x for _, slab in slabs(block))])


def _adjoint(block: Any, y: Any) -> Any:
    return np.conj(sum((y[rows].conj() @ slab for rows, slab in slabs(block)), np.zeros(block.shape[1])))


class DaskRows:
    """With a `distributed.Client` the blocks are persisted on its workers. Without one they are streamed."""

    kind_name = "Dask array"

    def __init__(self, array: Any) -> None:
        self.token = array.name
        array = array.copy()
        if np.isnan(array.shape).any():
            array.compute_chunk_sizes()
        self._array = array if array.numblocks[1] == 1 else array.rechunk({0: "auto", 1: -1})
        self.shape, self.dtype = array.shape, array.dtype
        edges = np.cumsum([0, *self._array.chunks[0]]).tolist()
        self.spans = [slice(start, stop) for start, stop in zip(edges, edges[1:])]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_held"}

    def matvec(self, x: Any) -> Any:
        return np.concatenate(self.map(_product, x=x))

    def rmatvec(self, y: Any) -> Any:
        return sum(self.map(_adjoint, [y[span] for span in self.spans]))

    def map(self, task: Callable[..., Any], *pieces: Sequence[Any], **shared: Any) -> list[Any]:
        """`task(block, *its pieces, **shared)` for every block, in one round."""
        client, blocks = self._blocks()
        if client is None:
            import dask

            call = dask.delayed(task, pure=False)
            return list(dask.compute(*(call(*arguments, **shared) for arguments in zip(blocks, *pieces))))
        return _gathered(client, lambda: client.map(task, blocks, *pieces, pure=False, **shared))

    def _blocks(self) -> tuple[Any, list[Any]]:
        client = _current_client()
        if self._held[0] is not client:
            del self._held
        return self._held

    @cached_property
    def _held(self) -> tuple[Any, list[Any]]:
        if (client := _current_client()) is None:
            return None, list(self._array.to_delayed().ravel())
        from distributed import futures_of

        return client, sorted(futures_of(client.persist(self._array)), key=lambda future: future.key[1])


def _current_client() -> Any:
    """The client that Dask itself would use, if any."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "gather") else None


def _gathered(client: Any, submit: Callable[[], list[Any]]) -> list[Any]:
    """Dask recomputes what a dead worker held. It would wait for ever if no worker were left."""
    from distributed import KilledWorker, wait

    try:
        futures, last_seen = submit(), time.monotonic()
        while time.monotonic() - last_seen < _SECONDS_WITHOUT_WORKERS:
            try:
                wait(futures, timeout=_POLL_SECONDS)
                return list(client.gather(futures))
            except TimeoutError:
                last_seen = time.monotonic() if client.nthreads() else last_seen
        cause = "no worker is left"
    except (CancelledError, KilledWorker, OSError) as error:
        cause = f"{type(error).__name__}: {error}"
    raise cp.SolverError(
        f"The Dask cluster lost a block of the array in fm.linear, and could not compute it again ({cause}). "
        "Restore the workers and the array, and solve again."
    )
