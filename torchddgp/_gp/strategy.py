"""How an `ExactGP` with a `CompressedKernel` predicts."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from linear_operator import LinearOperator
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from .._inputs import as_points, as_targets
from .._runtime import full_precision
from .arguments import check_new_points
from .cache import Cache, module_fingerprint
from .corrections import NoCorrection
from .distribution import LazyCovariance
from .hyperparameters import known_noise
from .objective import low_rank_sums
from .posterior import Posterior
from .team import Team

NOT_OUTERMOST = (
    "CompressedKernel must be the model's whole covariance, with lazily_evaluate_kernels on: anything around it "
    "would escape its bound and its posterior. Put the ScaleKernel, sum or product inside it, as its base_kernel"
)
NO_BATCHES = "CompressedKernel cannot train or condition a batch of models; use one for each"


def training_inputs(prior: MultivariateNormal, targets: Tensor, noise: LinearOperator) -> tuple[Tensor, Tensor, Tensor]:
    """The kernel's inputs (n x d), the residuals (n x 1) and the noise (n)."""
    if prior.batch_shape or targets.ndim != 1 or noise.ndim > 2:
        raise NotImplementedError(NO_BATCHES)
    if isinstance(noise, ZeroLinearOperator):
        raise ValueError("the likelihood's fixed noise does not have one value for each training row")
    x = as_points(prior.lazy_covariance_matrix.x1, "train_x")
    return x, as_targets(targets, "train_y", x).double() - prior.loc.double()[:, None], noise.diagonal().double()


def _probe(mean: Tensor, x: Tensor) -> Tensor:
    """A copy of some 64 rows of the prior mean (n) and the kernel's inputs (n x d), side by side."""
    step = max(1, len(x) // 64)
    return torch.cat([mean[::step, None], x[::step]], 1).detach()


def _alike(new: Tensor, old: Tensor) -> bool:
    """To rounding, since a network's last digits change with the size of its batch."""
    if (new.dtype, new.device) != (old.dtype, old.device):
        return False
    return bool(((new - old).abs() <= 32 * torch.finfo(old.dtype).eps * old.abs().amax(0)).all())


class CompressedStrategy:
    """The variational posterior, from one pass over the training rows."""

    def __init__(
        self,
        train_inputs: list[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> None:
        if not getattr(train_prior_dist.lazy_covariance_matrix.kernel, "_approximates", False):
            raise NotImplementedError(NOT_OUTERMOST)
        if train_prior_dist.batch_shape:
            raise NotImplementedError(NO_BATCHES)
        self.train_inputs, self.train_prior_dist, self.train_labels = train_inputs, train_prior_dist, train_labels
        self.likelihood = likelihood
        self.train_shape = train_prior_dist.event_shape
        self.num_train = self.train_shape.numel()
        self._cache, self._seen = Cache(), _probe(train_prior_dist.loc, train_prior_dist.lazy_covariance_matrix.x1)

    def __reduce__(self) -> tuple:
        return type(None), ()  # A copy of the model builds its own, as with GPyTorch's strategies.

    @full_precision()
    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        kernel, noise = test_test_covar.kernel, known_noise(self.likelihood)
        x, shape = check_new_points(test_test_covar.x1, kernel.landmarks)
        self._follow_forward(test_mean, test_train_covar)
        data = [kernel.landmarks, self.train_labels, *self.train_inputs, *([] if noise is None else [noise])]
        posterior = self._cache.get(
            module_fingerprint([kernel, self.likelihood], data), lambda: self._build(kernel), Team()
        )
        mean, variance = (
            part.to(test_mean.dtype).reshape(shape) for part in posterior.marginals(x, posterior.correction)
        )
        return test_mean + mean, LazyCovariance(
            variance, lambda: posterior.joint(x.unflatten(0, shape), posterior.correction)
        )

    def get_fantasy_strategy(
        self,
        inputs: Any,
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> None:
        """None, so that the new model builds its strategy from its own modules when it first predicts."""
        if full_targets.ndim != 1:
            raise NotImplementedError(
                "CompressedKernel cannot condition on a batch of fantasies; add one set at a time"
            )

    def _follow_forward(self, test_mean: Tensor, test_train_covar: LinearOperator) -> None:
        """Notice an edit to the model's mean, or to what feeds the kernel, from a few of the training rows.

        `ExactGP` has just run `forward` on the training and test rows together, and `test_mean` is a slice of that.
        """
        if not test_mean.numel():
            return
        step = test_mean.stride(-1)
        start = test_mean.storage_offset() - self.num_train * step
        mean = test_mean.detach().as_strided(self.train_shape, (step,), start)
        x = test_train_covar.x2.detach()[(0,) * (test_train_covar.x2.ndim - 2)]
        if not _alike(seen := _probe(mean, x), self._seen):
            self.train_prior_dist = MultivariateNormal(mean, LazyEvaluatedKernelTensor(x, x, test_train_covar.kernel))
            self._cache, self._seen = Cache(), seen

    def _build(self, kernel: Any) -> Posterior:
        covariance, features = kernel._feature_map()
        noise = self.likelihood._shaped_noise_covar(self.train_shape, self.train_inputs)
        inputs = training_inputs(self.train_prior_dist, self.train_labels, noise)
        sums = low_rank_sums(covariance, features, *(part.to(features.points.device) for part in inputs), precise=True)
        return Posterior(features, sums, NoCorrection(covariance, features, 1))
