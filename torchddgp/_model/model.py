"""What a sparse GP consists of, and the interface through which it is fitted, saved and asked."""

import copy
from collections.abc import Callable, Mapping, Sequence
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
from .._kernels.geometry import Geometry
from .._kernels.snapshot import Snapshot
from .._pickling import pickled_by_name
from .._prediction.predictor import Predictor, build_predictor
from .._selection.distances import centre_of
from .._selection.selectors import is_indices
from .arguments import check_noise
from .cache import Cache, Fingerprint, fingerprint, module_fingerprint
from .defaults import default_kernel, default_likelihood, default_mean, is_default
from .likelihoods import known_noise, learned_noise, noise_model
from .local_variance import LocalVariance
from .sizes import Choices, Setup, first_choices
from .wild import wild_rows

REFERENCE_ROWS = 1024
_OWN_TENSORS = ("landmarks", "_skeleton", "_log_scales", "_counts", "_geometry", "_habits")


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
    _outputs: Tensor | None  # The columns of y that it models, if not all.
    _habits: Tensor  # Whether it searches with compiled loops, and whether it leaves wild rows out.
    local_variance: LocalVariance | None

    def __init__(self, rows: Observations, setup: Setup, processes: Processes) -> None:
        super().__init__()
        self.setup, self.processes = setup, processes
        self._sets, self._posterior = Cache(), Cache()
        self.register_buffer("_outputs", None)
        self.register_buffer("_habits", torch.tensor([True, False], device=rows.x.device))
        self.register_module("local_variance", None)
        self._hold(replace(rows, known_noise=None))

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
    def given(self) -> Observations:
        """This process's rows as they came, with all outputs."""
        noise = known_noise(self.likelihood)
        noise = None if noise is None else check_noise(noise, "likelihood's noise", self._x)
        return Observations(self._x, self._y, noise, self._weights)

    @property
    def outputs(self) -> list[int]:
        return list(range(self._y.shape[1])) if self._outputs is None else self._outputs.tolist()

    @property
    def rows(self) -> Observations:
        """Those that count, with this model's outputs."""
        return self._counted(self.given)

    def _counted(self, given: Observations) -> Observations:
        rows = given if self._outputs is None else given.outputs(self.outputs)
        return rows if self.kept is None else rows[self.kept]

    def leave_out_wild_rows(self) -> None:
        """From now on, and whatever rows come later. The default modules' units are read again without them."""
        before, self._habits[1] = self.target_moments, True
        self._hold(self.given)
        if torch.equal(before.spread, self.target_moments.spread):
            return
        ratio = self.target_moments.spread / before.spread
        if is_default(self.mean, "constant"):
            self.mean.load_state_dict(default_mean(self.target_moments).state_dict())
        if isinstance(self._log_scales, nn.Parameter):
            self._log_scales.data += ratio.log()
            return
        factor = self.target_moments.spread.square().mean() / before.spread.square().mean()
        for module, name in ((self.kernel, "outputscale"), (noise_model(self.likelihood), "noise")):
            if is_default(module, name):
                getattr(module, f"raw_{name}_constraint").rescale(factor)

    def replace_rows(self, rows: Observations) -> None:
        was_exact = self.sizes.prediction_neighbors >= self.row_count
        self._hold(rows)
        fresh = first_choices(self.setup.options, self.row_count)
        if was_exact or fresh.prediction_neighbors >= self.row_count:  # Those counts stood for "all rows".
            self.sizes = fresh._replace(rank=self.sizes.rank)

    def add_rows(self, new: Observations) -> None:
        new = replace(new, x=new.x.to(self._x.dtype), y=new.y.to(self._y.dtype))
        earlier, count = self.predictor() if self.sizes.neighbors == 0 else None, len(self._x)
        self.replace_rows(self.given.joined(new))
        if earlier is not None and not any(self.processes.gather(self.kept is not None)):
            self._posterior.put(self._fingerprint(), earlier.updated(self.rows[count:]))

    def _hold(self, given: Observations) -> None:
        self._x, self._y, self._weights = given.x, given.y, given.counts
        if given.known_noise is not None:
            self.likelihood.noise_covar.noise = given.known_noise
        processes, seed = self.processes, self.setup.seed
        self.kept: Tensor | None = None  # A mask over the given rows, unless all count.
        self.wild = torch.zeros(0, dtype=torch.long, device=given.x.device)
        rows = self._counted(given)
        absent = rows.y[:, 0].isnan() if rows.counts is None else rows.y[:, 0].isnan() | (rows.counts == 0)
        if absent.any():
            self.kept = ~absent
            rows = self._counted(given)
        self.reference = processes.sample([rows.x], REFERENCE_ROWS, seed)[0].clone()
        self._centre: Tensor | None = centre_of(self.reference)
        self.input_moments = Moments.of_inputs(rows.x, self.reference, processes, rows.counts)
        if self._habits[1] and len(wild := wild_rows(rows, self.input_moments.spread, processes, seed)):
            self.wild = (~absent).nonzero()[wild, 0]
            self.kept = (~absent).index_fill_(0, self.wild, False)
            rows = self._counted(given)
        self.row_count = sum(processes.gather(len(rows)))
        self.target_moments = Moments.of(rows.y, processes, rows.counts)

    def restrict(self, outputs: Sequence[int]) -> None:
        """Model these columns of y alone. The default mean and the scales start again."""
        everything = list(outputs) == list(range(self._y.shape[1]))
        self._outputs = None if everything else torch.tensor(outputs, device=self._x.device)
        self.local_variance = None
        self._hold(self.given)
        like, logs = self._log_scales, self.target_moments.spread.log()
        self._log_scales = nn.Parameter(logs.to(like)) if isinstance(like, nn.Parameter) else like.new_zeros(len(logs))
        if is_default(self.mean, "constant"):
            self.mean = default_mean(self.target_moments).to(like)

    def copy_for(self, outputs: Sequence[int]) -> "Model":
        """A model of other columns of the same y, which starts from copies of these modules."""
        other = Model(self.given, self.setup, self.processes)
        modules = copy.deepcopy((self.kernel, self.mean, self.likelihood, self.feature_extractor))
        other.adopt(modules, {name: copy.deepcopy(getattr(self, name)) for name in _OWN_TENSORS})
        other.restrict(outputs)
        return other.train(self.training)

    def adopt(self, modules: Sequence[Any], tensors: Mapping[str, Tensor | None]) -> None:
        self.kernel, self.mean, self.likelihood, self.feature_extractor = modules
        for name, tensor in tensors.items():
            (self.register_parameter if isinstance(tensor, nn.Parameter) else self.register_buffer)(name, tensor)

    @property
    def has_default_outputs(self) -> bool:
        """Whether several outputs have the default model, whose hyperparameters are free of their units."""
        return isinstance(self._log_scales, nn.Parameter) and is_default(self.mean, "constant")

    def target_variance(self) -> Tensor:
        """Of y, in the kernel's units."""
        return (self.target_moments.spread / self._log_scales.exp()).square().mean()

    @property
    def keeps_units(self) -> bool:
        """Whether the kernel sees the columns in their own units."""
        return self.feature_extractor is None or isinstance(self.feature_extractor, Geometry)

    def own_parameters(self) -> list[tuple[nn.Module, str, nn.Parameter]]:
        """With their modules and names, and without those of other outputs' models."""
        modules = [self.kernel, self.mean, self.likelihood, self.feature_extractor]
        parts = [self, *(part for module in modules if module is not None for part in module.modules())]
        return [(part, name, parameter) for part in parts for name, parameter in part.named_parameters(recurse=False)]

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
        x = self.rows.x
        candidates = candidate_rows(x if not is_indices(selector) else self._x, rank, selector, seed, self.processes)
        landmarks = landmarks_among(covariance, candidates, rank, selector, seed)
        if self._skeleton is not None:
            sample = candidate_rows(x, rank, "uniform", seed, self.processes)
            self._skeleton = choose_skeleton(covariance, sample, landmarks)
        self.landmarks = replace_points(self.landmarks, landmarks)

    def fix_neighbor_metric(self) -> None:
        """From now on, `whole_loss` finds its neighbours in the kernel's present metric."""
        blank, self._habits[0] = self.target_moments.centre[:0], True
        self._geometry = torch.cat([blank, *(part.detach().flatten().to(blank) for part in self._kernel_parameters())])

    # Values for the layers below.

    def covariance(self, parameters: Sequence[Tensor] | None = None) -> Covariance:
        centre = self._centre if self.feature_extractor is None else None
        return Covariance(self.kernel, self.reference, self.feature_extractor, parameters, centre)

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
        for _, module, prior, closure, _ in self._own_priors():
            loss = loss - prior.log_prob(closure(module)).sum().to(loss) / (self.row_count * len(state.scales))
        return loss

    def whole_loss(self) -> Tensor:
        key = fingerprint([self._geometry, self._counts, self._habits], self.given.columns, len(self.landmarks))
        rows, sets = self._sets.get(key, self._find_neighbors, self.processes)
        return self.loss_on(self.rows if rows is None else rows, sets)

    def predictor(self, sums: Sums | None = None) -> Predictor:
        """For the model as it is now. `sums` saves the pass over the rows."""

        def build() -> Predictor:
            state = self.hyperparameters()
            made = build_predictor(state, self.feature_map(state.covariance), self.rows, self._arrangement(), sums)
            local = self.local_variance
            return made if local is None else replace(made, local_scale=local.frozen(state.covariance))

        return self._posterior.get(self._fingerprint(), build, self.processes)

    def _own_priors(self) -> list[tuple]:
        return [entry for entry in self.named_priors() if not entry[0].startswith("_others.")]

    def _arrangement(self) -> Arrangement:
        widens = self.setup.options.prediction_neighbors is None
        facts = self.row_count, self.reference, self.setup.seed, self.processes
        return Arrangement(*self.sizes[1:], widens, *facts, portable=not self._habits[0])

    def _fingerprint(self) -> Fingerprint:
        return module_fingerprint([self], self.given.columns)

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
        given = replace(self.given, known_noise=None)
        self._hold(given.with_columns([fn(part) for part in given.columns]))
        return super()._apply(fn)

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        """Take on the sizes and the parts that the state has."""
        for name in ("landmarks", "_skeleton", "_geometry"):
            resize_like(getattr(self, name), state_dict.get(prefix + name))
        if prefix + "_counts" in state_dict:
            state_dict.setdefault(prefix + "_habits", torch.zeros_like(self._habits))  # Format 1 has neither habit.
            parts = [state_dict.get(f"{prefix}local_variance.{name}") for name in LocalVariance.NAMES]
            self.local_variance = None if parts[0] is None else LocalVariance(*parts).to(self._x.device)
        screened = bool(self._habits[1])
        super()._load_from_state_dict(state_dict, prefix, *args)
        if screened != bool(self._habits[1]):
            self._hold(self.given)
