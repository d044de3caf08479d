"""Training a `Geometry` to predict rows from their nearest neighbours."""

import os

import torch
from torch import Tensor

from .._approximation.conditioning import EmbeddedRows, condition_within
from .._approximation.hyperparameters import Hyperparameters
from .._approximation.neighbor_sets import renumbered
from .._data.observations import Observations
from .._kernels.geometry import Geometry
from .._linalg.autograd import gradients
from .._linalg.factor import NUGGET, effective_noise
from .._progress import Progress
from .._runtime import Random
from .._selection.neighbors import search_among
from .settings import (
    DEGREES,
    GEOMETRY_BATCH,
    GEOMETRY_NEIGHBORS,
    GEOMETRY_RATE,
    GEOMETRY_ROUNDS,
    MAP_PRIOR,
    MAP_RATE,
    STEPS_FOR_EACH_ROUND,
    WARP_PRIOR,
)

X = lambda n, d: type(d)(os.environ.get(n, d))


class GeometryTraining:
    """Adam on small batches, with the neighbours found again as the map moves.

    `covariance` is the kernel without the geometry, and stays fixed but for a factor on it and one on the noise.
    """

    def __init__(self, geometry: Geometry, state: Hyperparameters, rows: Observations, seed: int) -> None:
        self._geometry, self._covariance, self._random = geometry, state.covariance, Random(seed, rows.x.device)
        self._x, self._residual = rows.x.double(), state.residual(rows)
        self._prior = self._covariance.diagonal(self._covariance.embed(self._x[:1]))
        self._noise = effective_noise(state.row_noise(rows), self._prior)
        self.log_factors = self._x.new_zeros(2).requires_grad_()  # Of the kernel, and of the noise relative to it.

    @torch.enable_grad()
    def run(self, effort: float, progress: Progress) -> None:
        rows, columns = self._x.shape
        count = min(X("K", GEOMETRY_NEIGHBORS), rows - 1)
        rounds = max(2, round(X("ROUNDS", GEOMETRY_ROUNDS) * effort**0.5))
        steps, batch = max(2, round(X("STEPS", STEPS_FOR_EACH_ROUND) * effort**0.5)), min(rows, X("B", GEOMETRY_BATCH))
        parameters = [part for part in (*self._geometry.parameters(), self.log_factors) if part.requires_grad]
        rate = X("LR", GEOMETRY_RATE)
        groups = [
            {
                "params": [part],
                "lr": rate
                * (
                    X("ML", MAP_RATE) / columns**0.5
                    if part is self._geometry.left or part is self._geometry.right
                    else 1
                ),
            }
            for part in parameters
            if part.numel()
        ]
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
        rates = [group["lr"] for group in groups]
        for turn in range(rounds):
            sets = self._sets(min(rows, steps * batch), count)
            for step in range(steps):
                left = 1 - (turn * steps + step) / (rounds * steps)
                for group, rate in zip(optimizer.param_groups, rates, strict=True):
                    group["lr"] = rate * min(1, 2 * left)
                start = step * batch % (len(sets) - batch + 1)
                grads = gradients([self._loss(sets[start : start + batch])], [self._prior.new_ones(())], parameters)
                for part, grad in zip(parameters, grads, strict=True):
                    part.grad = None if grad is None else grad.nan_to_num(0, 0, 0)
                optimizer.step()
            progress.tick()
        optimizer.zero_grad()

    @torch.no_grad()
    def _sets(self, terms: int, count: int) -> Tensor:
        """Random rows' neighbours, and then the rows themselves."""
        points = self._covariance.coordinates(self._geometry(self._x))
        own = self._random.subset(len(points), terms)
        near = search_among(points, 0)(points[own], count + 1)
        place = (near == own[:, None]).byte().argmax(1, keepdim=True)
        return torch.cat([near.scatter(1, place, near[:, -1:])[:, :-1], own[:, None]], 1)

    def _loss(self, sets: Tensor) -> Tensor:
        used, places = renumbered(sets, len(self._x))
        scale, noise = self.log_factors.exp()
        points = self._covariance.embed(self._geometry(self._x[used]))
        table = EmbeddedRows(points, self._residual[used], noise * self._noise[used] + NUGGET * self._prior)
        errors, variances = condition_within(self._covariance, table, places, 0)
        warps, mixing = self._geometry.roughness()
        prior = (X("WP", WARP_PRIOR) * warps + X("MP", MAP_PRIOR) * mixing) / len(self._x)
        nu = X("NU", DEGREES)
        v = scale * variances[:, None]
        return (v.log() / 2 + (nu + 1) / 2 * torch.log1p(errors.square() / v / nu)).mean() + prior
