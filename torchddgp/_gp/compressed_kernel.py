"""A drop-in for GPyTorch's `InducingPointKernel`."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood, MultitaskGaussianLikelihood
from gpytorch.mlls import AddedLossTerm
from linear_operator import LinearOperator
from torch import Tensor, nn

from .._inputs import Array, as_count, as_points
from .._kernels.covariance import Covariance, require_plain_kernel
from .._linalg.factor import require_sound
from .._linalg.operators import LowRankOperator
from .._runtime import full_precision
from .._selection.selectors import SelectorLike
from .features import FeatureMap
from .landmarks import candidate_rows, landmarks_among, replace_points, resize_like
from .objective import low_rank_sums
from .strategy import NOT_OUTERMOST, CompressedStrategy, training_inputs
from .team import Team


class CompressedKernel(Kernel):
    """The collapsed variational sparse GP, as the outermost kernel of your own `ExactGP`.

    In training mode it is the Nystrom approximation, and `ExactMarginalLogLikelihood` gives the variational bound,
    streamed over the rows. In evaluation mode it is the base kernel, and the model gives the variational posterior.

    Args:
        base_kernel: Any GPyTorch kernel. Scales, sums and products belong inside it.
        train_x: The n x d inputs that the kernel will see, from which the landmarks are chosen.
        likelihood: The model's Gaussian likelihood. Its `marginal` is wrapped, so that no global setting can make
            the training matrix dense.
        rank: The most landmarks.
        selector: As in `select`. `"auto"` is `"d2"`.
        learn_landmarks: Make the landmarks a parameter.
        active_dims: The columns to use.
        seed: Fixes the selection.
    """

    _approximates = True

    @full_precision()
    def __init__(
        self,
        base_kernel: Kernel,
        train_x: Array,
        likelihood: Likelihood,
        *,
        rank: int = 512,
        selector: SelectorLike = "auto",
        learn_landmarks: bool = False,
        active_dims: Sequence[int] | None = None,
        seed: int = 0,
    ) -> None:
        require_plain_kernel(base_kernel, "base_kernel", allow_batch=True)
        if not hasattr(likelihood, "noise_covar") or isinstance(likelihood, MultitaskGaussianLikelihood):
            raise TypeError(f"likelihood must be Gaussian, with one output; got {type(likelihood).__name__}")
        with torch.device("cpu"):
            super().__init__(active_dims=active_dims)
        self.base_kernel = base_kernel
        self._rank, self._selector, self._seed = as_count(rank, "rank"), selector, as_count(seed, "seed", 0)
        self._points = _Points(learn_landmarks)
        self.register_added_loss_term("penalty")
        self.reselect(as_points(train_x, "train_x"))
        likelihood.marginal = _Marginal(likelihood)

    @property
    def landmarks(self) -> Tensor:
        """rank x d, in the active columns."""
        return self._points.landmarks

    @torch.no_grad()
    @full_precision()
    def reselect(self, train_x: Array | None = None) -> Self:
        """Choose the landmarks again in the base kernel's present metric, from `train_x` (n x d) if it is given."""
        if train_x is not None:
            x = as_points(train_x, "train_x").detach()
            x = x if self.active_dims is None else x[:, self.active_dims.to(x.device)]
            self._points.candidates = candidate_rows(x, self._rank, self._selector, self._seed, Team()).clone()
        candidates = self._points.candidates
        covariance = Covariance(self.base_kernel, candidates)
        landmarks = landmarks_among(covariance, candidates, self._rank, self._selector, self._seed)
        self._points.landmarks = replace_points(self._points.landmarks, landmarks)
        return self

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        if "_outermost" not in params:
            # A sum or a product evaluates its terms with laziness off.
            if gpytorch.settings.lazily_evaluate_kernels.off() and not diag:
                raise NotImplementedError(NOT_OUTERMOST)
            self._added_loss_terms["penalty"] = _Penalty() if self.training else None
        return super().__call__(x1, x2, diag=diag, **{**params, "_outermost": True})

    @full_precision()
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if "_outermost" not in params:  # Wrappers such as ScaleKernel call this directly.
            raise NotImplementedError(NOT_OUTERMOST)
        if last_dim_is_batch:
            raise NotImplementedError("CompressedKernel has landmarks in all its columns, so no last_dim_is_batch")
        if "_exact" in params or (diag and not self.training):
            return self.base_kernel(x1, x2, diag=diag).to_dense()
        if not self.training:
            # ExactGP evaluates the test-by-train block for every prediction; this puts it off, and it is never used.
            return LazyEvaluatedKernelTensor(x1, x2, kernel=self, _exact=True, **params)
        covariance, features = self._feature_map()
        left, right = (covariance.cross(covariance.embed(x), features.points) @ features.whitening for x in (x1, x2))
        if diag:
            return (left * right).sum(-1).to(x1.dtype)
        return LowRankOperator(left.to(x1.dtype), right.mT.to(x1.dtype))

    def prediction_strategy(self, *args: Any) -> CompressedStrategy:
        return CompressedStrategy(*args)

    def __getitem__(self, index: Any) -> Self:
        return self._around(self.base_kernel[index])

    def expand_batch(self, *sizes: Any) -> Self:
        return self._around(self.base_kernel.expand_batch(*sizes))

    def _around(self, base_kernel: Kernel) -> Self:
        return copy.deepcopy(self, {id(self.base_kernel): base_kernel})

    def _clear_cache(self) -> None:
        self._added_loss_terms["penalty"] = None

    def _feature_map(self) -> tuple[Covariance, FeatureMap]:
        covariance = Covariance(self.base_kernel, self.landmarks.detach())
        return covariance, FeatureMap.of(covariance, self.landmarks)


