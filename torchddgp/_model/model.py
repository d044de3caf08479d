"""What a sparse GP consists of, and the interface through which it is fitted, saved and asked."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Tensor, nn

from .._approximation.arrangement import Arrangement
from .._approximation.features import FeatureMap
from .._approximation.hyperparameters import Hyperparameters
from .._approximation.landmarks import candidate_rows, choose_skeleton, landmarks_among, replace_points, resize_like
from .._approximation.neighbor_sets import NeighborSets
from .._approximation.sums import Sums, loss_per_value
from .._data.moments import Moments
from .._data.observations import Observations
from .._data.processes import Processes
from .._inputs import as_tensor
from .._kernels.covariance import Covariance, extract
from .._kernels.snapshot import Snapshot
from .._pickling import pickled_by_name
from .._prediction.predictor import Predictor, build_predictor
from .arguments import check_noise
from .cache import Cache, Fingerprint, fingerprint, module_fingerprint
from .defaults import default_kernel, default_likelihood, default_mean
from .likelihoods import known_noise, learned_noise
from .sizes import Choices, Setup, first_choices

REFERENCE_ROWS = 1024


@pickled_by_name
class Model(gpytorch.Module):
    """The modules, the landmarks and the rows. It turns them into the values that the layers below work on.

    The names of its parameters and buffers are part of the saved formats.
    """

    kernel: Kernel
    mean: Mean
    likelihood: Likelihood
    feature_extractor: nn.Module | None
    landmarks: Tensor
    _skeleton: Tensor | None  # The interpolative form's rows.
    _log_scales: Tensor  # Of the outputs, relative to the kernel.
    _counts: Tensor  # The rank asked for, neighbors, prediction neighbors.
    _geometry: Tensor  # The kernel's parameters when the neighbours of the loss were last chosen.

    def __init__(self, rows: Observations, setup: Setup, processes: Processes) -> None:
        super().__init__()
        self.setup, self.processes = setup, processes
        self._sets, self._posterior = Cache(), Cache()
        self._hold(Observations(rows.x, rows.y))

    def install(
        self,
        kernel: Kernel | None,
        mean: Mean | None,
        likelihood: Likelihood | None,
        extractor: nn.Module | None,
        *,
        interpolative: bool = False,
        learn_landmarks: bool = False,
    ) -> None:
        """Take the user's modules, make defaults for the rest, and choose the first landmarks."""
        spread, columns = self.target_moments.spread, self.input_moments.spread
        if kernel is None and likelihood is None and len(spread) > 1:  # The outputs may have different units.
            self._log_scales, variance = nn.Parameter(spread.log()), spread.new_ones(())
        else:
            self.register_buffer("_log_scales", torch.zeros_like(spread))
            variance = spread.square().mean()
        if extractor is not None and kernel is None:
            with torch.no_grad():
                features = extract(Snapshot.of(extractor, self._x.device), self.reference)
                columns = Moments.of(features, Processes()).spread
        self.feature_extractor = extractor
        self.kernel = default_kernel(columns, variance) if kernel is None else kernel
        self.mean = default_mean(self.target_moments) if mean is None else mean
        self.likelihood = default_likelihood(variance) if likelihood is None else likelihood

        blank = self._x.new_empty(0, self._x.shape[1])
        if learn_landmarks:
            self.landmarks = nn.Parameter(blank)
        else:
            self.register_buffer("landmarks", blank)
        self.register_buffer("_skeleton", blank if interpolative else None)
        self.register_buffer("_geometry", None)
        sizes = first_choices(self.setup.options, self.row_count)
        self.register_buffer("_counts", torch.tensor(sizes, device=self._x.device))
        self.choose_landmarks(sizes.rank)
        self.fix_neighbor_metric()

    # The rows.

    @property
    def rows(self) -> Observations:
        """This process's rows."""
        noise = known_noise(self.likelihood)
        return Observations(
            self._x, self._y, None if noise is None else check_noise(noise, "likelihood's noise", self._x)
        )

    def replace_rows(self, rows: Observations) -> None:
        was_exact = self.sizes.prediction_neighbors >= self.row_count
        self._hold(rows)
        fresh = first_choices(self.setup.options, self.row_count)
        if was_exact or fresh.prediction_neighbors >= self.row_count:  # Those counts stood for "all rows".
            self.sizes = fresh._replace(rank=self.sizes.rank)

    def add_rows(self, new: Observations) -> None:
        new = replace(new, x=new.x.to(self._x.dtype), y=new.y.to(self._y.dtype))
        earlier = self.predictor() if self.sizes.neighbors == 0 else None
        self.replace_rows(self.rows.joined(new))
        if earlier is not None:
            self._posterior.put(self._fingerprint(), earlier.updated(new, self.processes))

    def _hold(self, rows: Observations) -> None:
        self._x, self._y = rows.x, rows.y
        if rows.known_noise is not None:
            self.likelihood.noise_covar.noise = rows.known_noise
        self.row_count = sum(self.processes.gather(len(rows)))
        self.input_moments, self.target_moments = (Moments.of(part, self.processes) for part in (rows.x, rows.y))
        self.reference = self.processes.sample([rows.x], REFERENCE_ROWS, self.setup.seed)[0].clone()

    def target_variance(self) -> Tensor:
        """Of y, in the kernel's units."""
        return (self.target_moments.spread / self._log_scales.exp()).square().mean()

    def learn_output_scales(self) -> None:
        self._log_scales = nn.Parameter(self._log_scales)

    def active_spread(self) -> Tensor:
        """The standard deviations of the columns that the kernel reads."""
        return self.input_moments.spread[slice(None) if self.kernel.active_dims is None else self.kernel.active_dims]

    # The sizes and the landmarks.

    @property
    def sizes(self) -> Choices:
        """With the rank that was asked for. Dependent landmarks are dropped, so there may be fewer."""
        return Choices(*self._counts.tolist())

    @sizes.setter
    def sizes(self, sizes: Choices) -> None:
        self._counts.copy_(self._counts.new_tensor(sizes))

    @torch.no_grad()
    def choose_landmarks(self, rank: int) -> None:
        if isinstance(self.landmarks, nn.Parameter) and not self.landmarks.requires_grad:
            return  # Learned, and then frozen.
        covariance, selector, seed = self.covariance(), self.setup.selector, self.setup.seed
        candidates = candidate_rows(self._x, rank, selector, seed, self.processes)
        landmarks = landmarks_among(covariance, candidates, rank, selector, seed)
        if self._skeleton is not None:
            sample = candidate_rows(self._x, rank, "uniform", seed, self.processes)
            self._skeleton = choose_skeleton(covariance, sample, landmarks)
        self.landmarks = replace_points(self.landmarks, landmarks)

    def fix_neighbor_metric(self) -> None:
        """From now on, `whole_loss` finds its neighbours in the kernel's present metric."""
        blank = self.target_moments.centre[:0]
        self._geometry = torch.cat([blank, *(part.detach().flatten().to(blank) for part in self._kernel_parameters())])

    # Values for the layers below.

    def covariance(self, parameters: Sequence[Tensor] | None = None) -> Covariance:
        return Covariance(self.kernel, self.reference, self.feature_extractor, parameters)

    def hyperparameters(self) -> Hyperparameters:
        device = self.reference.device
        noise = learned_noise(self.likelihood).to(device, torch.float64)
        return Hyperparameters(
            self.covariance(), Snapshot.of(self.mean, device), noise, self._log_scales.double().exp()
        )

    def feature_map(self, covariance: Covariance) -> FeatureMap:
        return FeatureMap.of(covariance, self.landmarks, self._skeleton)

    def loss_on(
        self, rows: Observations, sets: NeighborSets | None, landmarks: Tensor | None = None, *, tight: bool = False
    ) -> Tensor:
        """The loss for each value, priors included, with the model's landmarks or the given ones."""
        state = self.hyperparameters()
        covariance = state.covariance
        features = self.feature_map(covariance) if landmarks is None else FeatureMap.of(covariance, landmarks)
        loss = loss_per_value(state, features, rows, sets, self.processes, tight=tight)
        for _, module, prior, closure, _ in self.named_priors():
            loss = loss - prior.log_prob(closure(module)).sum().to(loss) / (self.row_count * len(state.scales))
        return loss

    def whole_loss(self) -> Tensor:
        key = fingerprint([self._geometry, self._counts], self.rows.columns, len(self.landmarks))
        rows, sets = self._sets.get(key, self._find_neighbors, self.processes)
        return self.loss_on(self.rows if rows is None else rows, sets)

    def predictor(self, sums: Sums | None = None) -> Predictor:
        """For the model as it is now. `sums` saves the pass over the rows."""

        def build() -> Predictor:
            state = self.hyperparameters()
            return build_predictor(state, self.feature_map(state.covariance), self.rows, self._arrangement(), sums)

        return self._posterior.get(self._fingerprint(), build, self.processes)

    def _arrangement(self) -> Arrangement:
        widens = self.setup.options.prediction_neighbors is None
        return Arrangement(*self.sizes[1:], widens, self.row_count, self.reference, self.setup.seed, self.processes)

    def _fingerprint(self) -> Fingerprint:
        return module_fingerprint([self], self.rows.columns)

    def _find_neighbors(self) -> tuple[Observations | None, NeighborSets | None]:
        if not self.sizes.neighbors:
            return None, None
        parameters, plan = self._kernel_parameters(), self._arrangement()
        parts = self._geometry.double().split([parameter.numel() for parameter in parameters])
        covariance = self.covariance([part.view(like.shape) for part, like in zip(parts, parameters, strict=True)])
        rows = plan.order(self.rows, covariance)
        return rows, plan.sets(rows, covariance, len(self.landmarks))

    def _kernel_parameters(self) -> list[Tensor]:
        extractor = self.feature_extractor
        return [*self.kernel.parameters(), *(() if extractor is None else extractor.parameters())]

    # torch's hooks.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Checks the new dtype and device before anything has moved.
        as_tensor(fn(self._x[:1]), "the model")
        self._hold(Observations(fn(self._x), fn(self._y)))
        return super()._apply(fn)

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        for name in ("landmarks", "_skeleton"):
            resize_like(getattr(self, name), state_dict.get(prefix + name))
        super()._load_from_state_dict(state_dict, prefix, *args)
