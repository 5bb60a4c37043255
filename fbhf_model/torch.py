"""A problem as a differentiable PyTorch module."""

from functools import reduce
from typing import Any

try:
    import torch
except ModuleNotFoundError as error:
    raise ImportError('fbhf_model.torch needs PyTorch: pip install "fbhf-model[torch]"') from error

from .tools.sensitivity.derivative import Sensitivity
from .tools.sensitivity.layer import SolutionMap

__all__ = ["Layer"]


class Layer(torch.nn.Module):
    """`layer(*values)` solves `problem` at these values of `parameters`, and gives a tuple of `variables`' values.

    A leading axis on any argument is a batch. `options` are those of `solve`, and each solve starts from the last.
    """

    def __init__(self, problem: Any, parameters: Any, variables: Any, **options: Any) -> None:
        super().__init__()
        self._map = SolutionMap(problem, parameters, variables, options)

    def forward(self, *values: Any) -> tuple[torch.Tensor, ...]:
        tensors = [torch.as_tensor(value) for value in values]
        batched = self._map.batched([tuple(tensor.shape) for tensor in tensors])
        dtype = reduce(torch.promote_types, [tensor.dtype for tensor in tensors])
        tensors = [
            tensor.to(dtype if dtype.is_floating_point else torch.get_default_dtype()) for tensor in tensors
        ]
        differentiate = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        if not any(batched):
            return _Solve.apply(self._map, differentiate, *tensors)
        if not (length := len(tensors[batched.index(True)])):
            return tuple(tensors[0].new_zeros(0, *variable.shape) for variable in self._map.variables)
        columns = [tensor.unbind() if flag else [tensor] * length for tensor, flag in zip(tensors, batched)]
        rows = [_Solve.apply(self._map, differentiate, *row) for row in zip(*columns)]
        return tuple(map(torch.stack, zip(*rows)))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution_map: SolutionMap, differentiate: bool, *values: Any) -> Any:
        found, ctx.solution = solution_map.solve([*map(_array, values)], differentiate)
        ctx.solution_map, ctx.derivative = solution_map, None
        return tuple(values[0].new_tensor(value) for value in found)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *weights: Any) -> Any:
        ctx.derivative, wanted = ctx.derivative or Sensitivity(ctx.solution), ctx.needs_input_grad[2:]
        gradients = ctx.solution_map.gradients(ctx.derivative, [*map(_array, weights)], wanted)
        return None, None, *(weights[0].new_tensor(g) if flag else None for g, flag in zip(gradients, wanted))


def _array(tensor: torch.Tensor) -> Any:
    return tensor.detach().cpu().double().numpy()
