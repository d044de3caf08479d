"""From rows to predictions in the user's units, on one process or many."""

import math
from dataclasses import dataclass, replace

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._approximation.arrangement import Arrangement
from .._approximation.features import FeatureMap
from .._approximation.hyperparameters import Hyperparameters
from .._approximation.sums import Sums, total_sums
from .._data.observations import Observations
from .._data.processes import Processes
from .._linalg.factor import effective_noise, require_sound
from .._runtime import row_chunks
from .corrections import Correction, ExactCorrection
from .distribution import latent_distribution
from .neighbor_correction import GAP_NEIGHBORS, correction_for, gap_distance
from .posterior import Posterior
from .sharded_correction import ShardedCorrection


@dataclass(frozen=True)
class Predictor:
    """A posterior with the mean, scales and noise that go with it. It never changes."""

    state: Hyperparameters
    posterior: Posterior
    processes: Processes
    known_noise: Tensor  # The training rows' total, for the average.

    def marginals(self, x: Tensor, known: Tensor | None, noisy: bool) -> tuple[Tensor, Tensor]:
        """Means and variances, q x t."""
        # Fetching neighbours is collective, so every process takes as many turns as the busiest.
        chunks = row_chunks(len(x), 8 * x.shape[1], x.device)
        chunks += [slice(0)] * (max(1, *self.processes.gather(len(chunks))) - len(chunks))
        means, variances = [], []
        for rows in chunks:
            mean, variance = self.posterior.marginals(x[rows], self.posterior.correction.near(x[rows]))
            if noisy and len(mean):
                covariance = self.state.covariance
                noise = self.state.noise + (
                    self.known_noise / self.posterior.sums.row_count if known is None else known[rows]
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
    def updated(self, rows: Observations, processes: Processes) -> "Predictor":
        """With more rows, for a model with no neighbours."""
        old = self.posterior
        sums = old.sums + total_sums(self.state, old.features, rows, None, processes)
        known_noise = self.known_noise + _total_known_noise(rows, processes)
        return replace(self, posterior=Posterior(old.features, sums, old.correction), known_noise=known_noise)

    def _in_units(self, x: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.state.prior_mean(x) + mean * self.state.scales
        require_sound(mean, "a predicted mean")
        return mean, variance[:, None] * self.state.scales.square()


@torch.no_grad()
def build_predictor(
    state: Hyperparameters, features: FeatureMap, given: Observations, plan: Arrangement, sums: Sums | None = None
) -> Predictor:
    """One pass over the rows, or none if the `sums` are known."""
    processes, count = plan.processes, plan.prediction_neighbors
    state = replace(state, noise=state.noise.detach().clone())
    rows = plan.order(given, state.covariance)
    exact = plan.neighbors and processes.group is None and count >= len(rows)
    if sums is None and not exact:
        sums = total_sums(state, features, rows, plan.sets(rows, state.covariance, len(features.points)), processes)
    widens = plan.widens_in_gaps and count < GAP_NEIGHBORS < plan.row_count
    gap = gap_distance(state.covariance, rows, processes) if widens and not exact else math.inf
    correction: Correction | ShardedCorrection
    if plan.neighbors and processes.group is not None:
        correction = ShardedCorrection(state, features, rows, count, gap, processes)
    else:
        correction = correction_for(state, features, rows, count, gap)
    if isinstance(correction, ExactCorrection):
        sums = Sums(correction.gram(), state.noise.new_tensor([0, 0, 0, len(rows)]))
    assert sums is not None
    return Predictor(state, Posterior(features, sums, correction), processes, _total_known_noise(given, processes))


def _total_known_noise(rows: Observations, processes: Processes) -> Tensor:
    if rows.known_noise is None:
        return rows.x.new_zeros((), dtype=torch.float64)
    return processes.total(rows.known_noise.double().sum())
