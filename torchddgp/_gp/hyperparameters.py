"""The prior and the noise at one moment, in float64."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.means import ConstantMean, Mean, ZeroMean
from torch import Tensor, nn

from .._kernels.covariance import Covariance
from .._kernels.snapshot import Snapshot
from .._runtime import row_chunks
from .observations import Observations


def require_gaussian(likelihood: object) -> None:
    if type(likelihood) not in (GaussianLikelihood, FixedNoiseGaussianLikelihood):
        raise TypeError(
            "likelihood must be a GaussianLikelihood or a FixedNoiseGaussianLikelihood; "
            f"got {type(likelihood).__name__}"
        )
    if learned_noise(likelihood).numel() != 1:
        raise ValueError("likelihood has a batch shape; batches of likelihoods are not supported")


def noise_model(likelihood: Likelihood) -> nn.Module | None:
    """The module that holds the learned noise, if there is any."""
    return likelihood.noise_covar if known_noise(likelihood) is None else likelihood.second_noise_covar


def learned_noise(likelihood: Likelihood) -> Tensor:
    model: Any = noise_model(likelihood)
    return likelihood.noise_covar.noise.new_zeros(()) if model is None else model.noise.squeeze()


def known_noise(likelihood: Likelihood) -> Tensor | None:
    return likelihood.noise_covar.noise if isinstance(likelihood, FixedNoiseGaussianLikelihood) else None


@dataclass(frozen=True)
class Hyperparameters:
    """Output j is `mean + scales[j] * (f + noise)`, where f has `covariance`."""

    covariance: Covariance
    mean: Snapshot
    noise: Tensor
    scales: Tensor

    @property
    def values(self) -> list[Tensor]:
        return [self.noise, self.scales, *self.mean.values, *self.covariance.values]

    def with_values(self, values: Sequence[Tensor]) -> "Hyperparameters":
        noise, scales, *rest = values
        count = len(self.mean.values)
        mean, covariance = self.mean.with_values(rest[:count]), self.covariance.with_values(rest[count:])
        return replace(self, noise=noise, scales=scales, mean=mean, covariance=covariance)

    def prior_mean(self, x: Tensor) -> Tensor:
        """n x t."""
        means = self.mean(_evaluate_mean, x).double()
        if means.shape not in ((len(x),), (1, len(x)), (len(self.scales), len(x))):
            raise ValueError(f"mean must give one value for each row and output; it gave shape {tuple(means.shape)}")
        return (means[:, None] if means.ndim == 1 else means.T).expand(-1, len(self.scales))

    def residual(self, rows: Observations) -> Tensor:
        """n x t."""
        return (rows.y - self.prior_mean(rows.x)) / self.scales

    def row_noise(self, rows: Observations) -> Tensor:
        """n."""
        noise = self.noise.expand(len(rows)) if rows.known_noise is None else self.noise + rows.known_noise.double()
        return noise if rows.counts is None else noise / rows.counts


def _evaluate_mean(mean: Mean, x: Tensor) -> Tensor:
    if type(mean) in (ConstantMean, ZeroMean):  # They read only the shape of x.
        return mean(x)
    chunks = row_chunks(len(x), x.shape[1], x.device) or [slice(0)]
    return torch.cat([mean(x[rows].double()) for rows in chunks], -1)
