"""A problem as a differentiable PyTorch module."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

try:
    import torch
except ModuleNotFoundError as error:
    raise ImportError('fbhf_model.torch needs PyTorch: pip install "fbhf-model[torch]"') from error

from .expressions.errors import ModelError
from .tools.layers.torch_checkpoints import Checkpointed, Solve, is_repeat, may_be_repeated
from .tools.layers.values import DOUBLE, NOT_REAL
from .tools.sensitivity.layer import FIRST_ORDER_ONLY, SolutionMap

__all__ = ["Layer"]


class Layer(torch.nn.Module):
    """`layer(*values)` solves `problem` at these values of `parameters`, and gives a tuple of `variables`' values.

    A leading axis on any argument is a batch. `options` are those of `solve`, and each solve starts from the last.
    """

    def __init__(self, problem: Any, parameters: Any, variables: Any, **options: Any) -> None:
        super().__init__()
        self._map = SolutionMap(problem, parameters, variables, options)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_checkpointed"}

    @cached_property
    def _checkpointed(self) -> Checkpointed:
        return Checkpointed()

    @torch.compiler.disable
    def forward(self, *values: Any) -> tuple[torch.Tensor, ...]:
        # Through NumPy, Python's floats stay doubles. They still do not make the results doubles.
        tensors = [value if torch.is_tensor(value) else torch.tensor(np.array(value)) for value in values]
        batched = self._map.batched([tuple(tensor.shape) for tensor in tensors])
        if any(tensor.is_complex() for tensor in tensors):
            raise ModelError(NOT_REAL)
        typed = [tensor.dtype for tensor, value in zip(tensors, values) if hasattr(value, "dtype")]
        dtype = reduce(torch.promote_types, typed, torch.bool)
        dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
        device = next(filter(torch.is_tensor, [*values, *tensors])).device
        differentiate = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        call = _Call(self._map, dtype, device, differentiate)
        if is_repeat():
            # Without gradients, a call may be new: one in inference mode, or in a backward hook.
            call.repeats = partial(self._checkpointed.repeated, required=torch.is_grad_enabled())
        axes = [0 if flag else None for flag in batched]
        *found, _ = _each(_Solve, axes, call, *tensors) if any(batched) else _Solve.apply(call, *tensors)
        if call.repeats is None and may_be_repeated():
            self._checkpointed.add(call.solves, has_graph=found[0].requires_grad)
        return tuple(found)


@dataclass(eq=False)
class _Call:
    """One call of a layer, with the solves of its batch. The graph holds it, so it lasts as long as that does."""

    map: SolutionMap
    dtype: torch.dtype
    device: torch.device
    differentiate: bool
    repeats: Callable[[list[np.ndarray]], Solve | None] | None = None
    """If a checkpoint is repeating the call, this finds the first pass's solve from its arguments."""
    solves: list[Solve] = field(default_factory=list)

    def results(self, *values: torch.Tensor) -> list[torch.Tensor]:
        """The variables' values, and a ticket: the solve's place in `solves`, in a form that `vmap` can batch."""
        arguments = [*map(_array, values)]
        epsilons = [torch.finfo(value.dtype).eps if value.is_floating_point() else DOUBLE for value in values]
        solve = self.repeats(arguments) if self.repeats else None
        solve = solve or Solve(*self.map.solve(arguments, epsilons, self.differentiate))
        self.solves.append(solve)
        found = [torch.tensor(value, dtype=self.dtype, device=self.device) for value in solve.found]
        return [*found, torch.tensor(len(self.solves) - 1, dtype=torch.float64, device="cpu")]

    def blanks(self) -> list[torch.Tensor]:
        found = [torch.zeros(v.shape, dtype=self.dtype, device=self.device) for v in self.map.variables]
        return [*found, torch.zeros((), dtype=torch.float64, device="cpu")]


@dataclass(eq=False)
class _Pullback:
    """From weights on a call's results to the gradients of the arguments that need one."""

    call: _Call
    kinds: list[dict[str, Any] | None]
    """The dtype and device of each such argument."""

    def results(self, ticket: torch.Tensor, *weights: torch.Tensor) -> list[torch.Tensor]:
        record, wanted = self.call.solves[int(ticket)].record, [*map(bool, self.kinds)]
        found = self.call.map.gradients(record, [*map(_array, weights)], wanted)
        return [torch.tensor(value, **kind) for value, kind in zip(found, filter(None, self.kinds))]

    def blanks(self) -> list[torch.Tensor]:
        return [torch.zeros(p.shape, **kind) for p, kind in zip(self.call.map.parameters, self.kinds) if kind]


class _OnHost(torch.autograd.Function):
    """`work.results(*tensors)`, which has no derivative."""

    @staticmethod
    def forward(work: _Call | _Pullback, *tensors: Any) -> Any:
        return tuple(work.results(*tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is nothing to keep."""

    @staticmethod
    def backward(ctx: Any, *changes: Any) -> Any:
        raise NotImplementedError(FIRST_ORDER_ONLY)

    jvp = backward

    @classmethod
    def vmap(cls, info: Any, axes: Any, work: _Call | _Pullback, *tensors: Any) -> Any:
        return _each(cls, axes[1:], work, *tensors), 0


class _Solve(_OnHost):
    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call, *values = inputs
        ctx.kinds = [{"dtype": value.dtype, "device": value.device} for value in values]
        # The ticket depends on the arguments, so a second derivative meets `_OnHost.backward` and is not 0.
        ctx.save_for_backward(output[-1])

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, *weights: Any) -> Any:
        kinds = [kind if needed else None for kind, needed in zip(ctx.kinds, ctx.needs_input_grad[1:])]
        found = iter(_OnHost.apply(_Pullback(ctx.call, kinds), *ctx.saved_tensors, *weights[:-1]))
        return None, *(kind and next(found) for kind in kinds)


def _each(function: type[_OnHost], axes: Any, work: _Call | _Pullback, *tensors: Any) -> tuple[Any, ...]:
    """The function on each slice of a batch, stacked."""
    slices = [None if axis is None else tensor.unbind(axis) for tensor, axis in zip(tensors, axes)]
    if not (length := len(next(parts for parts in slices if parts is not None))):
        return tuple(blank.new_zeros(0, *blank.shape) for blank in work.blanks())
    rows = zip(*(parts or [tensor] * length for tensor, parts in zip(tensors, slices)))
    return tuple(map(torch.stack, zip(*(function.apply(work, *row) for row in rows))))


def _array(tensor: torch.Tensor) -> Any:
    return tensor.detach().cpu().double().numpy()
