"""RBF and Matern kernels, evaluated in place and differentiated by hand."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from .._selection.distances import squared_distances

RBF = math.inf  # The smoothness that stands for the RBF kernel.


def unscaled(kernel: Kernel) -> Kernel:
    return kernel.base_kernel if type(kernel) is ScaleKernel else kernel


def smoothness(kernel: Kernel) -> float | None:
    """The kernel's nu if the fused path can stand in for it. A subclass may compute anything, so it cannot."""
    base = unscaled(kernel)
    if kernel.batch_shape or type(base) not in (RBFKernel, MaternKernel):
        return None
    return RBF if type(base) is RBFKernel else base.nu


def fused_values(kernel: Kernel) -> list[Tensor]:
    """What to multiply points by before `fused_kernel`, and the output scale."""
    base = unscaled(kernel)
    stretch = math.sqrt(0.5 if type(base) is RBFKernel else 2 * base.nu) / base.lengthscale[0]
    return [stretch, stretch.new_ones(()) if base is kernel else kernel.outputscale]


def fused_kernel(a: Tensor, b: Tensor | None, scale: Tensor, nu: float, direct: bool) -> Tensor:
    """... x m x n entries for stretched, centred points. `b=None` means `a` against itself."""
    return _Fused.apply(a, b, scale.to(a.dtype), nu, direct, torch.is_grad_enabled())


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, a: Tensor, b: Tensor | None, scale: Tensor, nu: float, direct: bool, recording: bool
    ) -> Tensor:
        # Past this exponent an entry is nothing, and its products would be slow subnormal numbers.
        cutoff = 36.0 if a.dtype == torch.float32 else 200.0
        squared = squared_distances(a, a if b is None else b, cutoff if nu == RBF else cutoff**2, direct)
        if b is None:
            squared.diagonal(dim1=-2, dim2=-1).zero_()
        wanted = recording and any(ctx.needs_input_grad)
        # `slope` times `ctx.factor` is the derivative by the squared distance.
        if nu == RBF:
            entries = slope = torch.sub(scale.log(), squared, out=squared).exp_()
        else:
            radius = squared.sqrt_()
            decay = (scale.log() - radius).exp_()
            if nu == 0.5:
                entries = decay
                slope = torch.div(decay, radius, out=radius).nan_to_num_(0, 0) if wanted else decay
            elif nu == 1.5:
                entries, slope = torch.addcmul(decay, decay, radius, out=radius), decay
            else:
                slope = torch.addcmul(decay, decay, radius)
                entries = torch.addcmul(slope, decay, radius.square_(), value=1 / 3, out=radius)
        ctx.nu = nu
        ctx.factor = {RBF: -1.0, 0.5: -0.5, 1.5: -0.5, 2.5: -1 / 6}[nu]
        ctx.save_for_backward(a, b, scale, entries, slope)
        return entries

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, b, scale, entries, slope = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative will follow.
            slope = _differentiable_slope(a, a if b is None else b, scale, ctx.nu)
        grad_scale = torch.dot(grad.reshape(-1), entries.reshape(-1)) / scale if ctx.needs_input_grad[2] else None
        pull = grad * slope
        if b is None:
            pull = (pull + pull.mT).mul_(-2 * ctx.factor)
            pull.diagonal(dim1=-2, dim2=-1).sub_(pull.sum(-1))
            return pull @ a, None, grad_scale, None, None, None

        def towards(points: Tensor, others: Tensor, pull: Tensor) -> Tensor:
            # Several times faster with the thin factor on the left.
            sums = (torch.cat([others, torch.ones_like(others[..., :1])], -1).mT @ pull.mT).mT
            return (points * sums[..., -1:] - sums[..., :-1]) * (2 * ctx.factor)

        grad_a = towards(a, b, pull) if ctx.needs_input_grad[0] else None
        return grad_a, towards(b, a, pull.mT) if ctx.needs_input_grad[1] else None, grad_scale, None, None, None


def _differentiable_slope(a: Tensor, b: Tensor, scale: Tensor, nu: float) -> Tensor:
    squared = (a[..., :, None, :] - b[..., None, :, :]).square().sum(-1)
    if nu == RBF:
        return scale * (-squared).exp()
    radius = squared.clamp_min(1e-30).sqrt()
    decay = scale * (-radius).exp()
    return torch.where(squared > 0, decay / radius, 0) if nu == 0.5 else decay if nu == 1.5 else decay * (1 + radius)
