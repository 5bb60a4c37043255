"""A Dask array as blocks of whole rows, on which tasks run where the blocks are."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

_SLAB = 131_072  # entries that stay in the cache while they are used twice
_FEWEST_SLAB_ROWS = 256  # BLAS needs this many for a quick Gram matrix
_ROUND_WORK, _TASK_WORK = 1e7, 1e6  # nanoseconds that Dask takes to schedule a round, and each task
_MOST_GATHERED, _FAN_IN = 4_000_000, 4  # entries; larger results are added up by the workers, a few at a time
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


def _added(submit: Callable[..., Any], results: list[Any]) -> list[Any]:
    while len(results) > 1:
        results = [submit(sum, results[k : k + _FAN_IN]) for k in range(0, len(results), _FAN_IN)]
    return results


def _itself(value: Any) -> Any:
    return value


class Held:
    """A value for each block, sent to the workers once. Each is a task's result, so that Dask can restore it."""

    def __init__(self, values: list[Any]) -> None:
        self.values = values
        self._sent: tuple[Any, list[Any]] = None, []

    def on(self, client: Any) -> list[Any]:
        if self._sent[0] is not client or not _revived(client, self._sent[1]):
            from dask import config

            # Dask warns of a large graph, but this one is sent only once.
            with config.set({"distributed.admin.large-graph-warning-threshold": sys.maxsize}):
                self._sent = client, client.map(_itself, self.values, pure=False)
        return self._sent[1]


class DaskRows:
    """With a `distributed.Client` the blocks are persisted on its workers. Without one they are streamed."""

    kind_name = "Dask array"
    _held: tuple[Any, list[Any]] | None = None
    """The client, if any, and the blocks on it."""

    def __init__(self, array: Any) -> None:
        self._given, self.token = array, (id(array), array.name)  # its name changes if it is assigned to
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

    @property
    def round_work(self) -> float:
        """The cost of one pass over the blocks, in nanoseconds."""
        return _ROUND_WORK + _TASK_WORK * len(self.spans) + float(self.shape[0]) * self.shape[1]

    def rmatvec(self, y: Any) -> Any:
        return self.total(_adjoint, self.shape[1], Held([y[span] for span in self.spans]))

    def map(self, task: Callable[..., Any], **shared: Any) -> list[Any]:
        """`task(block, **shared)` for every block, in one round."""
        return self._round(task, (), shared, add_up=False)

    def total(self, task: Callable[..., Any], size: int, *pieces: Held, **shared: Any) -> Any:
        """The sum of `task(block, *its pieces, **shared)`, which has about `size` entries."""
        return sum(self._round(task, pieces, shared, add_up=size * len(self.spans) > _MOST_GATHERED))

    def _round(self, task: Any, pieces: Sequence[Held], shared: dict[str, Any], add_up: bool) -> list[Any]:
        client, call = _current_client(), partial(task, **shared)
        if client is None:
            import dask

            def submit(function: Any, *arguments: Any) -> Any:
                return dask.delayed(function, pure=False)(*arguments)

            results = [submit(call, *row) for row in zip(self._blocks(None), *(h.values for h in pieces))]
            return list(dask.compute(*(_added(submit, results) if add_up else results)))

        def start() -> list[Any]:
            futures = client.map(call, self._blocks(client), *(h.on(client) for h in pieces), pure=False)
            return _added(partial(client.submit, pure=False), futures) if add_up else futures

        return _gathered(client, start)

    def _blocks(self, client: Any) -> list[Any]:
        held = self._held
        if held is None or held[0] is not client or (client is not None and not _revived(client, held[1])):
            held = self._held = None  # the old futures go first, as the new ones have the same keys
            held = self._held = client, _blocks_of(self._array, client)
        return held[1]


def _blocks_of(array: Any, client: Any) -> list[Any]:
    if client is None:
        return list(array.to_delayed().ravel())
    from distributed import futures_of

    return sorted(futures_of(client.persist(array)), key=lambda future: future.key[1])


def _revived(client: Any, futures: list[Any]) -> bool:
    """Tries again those that failed. False if they must be made anew, as after a restart of the cluster."""
    if any(future.cancelled() for future in futures):
        return False
    if failed := [future for future in futures if future.status == "error"]:
        with suppress(KeyError):  # raised afterwards, for a retried task that has no future of its own
            client.retry(failed)
    return True


def _current_client() -> Any:
    """The client that Dask itself would use, if any."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "gather") else None


def _gathered(client: Any, submit: Callable[[], list[Any]]) -> list[Any]:
    """Dask recomputes what a dead worker held. It would wait for ever if no worker were left."""
    from distributed import KilledWorker, wait

    try:
        with client.as_current():  # `wait` would ask the default client
            futures, last_seen = submit(), time.monotonic()
            while time.monotonic() - last_seen < _SECONDS_WITHOUT_WORKERS:
                with suppress(TimeoutError):
                    wait(futures, timeout=_POLL_SECONDS)
                if all(future.done() for future in futures):
                    return list(client.gather(futures))
                last_seen = time.monotonic() if client.nthreads() else last_seen
        cause = "no worker is left"
    except (CancelledError, KilledWorker, OSError) as error:
        cause = f"{type(error).__name__}: {error}"
    raise cp.SolverError(
        f"The Dask cluster lost a block of the array in fm.linear, or could not compute it ({cause}). "
        "Restore the workers and the array, and solve again."
    )
