"""What a user's likelihood does to the training rows."""

from collections.abc import Sequence

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import DiagLinearOperator, ZeroLinearOperator
from torch import Tensor


def observed_mean_and_noise(likelihood: Likelihood, mean: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean (n) and the noise (n) of y, read from the likelihood's own `marginal`, which a subclass may change."""
    if isinstance(likelihood._shaped_noise_covar(mean.shape, inputs), ZeroLinearOperator):
        raise ValueError("the likelihood's fixed noise does not have one value for each training row")
    blank, unit = (
        likelihood(MultivariateNormal(mean, DiagLinearOperator(torch.full_like(mean, variance))), inputs)
        for variance in (0.0, 1.0)
    )
    noise = blank.lazy_covariance_matrix
    if noise.shape != (len(mean), len(mean)):
        raise NotImplementedError("the likelihood has a batch shape; batches of likelihoods are not supported")
    if not isinstance(noise, DiagLinearOperator) or not torch.allclose(unit.variance, 1 + noise.diagonal()):
        raise NotImplementedError(
            f"{type(likelihood).__name__}.marginal does more to the covariance than add noise on its diagonal"
        )
    return blank.loc.double(), noise.diagonal().double()
