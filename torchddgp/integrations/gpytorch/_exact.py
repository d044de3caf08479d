"""Many predictions at once from an exact GP that is already trained."""

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..._compression.compress import compress
from ..._errors import warn_accuracy
from ..._inputs import Array, as_points
from ..._kernels.covariance import Covariance, require_plain_kernel
from ..._kernels.snapshot import twin_of
from ..._linalg.factor import cholesky, effective_noise, require_sound, solve_lower
from ..._prediction.distribution import Normal
from ..._runtime import full_precision, require_memory, row_chunks
from ..._workarounds import KERNEL_LOCK
from ._likelihood import observed_mean_and_noise

DEFAULT_TOL = 1e-6


@torch.no_grad()
@full_precision()
def predict_compressed(
    exact_gp: ExactGP, test_x: Array, *, rank: int | None = None, tol: float | None = None
) -> tuple[Tensor, Tensor]:
    """Predict from a GPyTorch `ExactGP` through a compression of the test-by-train kernel matrix.

    It factorizes the n x n training matrix once, as the exact GP does, and then costs O(rank^2) for each test
    point. Small noise magnifies the compression's error, so the result is checked against exact predictions at a
    few of the points, with a warning if they differ.

    Args:
        exact_gp: A trained model with one output and no batch shape. It is not changed.
        test_x: q x d.
        rank: The largest rank.
        tol: The relative error of the kernel matrix, as in `compress`. With neither option it is 1e-6.

    Returns:
        The mean and the variance of the latent function, each of length q, with no gradient.
    """
    if not isinstance(exact_gp, ExactGP) or len(exact_gp.train_inputs or ()) != 1:
        raise TypeError("exact_gp must be a GPyTorch ExactGP with one tensor of training inputs")
    model = twin_of(exact_gp, {}).eval()  # BoTorch transforms the training inputs at this switch.
    (train_x,), targets = model.train_inputs, model.train_targets
    if train_x.ndim != 2 or targets.ndim != 1:
        raise NotImplementedError("exact_gp has a batch shape or several outputs; neither is supported")
    given = as_points(test_x, "test_x", allow_empty=True)
    inputs = model.transform_inputs(given.to(train_x.dtype)) if hasattr(model, "input_transform") else given
    inputs = as_points(inputs, "test_x", like=train_x, allow_empty=True)
    if not len(given):
        return train_x.new_empty(0), train_x.new_empty(0)
    size = len(train_x)
    require_memory(3 * size**2, f"the exact GP on {size} rows", "use SparseGP", train_x.device)
    kernel, points, prior_mean = _prior(model, torch.cat([train_x, inputs.to(train_x.dtype)]))
    train, test = points[:size], points[size:]

    covariance = Covariance(kernel, train)
    embedded = covariance.embed(train)
    gram = torch.cat([covariance.cross(embedded[rows], embedded) for rows in row_chunks(size, size, train.device)])
    observed, noise = observed_mean_and_noise(model.likelihood, prior_mean[:size], [train_x])
    diagonal = covariance.diagonal(embedded)
    gram.diagonal().copy_(diagonal + effective_noise(noise, diagonal))
    factor = cholesky(gram)
    del gram
    whitened = solve_lower(factor, (targets - observed)[:, None])
    require_sound(whitened, "the exact GP's solution")

    tol = DEFAULT_TOL if rank is None and tol is None else tol
    factors = compress(kernel, test, train, rank=rank, tol=tol)
    solved = solve_lower(factor, factors.right.T)
    mean = factors.left @ (solved.T @ whitened)[:, 0]
    root = torch.linalg.qr(solved, mode="r").R.T
    parts = row_chunks(len(test), max(factors.rank, test.shape[1]), test.device)
    prior = torch.cat([covariance.diagonal(covariance.embed(test[rows])) for rows in parts])
    variance = prior - torch.cat([(factors.left[rows] @ root).square().sum(1) for rows in parts])

    probes = torch.cat(
        [torch.arange(0, len(test), max(1, len(test) // 64), device=test.device), variance.argmin()[None]]
    )
    exact = solve_lower(factor, covariance.cross(embedded, covariance.embed(test[probes])))
    exact_variance = prior[probes] - exact.square().sum(0)
    errors = (mean[probes] - (exact.T @ whitened)[:, 0]).square() + (variance[probes] - exact_variance).abs()
    error = float((errors / (exact_variance + noise.mean())).mean().sqrt())
    if error > 0.3:
        warn_accuracy(
            f"at rank {factors.rank} the predictions are off by about {error:.2g} predictive standard deviations, and "
            f"{int((variance < 0).sum())} variances fell below zero and are given as zero; raise rank or lower tol"
        )
    mean, variance = (prior_mean[size:] + mean).to(train_x.dtype), variance.clamp_min(0).to(train_x.dtype)
    return _untransformed(model, inputs, mean, variance)


def _untransformed(model: ExactGP, x: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """In the units of the user's y, if a BoTorch model has transformed it."""
    if getattr(model, "outcome_transform", None) is None:
        return mean, variance
    from botorch.posteriors import GPyTorchPosterior

    marginals = GPyTorchPosterior(Normal(mean, DiagLinearOperator(variance)))
    posterior = model.outcome_transform.untransform_posterior(marginals, X=x)
    return posterior.mean[:, 0], posterior.variance[:, 0]


def _prior(model: ExactGP, x: Tensor) -> tuple[torch.nn.Module, Tensor, Tensor]:
    """The model's kernel, what that kernel is called on, and the prior mean."""
    with KERNEL_LOCK:
        prior = model.forward(x)
    lazy = prior.lazy_covariance_matrix
    if not isinstance(lazy, LazyEvaluatedKernelTensor):
        raise NotImplementedError("exact_gp's covariance must come from one call to one kernel, lazily evaluated")
    require_plain_kernel(lazy.kernel, "exact_gp's kernel")
    points, columns = lazy.x1.double(), lazy.kernel.active_dims
    if columns is not None:  # They have been selected already, and the kernel will select them again.
        points = points.new_zeros(len(points), int(columns.max()) + 1).index_copy_(1, columns, points)
    return lazy.kernel, points, prior.loc.double()
