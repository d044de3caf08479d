"""Reading the noise from GPyTorch's Gaussian likelihoods."""

from typing import Any

from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from torch import Tensor, nn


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
