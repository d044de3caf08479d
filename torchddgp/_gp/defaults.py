"""The default model. Its parameters read in the user's units, but are stored free of them."""

from dataclasses import dataclass

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from torch import Tensor

from .._runtime import row_chunks
from .team import Team

NOISE_FLOOR = 1e-8  # As a share of the variance of y.


@dataclass(frozen=True)
class Moments:
    """The mean and standard deviation of each column. A constant column gets its own size, or 1."""

    centre: Tensor
    spread: Tensor

    @classmethod
    def of(cls, values: Tensor, team: Team) -> "Moments":
        count = sum(team.gather(len(values)))
        first = team.take([values], torch.zeros(1, dtype=torch.long, device=values.device))[0][0].double()
        sums = first.new_zeros(2, values.shape[1])
        for rows in row_chunks(len(values), values.shape[1], values.device):
            offsets = values[rows] - first
            sums += torch.stack([offsets.sum(0), offsets.square().sum(0)])
        shift, squares = team.total(sums) / count
        variance = squares - shift.square()
        return cls(first + shift, torch.where(variance > 0, variance.sqrt(), torch.where(first != 0, first.abs(), 1)))


class InUnits(Interval):
    """`offset + unit * raw`, or `offset + unit * exp(raw)` if `positive`."""

    unit: Tensor
    offset: Tensor

    def __init__(self, unit: Tensor, offset: Tensor | None = None, positive: bool = True) -> None:
        super().__init__(-torch.inf, torch.inf, transform=torch.exp, inv_transform=torch.log)
        self.positive = positive
        self.register_buffer("unit", unit.clone())
        self.register_buffer("offset", torch.zeros_like(unit) if offset is None else offset.clone())
        if positive:
            self.lower_bound = self.offset.min()

    def transform(self, tensor: Tensor) -> Tensor:
        return self.offset + self.unit * (tensor.exp() if self.positive else tensor)

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        ratio = (transformed_tensor - self.offset) / self.unit
        return ratio.log() if self.positive else ratio


def is_default(module: torch.nn.Module, parameter: str) -> bool:
    return isinstance(getattr(module, f"raw_{parameter}_constraint", None), InUnits)


def default_kernel(column_spread: Tensor, variance: Tensor) -> Kernel:
    columns = len(column_spread)
    with torch.device(variance.device):
        base = MaternKernel(1.5, ard_num_dims=columns, lengthscale_constraint=InUnits(column_spread * columns**0.5))
        return ScaleKernel(base, outputscale_constraint=InUnits(variance)).double()


def default_mean(targets: Moments) -> ConstantMean:
    unit, offset = targets.spread.squeeze(0), targets.centre.squeeze(0)
    with torch.device(unit.device):
        return ConstantMean(constant_constraint=InUnits(unit, offset, positive=False), batch_shape=unit.shape).double()


def default_likelihood(variance: Tensor) -> GaussianLikelihood:
    with torch.device(variance.device):
        return GaussianLikelihood(noise_constraint=InUnits(0.1 * variance, NOISE_FLOOR * variance)).double()
