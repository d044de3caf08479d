"""A BoTorch model and an inducing point allocator. Needs the `botorch` extra."""

import copy
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.utils.inducing_point_allocators import InducingPointAllocator, UnitQualityFunction
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.models import GP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .._approximation.landmarks import choose_landmarks
from .._inputs import as_count, as_points
from .._kernels.covariance import Covariance
from .._runtime import full_precision
from .._selection.selectors import SelectorLike
from .._sparse_gp import SparseGP

__all__ = ["GeometricAllocator", "SparseGPModel"]


class SparseGPModel(GPyTorchModel, GP):
    """`SparseGP` as a BoTorch model. It needs no input or outcome transform.

    Args:
        train_X: n x d.
        train_Y: n x t.
        train_Yvar: Known noise variances, n x 1.
        **options: Passed to `SparseGP`.

    Attributes:
        gp (SparseGP): The model itself.
    """

    def __init__(self, train_X: Tensor, train_Y: Tensor, train_Yvar: Tensor | None = None, **options: Any) -> None:
        super().__init__()
        if train_Yvar is not None:
            if options.get("likelihood") is not None:
                raise ValueError("pass train_Yvar or a likelihood, not both")
            options["likelihood"] = FixedNoiseGaussianLikelihood(train_Yvar.squeeze(-1))
        self.gp = SparseGP(train_X, train_Y, **options)

    @property
    def likelihood(self) -> Likelihood:
        return self.gp.likelihood

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.gp.given.x,)

    @property
    def train_targets(self) -> Tensor:
        return self.gp.given.y.squeeze(1)

    @property
    def num_outputs(self) -> int:
        return self.gp.given.y.shape[1]

    def forward(self, X: Tensor) -> MultivariateNormal:
        if self.training:
            raise NotImplementedError(
                "train this model with fit_gpytorch_mll or model.gp.loss(); call eval() to predict"
            )
        return self.gp(X)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The joint posterior at ... x q x d points. A tensor of `observation_noise` is ... x q x t."""
        if output_indices is not None and list(output_indices) != list(range(self.num_outputs)):
            raise NotImplementedError("output_indices is not supported; use an objective or a posterior_transform")
        self.eval()
        distribution = self.gp(X)
        if observation_noise is not False:
            if observation_noise is True:
                observation_noise = self.gp.predict(X.detach())[1] - distribution.variance.detach()
            else:
                observation_noise = observation_noise.expand(*X.shape[:-1], self.num_outputs)
            noise = DiagLinearOperator(observation_noise.reshape(distribution.loc.shape))
            distribution = type(distribution)(distribution.mean, distribution.lazy_covariance_matrix + noise)
        posterior = GPyTorchPosterior(distribution)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def custom_fit(self, mll: Any, optimizer_kwargs: dict | None = None, **others: Any) -> Any:
        """What `fit_gpytorch_mll` calls. `optimizer_kwargs` go to `SparseGP.fit`."""
        unsupported = [name for name, value in others.items() if value is not None]
        if unsupported:
            raise NotImplementedError(f"SparseGPModel has its own fitting, and does not take {unsupported}")
        self.gp.fit(**(optimizer_kwargs or {}))
        return mll.eval()

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """A new model that has also seen `X` (k x d) and `Y` (k x t), with the same hyperparameters."""
        if X.ndim > 2 or Y.ndim > 2:
            raise NotImplementedError("SparseGPModel cannot condition on a batch of fantasies; add one set at a time")
        model = copy.deepcopy(self)
        model.gp.add_observations(X, Y, noise=noise)
        return model

    def fantasize(self, *args: Any, **kwargs: Any) -> Self:
        raise NotImplementedError("SparseGPModel has no batched fantasies, so no look-ahead acquisition; use qLogEI")

    def load_state_dict(self, state_dict: Any, strict: bool = True, assign: bool = False) -> Any:
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)


class GeometricAllocator(InducingPointAllocator):
    """Inducing points for BoTorch's variational models, chosen by geometry in the kernel's metric.

    Args:
        selector: As in `select`. `"auto"` is `"d2"`.
        seed: Fixes the selection.
    """

    def __init__(self, selector: SelectorLike = "auto", *, seed: int = 0) -> None:
        self.selector, self.seed = selector, as_count(seed, "seed", 0)

    def _get_quality_function(self) -> UnitQualityFunction:
        return UnitQualityFunction()

    @full_precision()
    def allocate_inducing_points(
        self, inputs: Tensor, covar_module: Kernel, num_inducing: int, input_batch_shape: torch.Size
    ) -> Tensor:
        """From ... x n x d inputs to `input_batch_shape` x num_inducing x d points."""
        count, chosen = as_count(num_inducing, "num_inducing"), []
        for batch in inputs.expand(*input_batch_shape, -1, -1).reshape(-1, *inputs.shape[-2:]):
            x = as_points(batch, "inputs")
            chosen.append(choose_landmarks(Covariance(covar_module, x), x, count, self.selector, self.seed))
        return torch.stack(chosen).view(*input_batch_shape, -1, inputs.shape[-1])
