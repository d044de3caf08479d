"""When a loss may use float32 products. Posteriors never do."""

import torch
from torch import Tensor

from .._kernels.covariance import Covariance
from .features import FeatureMap

FLOAT32_ERROR = 0.03  # Of rounding times its growth. Gradients then err by about a thousandth at most.


@torch.no_grad()
def working_dtype(
    covariance: Covariance, features: FeatureMap, x: Tensor, noise: Tensor, *, whitens: bool
) -> torch.dtype:
    """float32 for float32 data, where the noise cannot blow its rounding up; else float64.

    A pass that `whitens` kernel entries in that dtype also needs well-conditioned landmarks.
    """
    if x.dtype == torch.float64 or covariance.nu in (None, 0.5) or not len(x):
        return torch.float64
    scale = covariance.diagonal(features.points)[0]
    reach = 1 + features.points.square().sum(1).mean()
    growth = 30 * reach * scale / noise.min()
    if whitens:
        growth = torch.maximum(growth, scale * features.whitening.square().sum())
    safe = (torch.finfo(torch.float32).eps * growth < FLOAT32_ERROR) & (scale.log().abs() < 20)
    return torch.float32 if safe else torch.float64
