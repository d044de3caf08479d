"""The part of the default model that lets its variances follow x."""

import torch
from torch import Tensor, nn

from .._kernels.covariance import Covariance
from .._pickling import pickled_by_name
from .._prediction.local_scale import LocalScale


@pickled_by_name
class LocalVariance(nn.Module):
    """The tensors of a `LocalScale`."""

    anchors: Tensor
    squares: Tensor
    stretch: Tensor
    coefficients: Tensor
    NAMES = ("anchors", "squares", "stretch", "coefficients")

    def __init__(self, *parts: Tensor) -> None:
        super().__init__()
        for name, part in zip(self.NAMES, parts, strict=True):
            self.register_buffer(name, part.detach().clone())

    def frozen(self, covariance: Covariance) -> LocalScale:
        return LocalScale(covariance, *(getattr(self, name).to(torch.float64, copy=True) for name in self.NAMES))
