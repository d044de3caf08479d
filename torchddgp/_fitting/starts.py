"""Starting values. One is not enough: from a long lengthscale the noise can absorb a fine signal for good, and
from a short one the kernel can pose as noise."""

import math
from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, RQKernel, ScaleKernel
from torch import Tensor

from .._data.observations import Observations
from .._kernels.flexible import FlexibleMatern
from .._kernels.fused import unscaled
from .._model.defaults import is_default
from .._model.likelihoods import noise_model
from .._model.model import Model
from .._selection.neighbors import search_among
from .parameters import FreeParameters, propose
from .settings import LARGE_ROWS, LEAST_ROWS_TO_JUDGE

NOISE_SHARES = (0.6, 0.03)
LADDER_STEP = 4.0
FILLED_DIMENSIONS = 4  # Data seldom fill more.
MOST_LEADERS = 4
FOLLOWER_SHARE = 0.003
FEWEST_NAMES = 8
ROWS_FOR_EACH_NAME = 256  # Enough to learn a function of the other columns for each.
MOST_IDENTIFIERS = 4
FEWEST_PAIRS, MOST_PAIRS = 400, 4000  # Their mean square is then right within 10% and 3%.
RIPPLE_SHARE = 0.8  # Of the fitted noise. Closest rows that differ by less show that it holds some signal.
HOPELESS = 0.25  # A long start this many nats a row behind the best is not worth following.

Scored = tuple[float, Tensor]
MakeLoss = Callable[[], Callable[[], Tensor]]


@torch.no_grad()
def promising_starts(model: Model, free: FreeParameters, rows: Observations, make_loss: MakeLoss) -> list[Tensor]:
    """The best of the present values and of some set from the data's own scales; and the best long one, if near it.

    `make_loss` lays out a cheap loss in the kernel's present metric.
    """
    present = _score(model, free, make_loss())
    leading: list[Tensor] = []
    try:
        variance = model.target_variance()
        free.fit_mean()
        if is_default(model.mean, "constant"):
            propose(model.mean, "constant", model.target_moments.centre)
        elif len(rows) > LEAST_ROWS_TO_JUDGE:  # The kernel has only the rest to explain.
            variance = torch.minimum(variance, model.hyperparameters().residual(rows).square().mean())
        scales = [part for part in getattr(model.kernel, "kernels", [model.kernel]) if type(part) is ScaleKernel]
        for part in scales:
            propose(part, "outputscale", variance / len(scales))
        tried = _climb_ladder(model, free, len(rows), make_loss, [share * variance for share in NOISE_SHARES])
        # In a sum, whichever term starts with the variance keeps it, and bends its lengthscale to suit.
        for leader in scales[:MOST_LEADERS] if len(scales) > 1 else ():
            free.write(min(tried, key=lambda entry: entry[0])[1])
            for part in scales:
                propose(part, "outputscale", variance * (1 if part is leader else FOLLOWER_SHARE))
            propose(noise_model(model.likelihood), "noise", FOLLOWER_SHARE * variance)
            leading.append(free.read())
    finally:
        free.write(present[1])
    best = min([present, *tried], key=lambda entry: entry[0])
    long = min(tried[: 2 * len(NOISE_SHARES)], key=lambda entry: entry[0])
    both = best is not present and best[0] < long[0] < best[0] + HOPELESS
    return [*[long[1]] * both, best[1], *leading]


