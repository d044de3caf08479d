"""Running a user's module in float64 without changing it."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor, nn


class _Host(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[..., Any], *args: Any) -> Any:
        # Rows are visited in chunks and more than once, so dropout and batch statistics must stand still.
        layers = [layer for layer in self.module.modules() if layer.training and not isinstance(layer, gpytorch.Module)]
        try:
            for layer in layers:
                layer.training = False
            return function(self.module, *args)
        finally:
            for layer in layers:
                layer.training = True


class Snapshot:
    """A module with float64 copies of its parameters, `values`, through which gradients reach the originals."""

    def __init__(self, module: nn.Module, device: torch.device) -> None:
        self._host = _Host(module)
        parameters = dict(self._host.named_parameters())
        self._names = list(parameters)
        self.values = [value.to(device, torch.float64, copy=True) for value in parameters.values()]
        self._buffers = {
            name: buffer.to(device, torch.float64 if buffer.is_floating_point() else buffer.dtype, copy=True)
            for name, buffer in self._host.named_buffers()
        }

    def with_values(self, values: Sequence[Tensor]) -> Self:
        other = copy.copy(self)
        other.values = list(values)
        return other

    def __call__(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(module, *args)`, with the module holding the snapshot's values."""
        state = {**self._buffers, **dict(zip(self._names, self.values, strict=True))}
        return torch.func.functional_call(self._host, state, (function, *args))
