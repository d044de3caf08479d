"""Reading the noise from GPyTorch's Gaussian likelihoods."""

from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from torch import Tensor

from .._likelihoods.named import NAMED_LIKELIHOODS, is_latent


def require_supported(likelihood: object) -> None:
    if isinstance(likelihood, str) or is_latent(likelihood):
        return
    if type(likelihood) not in (GaussianLikelihood, FixedNoiseGaussianLikelihood):
        raise TypeError(
            "likelihood must be a GaussianLikelihood, a FixedNoiseGaussianLikelihood, a one-dimensional GPyTorch "
            f"likelihood or one of {list(NAMED_LIKELIHOODS)}; "
            f"got {type(likelihood).__name__}"
        )
    if learned_noise(likelihood).numel() != 1:
        raise ValueError("likelihood has a batch shape; batches of likelihoods are not supported")


def noise_model(likelihood: Likelihood) -> Any:
    """The module that holds the learned noise, if there is any."""
    if is_latent(likelihood):
        return None
    return likelihood.noise_covar if known_noise(likelihood) is None else likelihood.second_noise_covar


def learned_noise(likelihood: Likelihood) -> Tensor:
    model = noise_model(likelihood)
    return likelihood.noise_covar.noise.new_zeros(()) if model is None else model.noise.squeeze()


def known_noise(likelihood: Likelihood) -> Tensor | None:
    return likelihood.noise_covar.noise if isinstance(likelihood, FixedNoiseGaussianLikelihood) else None


def with_known_noise(noise: Tensor) -> FixedNoiseGaussianLikelihood:
    """GPyTorch's constructor would raise small variances to a floor, whatever the units of y."""
    likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(noise))
    likelihood.noise_covar.noise = noise
    return likelihood
