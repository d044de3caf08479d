"""What a sparse GP consists of, and its loss and posterior on given rows."""

from collections.abc import Callable, Sequence
from typing import Self

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Tensor, nn

from .._inputs import as_tensor
from .._kernels.covariance import Covariance, extract
from .._kernels.snapshot import Snapshot
from .._selection.selectors import SelectorLike
from .arguments import check_noise
from .defaults import Moments, default_kernel, default_likelihood, default_mean
from .features import FeatureMap
from .hyperparameters import Hyperparameters, known_noise, learned_noise
from .landmarks import candidate_rows, choose_skeleton, landmarks_among, replace_points
from .layout import Layout
from .objective import loss_per_value
from .observations import Observations
from .team import Team

REFERENCE_ROWS = 1024


class Core(gpytorch.Module):
    """The modules, the landmarks and the data. Fitting and tuning work on this; `SparseGP` adds the interface."""

    kernel: Kernel
    mean: Mean
    likelihood: Likelihood
    feature_extractor: nn.Module | None
    landmarks: Tensor
    _skeleton: Tensor | None  # The interpolative form's rows.
    _log_scales: Tensor  # Of the outputs, relative to the kernel.
    _reference: Tensor  # A few typical rows, the same on every process.
    _selector: SelectorLike

    def __init__(self, rows: Observations, team: Team, seed: int) -> None:
        super().__init__()
        self._team, self._seed = team, seed
        self._set_rows(Observations(rows.x, rows.y))

    @property
    def _data(self) -> Observations:
        """This process's rows."""
        noise = known_noise(self.likelihood)
        return Observations(
            self._x, self._y, None if noise is None else check_noise(noise, "likelihood's noise", self._x)
        )

    def _set_rows(self, rows: Observations) -> None:
        self._x, self._y = rows.x, rows.y
        if rows.known_noise is not None:
            self.likelihood.noise_covar.noise = rows.known_noise
        self._size = sum(self._team.gather(len(rows)))
        self._inputs, self._targets = Moments.of(rows.x, self._team), Moments.of(rows.y, self._team)
        self._reference = self._team.sample([rows.x], REFERENCE_ROWS, self._seed)[0].clone()

    def _install(
        self, kernel: Kernel | None, mean: Mean | None, likelihood: Likelihood | None, extractor: nn.Module | None
    ) -> None:
        """Take the user's modules, and make defaults for the rest."""
        for module in (kernel, mean, likelihood, extractor):
            for parameter in module.parameters() if module is not None and self._team.group is not None else ():
                parameter.data.copy_(self._team.from_first(parameter.detach().to(self._x.device)))
        spread, columns = self._targets.spread, self._inputs.spread
        if kernel is None and likelihood is None and len(spread) > 1:  # The outputs may have different units.
            self._log_scales, variance = nn.Parameter(spread.log()), spread.new_ones(())
        else:
            self.register_buffer("_log_scales", torch.zeros_like(spread))
            variance = spread.square().mean()
        if extractor is not None and kernel is None:
            with torch.no_grad():
                columns = Moments.of(extract(Snapshot(extractor, self._x.device), self._reference), Team()).spread
        self.feature_extractor = extractor
        self.kernel = default_kernel(columns, variance) if kernel is None else kernel
        self.mean = default_mean(self._targets) if mean is None else mean
        self.likelihood = default_likelihood(variance) if likelihood is None else likelihood

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Checks the new dtype and device before anything has moved.
        as_tensor(fn(self._x[:1]), "the model")
        self._set_rows(Observations(fn(self._x), fn(self._y)))
        return super()._apply(fn)

    def _variance(self) -> Tensor:
        """Of y, in the kernel's units."""
        return (self._targets.spread / self._log_scales.exp()).square().mean()

    def _active_spread(self) -> Tensor:
        """The standard deviations of the columns that the kernel reads."""
        return self._inputs.spread[slice(None) if self.kernel.active_dims is None else self.kernel.active_dims]

    def _covariance(self, parameters: Sequence[Tensor] | None = None) -> Covariance:
        return Covariance(self.kernel, self._reference, self.feature_extractor, parameters)

    def _state(self) -> Hyperparameters:
        device = self._reference.device
        noise = learned_noise(self.likelihood).to(device, torch.float64)
        return Hyperparameters(self._covariance(), Snapshot(self.mean, device), noise, self._log_scales.double().exp())

    def _features(self, covariance: Covariance) -> FeatureMap:
        return FeatureMap.of(covariance, self.landmarks, self._skeleton)

    def _loss_on(
        self, rows: Observations, layout: Layout | None, landmarks: Tensor | None = None, *, tight: bool = False
    ) -> Tensor:
        """The loss for each value, priors included, with the model's landmarks or the given ones."""
        state = self._state()
        features = self._features(state.covariance) if landmarks is None else FeatureMap.of(state.covariance, landmarks)
        loss = loss_per_value(state, features, rows, layout, self._team, tight=tight)
        for _, module, prior, closure, _ in self.named_priors():
            loss = loss - prior.log_prob(closure(module)).sum().to(loss) / (self._size * len(state.scales))
        return loss

    @torch.no_grad()
    def _choose_landmarks(self, rank: int) -> None:
        if isinstance(self.landmarks, nn.Parameter) and not self.landmarks.requires_grad:
            return  # Learned, and then frozen.
        covariance = self._covariance()
        candidates = candidate_rows(self._x, rank, self._selector, self._seed, self._team)
        landmarks = landmarks_among(covariance, candidates, rank, self._selector, self._seed)
        if self._skeleton is not None:
            sample = candidate_rows(self._x, rank, "uniform", self._seed, self._team)
            self._skeleton = choose_skeleton(covariance, sample, landmarks)
        self.landmarks = replace_points(self.landmarks, landmarks)
