"""Checks of what is passed to the GP."""

from collections.abc import Sequence

import torch
from gpytorch.means import Mean
from torch import Tensor, nn

from .._data.observations import Observations
from .._data.processes import Processes
from .._inputs import Array, as_points, as_targets, as_tensor
from .._kernels.covariance import require_plain_kernel
from .._runtime import ordinary
from .cache import plain_options
from .likelihoods import require_gaussian


def check_modules(kernel: object, mean: object, likelihood: object, extractor: object) -> None:
    if kernel is not None:
        require_plain_kernel(kernel, "kernel")
    if mean is not None and not isinstance(mean, Mean):
        raise TypeError(f"mean must be a GPyTorch mean; got {type(mean).__name__}")
    if likelihood is not None:
        require_gaussian(likelihood)
    if extractor is not None and not isinstance(extractor, nn.Module):
        raise TypeError(f"feature_extractor must be a torch.nn.Module; got {type(extractor).__name__}")


def check_noise(noise: Array, name: str, points: Tensor) -> Tensor:
    """Known noise variances, one for each point."""
    variances = as_targets(noise, name, points).detach()
    if variances.shape[1] != 1 or (variances < 0).any():
        raise ValueError(f"{name} must hold one variance for each row, none of them negative")
    return variances[:, 0]


def check_rows(
    x: Array, y: Array, noise: Array | None, processes: Processes, like: Observations | None = None, whole: bool = False
) -> Observations:
    """This process's rows. With `like` they must fit those, and need not be the `whole` data."""
    with processes.together():
        points = as_points(x, "x", like=None if like is None else like.x, allow_empty=True).detach()
        targets = as_targets(y, "y", points).detach()
        known = None if noise is None else check_noise(noise, "noise", points)
        if like is not None and targets.shape[1] != like.y.shape[1]:
            raise ValueError(f"y has {targets.shape[1]} outputs, but the model has {like.y.shape[1]}")
        if like is not None and (known is None) != (like.known_noise is None):
            raise ValueError("noise is needed with a FixedNoiseGaussianLikelihood, and only then")
    kinds = processes.gather((points.shape[1], targets.shape[1], points.dtype, targets.dtype) if len(points) else None)
    found = {kind for kind in kinds if kind is not None}
    if len(found) > 1:
        raise ValueError(f"the processes' shards differ in (columns of x, outputs, dtypes): {kinds}")
    if not found and (like is None or whole):
        raise ValueError("x has no rows")
    if found and not len(points):  # An empty shard takes its form from the others.
        columns, outputs, x_dtype, y_dtype = found.pop()
        points, targets = points.new_empty(0, columns, dtype=x_dtype), targets.new_empty(0, outputs, dtype=y_dtype)
    return Observations(ordinary(points), ordinary(targets), None if known is None else ordinary(known))


def check_new_points(x_new: Array, like: Tensor) -> tuple[Tensor, torch.Size]:
    """Test points as one matrix, and the shape of their batches and rows."""
    given = as_tensor(x_new, "x_new", like.device)
    points = as_points(given.flatten(0, -2) if given.ndim > 2 else given, "x_new", like=like, allow_empty=True)
    return points, given.shape[:-1] if given.ndim > 2 else points.shape[:1]


def agree_on_modules(modules: Sequence[nn.Module | None], processes: Processes, device: torch.device) -> None:
    """Give every process the first one's parameters and buffers."""
    if processes.group is None:
        return
    tensors = [part for module in modules if module is not None for part in (*module.parameters(), *module.buffers())]
    kinds = [module and [(type(part).__name__, plain_options(part)) for part in module.modules()] for module in modules]
    processes.require_same(
        modules=kinds, tensors=[(tuple(part.shape), part.dtype, part.requires_grad) for part in tensors]
    )
    for part in tensors:
        part.data.copy_(processes.from_first(part.detach().to(device)))
