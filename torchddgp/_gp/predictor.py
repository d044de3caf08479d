"""From a model's rows to predictions in the user's units, on one process or many."""

import math
from dataclasses import dataclass, replace

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._kernels.covariance import Covariance
from .._linalg.factor import effective_noise, require_sound
from .._runtime import row_chunks
from .arguments import Options
from .core import Core
from .corrections import Correction, ExactCorrection
from .distribution import latent_distribution
from .hyperparameters import Hyperparameters
from .layout import Layout
from .neighbor_correction import GAP_NEIGHBORS, correction_for, gap_distance
from .objective import Sums, total_sums
from .observations import Observations
from .posterior import Posterior
from .sharded_correction import ShardedCorrection
from .team import Team, owners_by_cell


@dataclass(frozen=True)
class Predictor:
    """A posterior with the mean, scales and noise that go with it. It never changes."""

    state: Hyperparameters
    posterior: Posterior
    team: Team
    known_noise: Tensor  # The training rows' total, for the average.

    def marginals(self, x: Tensor, known: Tensor | None, noisy: bool) -> tuple[Tensor, Tensor]:
        """Means and variances, q x t."""
        # Fetching neighbours is collective, so every process takes as many turns as the busiest.
        chunks = row_chunks(len(x), 8 * x.shape[1], x.device)
        chunks += [slice(0)] * (max(1, *self.team.gather(len(chunks))) - len(chunks))
        means, variances = [], []
        for rows in chunks:
            mean, variance = self.posterior.marginals(x[rows], self.posterior.correction.near(x[rows]))
            if noisy and len(mean):
                covariance = self.state.covariance
                noise = self.state.noise + (
                    self.known_noise / self.posterior.sums.scalars[3] if known is None else known[rows]
                )
                variance = variance + effective_noise(noise, covariance.diagonal(covariance.embed(x[rows])))
            means.append(mean)
            variances.append(variance)
        return self._in_units(x, torch.cat(means), torch.cat(variances))

    def distribution(self, x: Tensor, shape: torch.Size, dtype: torch.dtype) -> MultivariateNormal:
        x = x.clone()  # The joint covariance reads it later.
        correction = self.posterior.correction.near(x)
        mean, variance = self._in_units(x, *self.posterior.marginals(x, correction))
        mean, variance = (part.to(dtype).unflatten(0, shape) for part in (mean, variance))
        return latent_distribution(
            mean, variance, lambda: self.posterior.joint(x.unflatten(0, shape), correction), self.state.scales
        )

    @torch.no_grad()
    def updated(self, rows: Observations, team: Team) -> "Predictor":
        """With more rows, for a model with no neighbours."""
        old = self.posterior
        sums = old.sums + total_sums(self.state, old.features, rows, None, team)
        known_noise = self.known_noise + _total_known_noise(rows, team)
        return replace(self, posterior=Posterior(old.features, sums, old.correction), known_noise=known_noise)

    def _in_units(self, x: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.state.prior_mean(x) + mean * self.state.scales
        require_sound(mean, "a predicted mean")
        return mean, variance[:, None] * self.state.scales.square()


def arrange(model: Core, covariance: Covariance, neighbors: int) -> Observations:
    """The rows that this process conditions on each other: one region of space, merged and shuffled."""
    rows, team = model._data, model._team
    if team.group is not None:
        # The exact GP cannot be cut, so one process takes all of it.
        processes = 1 if neighbors >= model._size - 1 else team.size
        owners = owners_by_cell(covariance.coordinates(rows.x), covariance.coordinates(model._reference), processes)
        rows = Observations.of(team.exchange(rows.columns, owners))
    return rows.merged().shuffled(model._seed)


@torch.no_grad()
def build_predictor(
    model: Core, neighbors: int, prediction_neighbors: int, options: Options, sums: Sums | None = None
) -> Predictor:
    """One pass over the rows, or none if the `sums` are known."""
    state, team = model._state(), model._team
    state = replace(state, noise=state.noise.detach().clone())
    features = model._features(state.covariance)
    rows = arrange(model, state.covariance, neighbors) if neighbors else model._data
    exact = neighbors and team.group is None and prediction_neighbors >= len(rows)
    if sums is None and not exact:
        layout = Layout.of(state.covariance.coordinates(rows.x), neighbors, len(features.points)) if neighbors else None
        sums = total_sums(state, features, rows, layout, team)
        del layout
    widens = options.prediction_neighbors is None and prediction_neighbors < GAP_NEIGHBORS < model._size
    gap = gap_distance(state.covariance, rows, team) if widens and not exact else math.inf
    correction: Correction | ShardedCorrection
    if neighbors and team.group is not None:
        correction = ShardedCorrection(state, features, rows, prediction_neighbors, gap, team)
    else:
        correction = correction_for(state, features, rows, prediction_neighbors, gap)
    if isinstance(correction, ExactCorrection):
        sums = Sums(correction.gram(), state.noise.new_tensor([0, 0, 0, len(rows)]))
    assert sums is not None
    return Predictor(state, Posterior(features, sums, correction), team, _total_known_noise(model._data, team))


def _total_known_noise(rows: Observations, team: Team) -> Tensor:
    if rows.known_noise is None:
        return rows.x.new_zeros((), dtype=torch.float64)
    return team.total(rows.known_noise.double().sum())