class _Points(nn.Module):
    """Not a kernel, so GPyTorch does not take these tensors' rows for a batch."""

    landmarks: Tensor
    candidates: Tensor

    def __init__(self, learned: bool) -> None:
        super().__init__()
        blank = torch.empty(0, 0, device="cpu")
        self.candidates = blank
        if learned:
            self.landmarks = nn.Parameter(blank)
        else:
            self.register_buffer("landmarks", blank)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.candidates = fn(self.candidates)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        resize_like(self.landmarks, state_dict.get(prefix + "landmarks"))
        super()._load_from_state_dict(state_dict, prefix, *args)


class _Penalty(AddedLossTerm):
    """The bound's trace term. `log_prob` finds it in the same pass as the density."""

    def __init__(self, value: Tensor | None = None) -> None:
        self._value = value

    def __reduce__(self) -> tuple:
        return _Penalty, ()  # The value holds a graph, which cannot be copied.

    def loss(self, *params: Any) -> Tensor:
        if self._value is None:
            raise NotImplementedError(f"{NOT_OUTERMOST}, and train with the likelihood that it was given")
        return -self._value


class _Marginal:
    """A likelihood's `marginal`, which answers for a `CompressedKernel` with a streamed `log_prob`."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood

    def __call__(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> MultivariateNormal:
        marginal = type(self._likelihood).marginal(self._likelihood, function_dist, *args, **kwargs)
        prior = function_dist.lazy_covariance_matrix
        kernel = getattr(prior, "kernel", None)
        if not isinstance(kernel, CompressedKernel) or not kernel.training:
            return marginal
        streamed = _StreamedNormal(marginal.loc, marginal.lazy_covariance_matrix)
        streamed.source = function_dist, self._likelihood._shaped_noise_covar(marginal.loc.shape, *args, **kwargs)
        return streamed


class _StreamedNormal(MultivariateNormal):
    source: tuple[MultivariateNormal, LinearOperator] | None = None  # The prior and the noise.

    @full_precision()
    def log_prob(self, value: Tensor) -> Tensor:
        if self.source is None:
            return super().log_prob(value)
        prior, noise = self.source
        kernel = prior.lazy_covariance_matrix.kernel
        covariance, features = kernel._feature_map()
        sums = low_rank_sums(covariance, features, *training_inputs(prior, value, noise), precise=False)
        density = sums.negative_log_density(features)
        require_sound(density, "the loss")
        kernel.update_added_loss_term("penalty", _Penalty(sums.penalty(features).to(self.loc.dtype)))
        return -density.to(self.loc.dtype)