@torch.no_grad()
def ripple_starts(model: Model, free: FreeParameters, rows: Observations, make_loss: MakeLoss) -> list[Tensor]:
    """A start with less noise, if the closest rows differ by clearly less than the fitted noise would make them.

    A faint ripple on a strong trend passes for noise, and no gradient leads to it from the trend's lengthscale.
    """
    noise = noise_model(model.likelihood)
    default = model.keeps_units and is_default(unscaled(model.kernel), "lengthscale") and is_default(noise, "noise")
    if noise is None or not default or len(rows) < FEWEST_PAIRS or rows.x.shape[1] > FILLED_DIMENSIONS:
        return []
    state, points = model.hyperparameters(), (rows.x - model.input_moments.centre) / model.input_moments.spread
    pairs = search_among(points, 0)(points[:MOST_PAIRS], 2)
    first, second = rows[pairs[:, 0]], rows[pairs[:, 1]]
    squares = (state.residual(first) - state.residual(second)).square().mean(1)
    share = model.processes.from_first((squares / (state.row_noise(first) + state.row_noise(second))).mean())
    if not share < RIPPLE_SHARE:
        return []
    present = free.read()
    try:
        propose(model.kernel, "outputscale", model.target_variance())
        tried = _climb_ladder(model, free, len(rows), make_loss, [share * noise.noise])
    finally:
        free.write(present)
    return [min(tried[len(tried) // 2 :], key=lambda entry: entry[0])[1]]  # A long one would return to the trend.


@torch.no_grad()
def identifier_starts(model: Model, free: FreeParameters, rows: Observations) -> list[Tensor]:
    """The present values, with one column so short that each of its values stands alone.

    A number may be a name in disguise, as a distance names a route. No gradient leads there from a long lengthscale.
    """
    base = unscaled(model.kernel)
    if len(rows) < LARGE_ROWS or not model.keeps_units or not is_default(base, "lengthscale"):
        return []
    present, lengthscale, starts = free.read(), base.lengthscale.clone(), []
    levels = [column.unique() for column in rows.x[:LARGE_ROWS].T]
    for column in sorted(range(len(levels)), key=lambda column: -len(levels[column])):
        if not FEWEST_NAMES <= len(levels[column]) <= len(rows) / ROWS_FOR_EACH_NAME:
            continue
        short = lengthscale.clone()
        short[0, column] = levels[column].diff().median() / 2
        if short[0, column] * LADDER_STEP < lengthscale[0, column]:
            propose(base, "lengthscale", short)
            starts.append(free.read())
    free.write(present)
    return starts[:MOST_IDENTIFIERS]


def _score(model: Model, free: FreeParameters, loss: Callable[[], Tensor]) -> Scored:
    value = float(model.processes.from_first(loss()))
    return value if math.isfinite(value) else math.inf, free.read()


def _climb_ladder(
    model: Model, free: FreeParameters, rows: int, make_loss: MakeLoss, noises: list[Tensor]
) -> list[Scored]:
    """Each of the `noises` with each lengthscale, the longest first."""
    ladder, tried, loss = _kernels_to_scale(model), [], None
    for step in range(_ladder_steps(rows, [len(spread) for _, spread in ladder])):
        for part, spread in ladder:
            propose(part, "lengthscale", 2 * spread * len(spread) ** 0.5 / LADDER_STEP**step)
        loss = loss or make_loss()  # The lengthscales differ by a factor, so all have the same neighbours.
        for noise in noises:
            propose(noise_model(model.likelihood), "noise", noise)
            tried.append(_score(model, free, loss))
    return tried


def _kernels_to_scale(model: Model) -> list[tuple[Kernel, Tensor]]:
    """With the spreads of their columns: the whole kernel, or those of its parts that the user has not started."""

    def parts(kernel: Kernel, spread: Tensor) -> list[tuple[Kernel, Tensor]]:
        spread = spread if kernel.active_dims is None else spread[kernel.active_dims]
        base = unscaled(kernel)
        if type(base) in (RBFKernel, MaternKernel, FlexibleMatern, RQKernel):
            return [(base, spread)] if kernel is model.kernel or not base.raw_lengthscale.any() else []
        return [found for part in getattr(base, "kernels", []) for found in parts(part, spread)]

    return parts(model.kernel, model.input_moments.spread) if model.keeps_units else []


def _ladder_steps(rows: int, columns: list[int]) -> int:
    """From the width of the data down to the spacing of its rows."""
    if not columns:
        return 1
    return 1 + max(1, math.ceil(math.log(rows) / min(*columns, FILLED_DIMENSIONS) / math.log(LADDER_STEP)))
