"""Starting values. One is not enough: from a long lengthscale the noise can absorb a fine signal for good, and
from a short one the kernel can pose as noise."""

import math
from collections.abc import Callable

import torch
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.means import ConstantMean
from torch import Tensor

from .._kernels.fused import unscaled
from .._model.likelihoods import noise_model
from .._model.model import Model
from .parameters import FreeParameters, propose

NOISE_SHARES = (0.6, 0.03)
LADDER_STEP = 4.0
HOPELESS = 0.25  # A long start this many nats a row behind the best is not worth following.

Scored = tuple[float, Tensor]


@torch.no_grad()
def promising_starts(
    model: Model, free: FreeParameters, rows: int, make_loss: Callable[[], Callable[[], Tensor]]
) -> list[Tensor]:
    """The best of the present values and of some set from the data's own scales; and the best long one, if near it.

    `make_loss` lays out a cheap loss in the kernel's present metric.
    """

    def score(loss: Callable[[], Tensor]) -> Scored:
        value = float(model.processes.from_first(loss()))
        return value if math.isfinite(value) else math.inf, free.read()

    present, tried, loss = score(make_loss()), [], None
    try:
        variance = model.target_variance()
        if type(model.mean) is ConstantMean:
            propose(model.mean, "constant", model.target_moments.centre)
        scales = [part for part in getattr(model.kernel, "kernels", [model.kernel]) if type(part) is ScaleKernel]
        for part in scales:
            propose(part, "outputscale", variance / len(scales))
        for lengthscale in _lengthscales(model, rows):
            if lengthscale is not None:
                propose(unscaled(model.kernel), "lengthscale", lengthscale)
            loss = loss or make_loss()  # The lengthscales differ by a factor, so all have the same neighbours.
            for share in NOISE_SHARES:
                propose(noise_model(model.likelihood), "noise", share * variance)
                tried.append(score(loss))
    finally:
        free.write(present[1])
    best = min([present, *tried], key=lambda entry: entry[0])
    long = min(tried[: 2 * len(NOISE_SHARES)], key=lambda entry: entry[0])
    return [long[1], best[1]] if best is not present and best[0] < long[0] < best[0] + HOPELESS else [best[1]]


def _lengthscales(model: Model, rows: int) -> list[Tensor | None]:
    """From the width of the data down to the spacing of its rows."""
    if type(unscaled(model.kernel)) not in (RBFKernel, MaternKernel, RQKernel) or model.feature_extractor is not None:
        return [None]
    spread = model.active_spread()
    # Data seldom fill more than a few of their dimensions.
    steps = math.ceil(math.log(rows) / min(len(spread), 4) / math.log(LADDER_STEP))
    return [2 * spread * len(spread) ** 0.5 / LADDER_STEP**step for step in range(max(steps, 1) + 1)]
