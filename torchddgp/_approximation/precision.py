"""When a loss on float32 data may use float32 products. Posteriors never do."""

import torch
from torch import Tensor

from .._kernels.covariance import Covariance
from .._kernels.fused import BLEND
from .conditioning import is_compiled
from .features import FeatureMap

FLOAT32_ERROR = 0.03  # Of rounding times its growth. Gradients then err by about a thousandth at most.


@torch.no_grad()
def low_rank_dtype(covariance: Covariance, features: FeatureMap, x: Tensor, noise: Tensor) -> torch.dtype:
    """For kernel entries and their whitening. Both distances and the landmarks' conditioning magnify rounding."""
    if x.dtype == torch.float64 or covariance.nu in (None, 0.5, BLEND) or not len(x):
        return torch.float64
    reach = 1 + features.points.square().sum(1).mean()
    return _dtype(covariance, features, torch.maximum(features.whitening.square().sum(), 30 * reach / noise.min()))


@torch.no_grad()
def neighbor_dtype(covariance: Covariance, features: FeatureMap, x: Tensor, noise: Tensor, count: int) -> torch.dtype:
    """For the algebra on sets of `count` neighbours, whose kernel entries and features come from float64."""
    if x.dtype == torch.float64 or covariance.nu is None or not len(x) or is_compiled(covariance, features.points):
        return torch.float64
    return _dtype(covariance, features, 2 * max(count, 16) / noise.min())


def _dtype(covariance: Covariance, features: FeatureMap, growth: Tensor) -> torch.dtype:
    """`growth` is that of rounding errors, for a prior variance of one."""
    scale = covariance.diagonal(features.points.new_zeros(1, 1))[0]
    safe = (torch.finfo(torch.float32).eps * scale * growth < FLOAT32_ERROR) & (scale.log().abs() < 20)
    return torch.float32 if safe else torch.float64
