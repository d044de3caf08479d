"""Starting values. One is not enough: from a long lengthscale, the noise can absorb a fine signal for good."""

import itertools
import math
from collections.abc import Callable

import torch
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.means import ConstantMean
from torch import Tensor

from .._kernels.fused import unscaled
from .core import Core
from .hyperparameters import known_noise
from .parameters import propose

NOISE_SHARES = (0.3, 0.01)
LADDER_STEP = 4.0


@torch.no_grad()
def choose_start(model: Core, rows: int, make_loss: Callable[[], Callable[[], Tensor]]) -> None:
    """Leave the model at the best of its present values and of some set from the data's own scales.

    `make_loss` lays out a cheap loss in the kernel's present metric.
    """
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]

    def score(loss: Callable[[], Tensor]) -> tuple[float, list[Tensor]]:
        value = float(model._team.from_first(loss()))
        return value if math.isfinite(value) else math.inf, [parameter.clone() for parameter in parameters]

    def restore(values: list[Tensor]) -> None:
        for parameter, value in zip(parameters, values, strict=True):
            parameter.copy_(value)

    tried = [score(make_loss())]
    variance = model._variance()
    if type(model.mean) is ConstantMean:
        propose(model.mean, "constant", model._targets.centre)
    scales = [part for part in getattr(model.kernel, "kernels", [model.kernel]) if type(part) is ScaleKernel]
    for part in scales:
        propose(part, "outputscale", variance / len(scales))
    noise_model = (
        model.likelihood.noise_covar if known_noise(model.likelihood) is None else model.likelihood.second_noise_covar
    )

    base, loss = unscaled(model.kernel), None
    for lengthscale, share in itertools.product(_lengthscales(model, rows), NOISE_SHARES):
        if lengthscale is not None:
            propose(base, "lengthscale", lengthscale)
        propose(noise_model, "noise", share * variance)
        loss = loss or make_loss()  # The lengthscales differ by a factor, so all have the same neighbours.
        tried.append(score(loss))
    restore(min(tried, key=lambda entry: entry[0])[1])


def _lengthscales(model: Core, rows: int) -> list[Tensor | None]:
    """From the width of the data down to the spacing of its rows."""
    if type(unscaled(model.kernel)) not in (RBFKernel, MaternKernel, RQKernel) or model.feature_extractor is not None:
        return [None]
    spread = model._active_spread()
    # Data seldom fill more than a few of their dimensions.
    steps = math.ceil(math.log(rows) / min(len(spread), 4) / math.log(LADDER_STEP))
    return [2 * spread * len(spread) ** 0.5 / LADDER_STEP**step for step in range(max(steps, 1) + 1)]
