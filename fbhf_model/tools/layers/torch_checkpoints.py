"""Gives `torch.utils.checkpoint` the first pass's solutions again when it repeats that pass.

A second solve could find another solution, or meet other values of the unlisted parameters. PyTorch does not say
which pass it repeats, so solves are recognised by their arguments. Every use of its non-public parts is here.
"""

import hashlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakSet, WeakValueDictionary

import numpy as np
import torch
from torch.utils.checkpoint import CheckpointFunction

from fbhf_solvers.runtime.forks import ForkSafeLock

from ..sensitivity.layer import Record
from .values import all_equal

_MOST_WITHOUT_GRAPH = 256  # calls that wait for a backward pass although no graph keeps them
_SAME_SOLUTION = 1e-4  # relative; two solves at the default tolerance may differ by this much
_NO_BACKWARD = -1  # PyTorch's number for the running backward pass, if there is none
_ADVICE = "Call the layer outside torch.utils.checkpoint."
_lock = ForkSafeLock()


@dataclass(eq=False)
class Solve:
    """One solve's values of the variables, and what its gradient needs."""

    found: list[np.ndarray]
    record: Record
    peers: "WeakSet[Solve] | None" = None
    """The checkpointed solves with the same arguments."""
    freed_by: int | None = None
    """The backward pass after which its graph cannot be used again."""

    def agrees_with(self, other: "Solve") -> bool:
        return all_equal(self.record.unlisted, other.record.unlisted) and all(
            np.linalg.norm(a - b) <= _SAME_SOLUTION * np.linalg.norm(a)
            for a, b in zip(self.found, other.found)
        )


def may_be_repeated() -> bool:
    """Whether the running code may be a checkpoint's first pass.

    A reentrant checkpoint runs it as the forward of an `autograd.Function`, which turns forward-mode gradients
    off. The other kind runs it under hooks on saved tensors. Other uses of either look the same.
    """
    in_function = not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled()
    return in_function or _has_saving_hooks()


def is_repeat() -> bool:
    """Whether a checkpoint is running its code again, during a backward pass."""
    if torch._C._current_graph_task_id() == _NO_BACKWARD:
        return False
    reentrant = isinstance(torch._C._current_autograd_node(), CheckpointFunction._backward_cls)
    return reentrant or _has_saving_hooks()


def _has_saving_hooks() -> bool:
    """Whether hooks on saved tensors are set. PyTorch then refuses to disable them."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


class Checkpointed:
    """One layer's solves under a checkpoint. Each lasts as long as the graph that holds it."""

    def __init__(self) -> None:
        self._by_arguments: WeakValueDictionary[bytes, WeakSet[Solve]] = WeakValueDictionary()
        self._without_graph: deque[list[Solve]] = deque()

    def add(self, solves: list[Solve], has_graph: bool) -> None:
        """Remembers the solves of one call. The first pass of a reentrant checkpoint makes no graph."""
        with _lock:
            for solve in solves:
                solve.peers = self._by_arguments.setdefault(_key(solve.record.arguments), WeakSet())
                solve.peers.add(solve)
            waiting = [call for call in self._without_graph if any(s.freed_by is None for s in call)]
            self._without_graph = deque(waiting if has_graph else [*waiting, solves], _MOST_WITHOUT_GRAPH)

    def repeated(self, arguments: Sequence[np.ndarray], required: bool) -> Solve | None:
        """Finds the first pass's solve with these arguments. If there is none, it raises if `required`."""
        backward = torch._C._current_graph_task_id()
        with _lock:
            peers = list(self._by_arguments.get(_key(arguments), ()))
            # A nested checkpoint repeats a solve more than once.
            peers = [solve for solve in peers if solve.freed_by in (None, backward)] or peers
            if not peers and not required:
                return None
            if not peers:
                raise RuntimeError(
                    "A checkpoint repeats a solve that the layer does not know. Its arguments differ from those "
                    f"of the first pass, or over {_MOST_WITHOUT_GRAPH} calls without a graph have followed. {_ADVICE}"
                )
            if not all(map(peers[0].agrees_with, peers[1:])):
                raise RuntimeError(
                    "A checkpoint repeats one of several solves that have the same arguments, but other solutions "
                    f"or unlisted parameters. The layer cannot tell which. {_ADVICE}"
                )
            solve = next((solve for solve in peers if solve.freed_by is None), peers[0])
            if not torch._C._autograd._get_current_graph_task_keep_graph():
                solve.freed_by = backward
            return solve


def _key(arguments: Sequence[np.ndarray]) -> bytes:
    return hashlib.sha256(b"".join(argument.tobytes() for argument in arguments)).digest()
