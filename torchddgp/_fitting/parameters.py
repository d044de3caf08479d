"""A model's trainable parameters as one well-scaled vector, inside their constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from gpytorch.constraints import Interval
from torch import Tensor, nn
from torch.nn.functional import softplus

from .._approximation.summation import gradients


@dataclass(frozen=True)
class _Scale:
    to_raw: Callable[[Tensor], Tensor]
    from_raw: Callable[[Tensor], Tensor]


def constraint_of(module: nn.Module, name: str) -> Interval | None:
    return getattr(module, f"{name}_constraint", None)


def _scale_for(constraint: Interval | None, unit: Tensor | float, device: torch.device) -> _Scale:
    """Positive parameters are searched by their logarithm, whatever transform their constraint has."""
    if constraint is not None:
        low, high = (bound.to(device, torch.float64) for bound in (constraint.lower_bound, constraint.upper_bound))
        if constraint.enforced:
            if constraint._transform is softplus or isinstance(constraint._transform, nn.Softplus):
                return _Scale(lambda free: _inverse_softplus(free.exp()), lambda raw: softplus(raw).log())
            return _Scale(torch.clone, torch.clone)
        # With no transform, GPyTorch leaves the bounds to the optimizer.
        if low.isfinite().all() and high.isfinite().all():
            return _Scale(
                lambda free: low + (high - low) * free.sigmoid(), lambda raw: ((raw - low) / (high - low)).logit(1e-9)
            )
        if low.isfinite().all() or high.isfinite().all():
            edge, sign = (low, 1) if low.isfinite().all() else (high, -1)
            return _Scale(
                lambda free: edge + sign * free.exp(), lambda raw: (sign * (raw - edge)).clamp_min(1e-12).log()
            )
    return _Scale(lambda free: free * unit, lambda raw: raw / unit)


def _inverse_softplus(value: Tensor) -> Tensor:
    return value + torch.log(-torch.expm1(-value))


class FreeParameters:
    """`units` gives the natural step of some unconstrained parameters; those in `held` are left out."""

    def __init__(
        self, model: nn.Module, units: dict[Tensor, Tensor], held: Sequence[Tensor], device: torch.device
    ) -> None:
        scales = {
            parameter: _scale_for(constraint_of(module, name), units.get(parameter, 1.0), device)
            for module in model.modules()
            for name, parameter in module.named_parameters(recurse=False)
            if parameter.requires_grad and not any(parameter is other for other in held)
        }
        self.parameters, self._scales, self._device = list(scales), list(scales.values()), device

    def read(self) -> Tensor:
        raws = (parameter.detach().to(self._device, torch.float64) for parameter in self.parameters)
        return torch.cat([scale.from_raw(raw).flatten() for scale, raw in zip(self._scales, raws, strict=True)])

    def write(self, point: Tensor) -> list[Tensor]:
        parts = point.split([parameter.numel() for parameter in self.parameters])
        raws = []
        for parameter, scale, part in zip(self.parameters, self._scales, parts, strict=True):
            raws.append(scale.to_raw(part.view(parameter.shape)))
            with torch.no_grad():
                parameter.copy_(raws[-1])
        return raws

    @torch.enable_grad()
    def differentiate(self, loss: Callable[[], Tensor], point: Tensor) -> Tensor:
        """The loss at `point`, followed by its gradient. The parameters' own `grad` is not touched."""
        point = point.detach().requires_grad_()
        raws = self.write(point)
        value = loss()
        found = gradients([value], [torch.ones_like(value)], self.parameters)
        grads = [torch.zeros_like(raw) if grad is None else grad.to(raw) for raw, grad in zip(raws, found, strict=True)]
        return torch.cat([value.detach()[None], torch.autograd.grad(raws, point, grads)[0]])


@torch.no_grad()
def propose(module: nn.Module | None, name: str, value: Tensor) -> None:
    """Set a GPyTorch parameter, unless there is none, it is frozen, or its constraint forbids the value."""
    parameter = getattr(module, f"raw_{name}", None)
    if module is None or parameter is None or not parameter.requires_grad:
        return
    constraint = constraint_of(module, f"raw_{name}")
    value = value.to(parameter.device)
    if parameter.numel() == 1:
        value = value.mean()
    raw = value if constraint is None else constraint.inverse_transform(value)
    if raw.isfinite().all() and (constraint is None or constraint.check(value)):
        parameter.copy_(raw)
