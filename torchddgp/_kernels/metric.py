"""Coordinates in which Euclidean distance follows a kernel's own idea of nearness."""

import math

import torch
from gpytorch import kernels
from torch import Tensor

_GLOBAL = (kernels.LinearKernel, kernels.PolynomialKernel, kernels.ConstantKernel)


def kernel_coordinates(kernel: kernels.Kernel, x: Tensor, spread: Tensor) -> Tensor:
    """n x d' coordinates of centred `x`. Columns of a kernel with no known metric are divided by `spread`."""
    x, spread = _active(kernel, x, spread)
    parts = _parts(kernel, x, spread)
    return torch.cat(parts, -1) if parts else x / spread


def _active(kernel: kernels.Kernel, x: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    return (x, spread) if kernel.active_dims is None else (x[:, kernel.active_dims], spread[kernel.active_dims])


def _parts(kernel: kernels.Kernel, x: Tensor, spread: Tensor) -> list[Tensor]:
    if isinstance(kernel, kernels.ScaleKernel):
        # In a sum, a term's part in the loss of correlation goes with its variance.
        return [part * kernel.outputscale.mean().sqrt() for part in _parts(kernel.base_kernel, x, spread)]
    if isinstance(kernel, kernels.AdditiveKernel):
        return [part for term in kernel.kernels for part in _parts(term, *_active(term, x, spread))]
    if isinstance(kernel, kernels.ProductKernel):
        parts = []
        for factor in kernel.kernels:
            scale = factor.outputscale.mean().sqrt() if isinstance(factor, kernels.ScaleKernel) else 1
            parts += [part / scale for part in _parts(factor, *_active(factor, x, spread))]
        return parts
    if isinstance(kernel, kernels.PeriodicKernel):
        angle = 2 * math.pi * x / _per_column(kernel.period_length)
        return [wave(angle) / _per_column(kernel.lengthscale).sqrt() for wave in (torch.sin, torch.cos)]
    if isinstance(kernel, kernels.SpectralMixtureKernel):
        return [2 * math.pi * x * _per_column(kernel.mixture_scales.square() + kernel.mixture_means.square()).sqrt()]
    if isinstance(kernel, kernels.CosineKernel):
        return [math.pi * x / _per_column(kernel.period_length)]
    if kernel.has_lengthscale and kernel.lengthscale.shape[-1] in (1, x.shape[1]):
        return [x / _per_column(kernel.lengthscale)]
    return [] if isinstance(kernel, _GLOBAL) else [x / spread]


def _per_column(value: Tensor) -> Tensor:
    return value.reshape(-1, value.shape[-1]).mean(0)
