"""The sparse Gaussian process that users hold."""

import os
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
import torch.distributed as dist
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Tensor, nn

from .._inputs import Array, as_count, as_indices, as_number
from .._linalg.factor import require_sound
from .._runtime import full_precision
from .._selection.selectors import SelectorLike, is_indices
from . import saving
from .arguments import Options, check_modules, check_new_points, check_noise, check_rows
from .cache import Cache, Fingerprint, fingerprint, module_fingerprint
from .core import Core
from .fitting import Fitter, sample_pool
from .hyperparameters import known_noise
from .landmarks import resize_like
from .layout import Layout
from .objective import Sums
from .observations import Observations
from .predictor import Predictor, arrange, build_predictor
from .progress import progress_bar
from .team import Team
from .tuning import Choices, first_choices, tune


class SparseGP(Core):
    """Gaussian process regression at linear cost: `SparseGP(x, y).fit().predict(x_new)`.

    Landmarks chosen by geometry carry the long range, and each row's nearest neighbours correct what they leave
    out. Modules that you pass are trained in place, in the units of your `x` and `y`.

    Args:
        x: Inputs, n x d.
        y: Targets, n or n x t. Outputs are independent and share their hyperparameters.
        kernel: Any GPyTorch kernel. By default Matern 3/2 with a lengthscale for each column.
        mean: Any GPyTorch mean. By default a constant for each output.
        likelihood: A `GaussianLikelihood`, or a `FixedNoiseGaussianLikelihood` for known noise on each row.
        rank: The most landmarks. By default chosen from the data.
        neighbors: Rows that each training row is conditioned on: 0 for a purely low-rank GP, n - 1 or more for
            the exact GP. By default chosen from the data.
        prediction_neighbors: Rows that each test point is conditioned on. By default `neighbors` if that is given,
            else chosen from the data.
        form: `"nystrom"`, or the paper's `"interpolative"`, which has no neighbours.
        selector: How landmarks are chosen, as in `select`. `"auto"` is `"d2"`.
        learn_landmarks: Make the landmarks a parameter, starting from the geometric choice.
        feature_extractor: A module from n x d to n x d', applied before the kernel and trained with it.
        process_group: A `torch.distributed` group. `x` and `y` are then this process's shard, and every call is
            collective.
        seed: Fixes every random choice.

    Attributes:
        landmarks (Tensor): The landmark points, rank x d.
    """

    _counts: Tensor  # The rank asked for, neighbors, prediction neighbors.
    _geometry: Tensor  # The kernel's parameters when the neighbours of `loss` were last chosen.

    @full_precision()
    def __init__(
        self,
        x: Array,
        y: Array,
        *,
        kernel: Kernel | None = None,
        mean: Mean | None = None,
        likelihood: Likelihood | None = None,
        rank: int | None = None,
        neighbors: int | None = None,
        prediction_neighbors: int | None = None,
        form: str = "nystrom",
        selector: SelectorLike = "auto",
        learn_landmarks: bool = False,
        feature_extractor: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        seed: int = 0,
    ) -> None:
        team = Team(process_group)
        with team.together():
            check_modules(kernel, mean, likelihood, feature_extractor)
            options = Options.checked(rank, neighbors, prediction_neighbors, form)
            seed = as_count(seed, "seed", 0)
        super().__init__(check_rows(x, y, None if likelihood is None else known_noise(likelihood), team), team, seed)
        if is_indices(selector):
            selector = as_indices(selector, "selector", self._size, self._x.device)
            options = replace(options, rank=min(rank or len(selector), len(selector)))
        self._options, self._selector = options, selector
        self._layout, self._posterior = Cache(), Cache()
        self._install(kernel, mean, likelihood, feature_extractor)

        blank = self._x.new_empty(0, self._x.shape[1])
        if learn_landmarks:
            self.landmarks = nn.Parameter(blank)
        else:
            self.register_buffer("landmarks", blank)
        self.register_buffer("_skeleton", blank if form == "interpolative" else None)
        self.register_buffer("_geometry", None)
        self.register_buffer("_counts", torch.tensor(first_choices(options, self._size), device=self._x.device))
        self.reselect()

    @property
    def choices(self) -> Choices:
        """The `rank`, `neighbors` and `prediction_neighbors` in use, whether given or chosen by `fit`."""
        return Choices(*self._counts.tolist())._replace(rank=len(self.landmarks))

    @full_precision()
    def fit(self, *, effort: float = 1.0, progress: bool = True) -> Self:
        """Fit the hyperparameters and any learned landmarks, then choose the open sizes on held-back training rows.

        If it is interrupted, the model keeps the best parameters found so far.

        Args:
            effort: Roughly a factor on the time to spend. More buys accuracy, less buys speed.
            progress: Show a progress bar once the work has taken a few seconds.
        """
        effort = as_number(effort, "effort", 0)
        pool = sample_pool(self, effort)
        choices = first_choices(self._options, self._size, effort)
        with progress_bar("Fitting", progress and self._team.rank == 0) as bar:
            try:
                Fitter(self, pool, choices.rank, choices.neighbors, effort, bar.update).run()
            finally:
                self._geometry = self._flat_kernel_parameters()
            choices, sums = tune(self, pool, self._options, choices, effort, bar.update)
        self._counts.copy_(self._counts.new_tensor(choices))
        if sums is not None:
            self._predictor(sums)
        return self

    @full_precision()
    def loss(self) -> Tensor:
        """The deterministic training loss for each row and output, over all rows. A scalar, for your own optimizer.

        It is the negative log marginal likelihood (with `neighbors=0`, the collapsed variational bound on it), less
        the log priors. Landmarks and neighbours stay as they are until `reselect` or `fit`.
        """
        key = fingerprint([self._geometry, self._counts], self._data.columns, len(self.landmarks))
        rows, layout = self._layout.get(key, self._lay_out, self._team)
        loss = self._loss_on(self._data if rows is None else rows, layout)
        require_sound(loss, "the loss")
        return loss.to(torch.promote_types(self._x.dtype, self._y.dtype))

    @full_precision()
    def reselect(self) -> Self:
        """Choose landmarks and neighbours again in the kernel's present metric. Call it in your own training loop."""
        self._choose_landmarks(int(self._counts[0]))
        self._geometry = self._flat_kernel_parameters()
        return self

    @full_precision()
    def predict(self, x_new: Array, *, noise: bool | Array = True) -> tuple[Tensor, Tensor]:
        """Predictive means and variances in the units of `y`, computed in chunks and differentiable in `x_new`.

        Args:
            x_new: q x d, or a batch ... x q x d.
            noise: Whether the variance includes the observation noise, so is that of a new `y`. With known noise
                on each training row, pass the q new noise variances; `True` takes the training rows' average.

        Returns:
            The mean and the variance, each q for one output and q x t for several.
        """
        with self._team.together():
            points, shape = check_new_points(x_new, self._x)
            known = None if isinstance(noise, bool | np.bool_) else check_noise(noise, "noise", points)
        mean, variance = self._predictor().marginals(points, known, noisy=known is not None or bool(noise))
        mean, variance = (
            part.to(self._result_dtype(points)).unflatten(0, shape).squeeze(-1) for part in (mean, variance)
        )
        return mean, variance

    @full_precision()
    def forward(self, x_new: Array) -> MultivariateNormal:
        """`gp(x_new)`: the posterior of the latent function at ... x q x d points, in the units of `y`.

        Its mean and variance cost what `predict` does. The q x q covariance is formed only when it is used.
        Several outputs give a `MultitaskMultivariateNormal`.
        """
        with self._team.together():
            points, shape = check_new_points(x_new, self._x)
        return self._predictor().distribution(points, shape, self._result_dtype(points))

    @full_precision()
    def add_observations(self, x: Array, y: Array, *, noise: Array | None = None) -> Self:
        """Condition on more rows (k x d, and k or k x t), keeping the hyperparameters and the landmarks.

        With `neighbors=0` only the new rows are read. Otherwise the next prediction makes one pass over all rows.
        The rows take the model's dtype. `noise` is their k known noise variances, for a `FixedNoiseGaussianLikelihood`.
        """
        new = check_rows(x, y, noise, self._team, like=self._data)
        new = replace(new, x=new.x.to(self._x.dtype), y=new.y.to(self._y.dtype))
        earlier = self._predictor() if self.choices.neighbors == 0 else None
        self._replace_rows(
            Observations.of([torch.cat(pair) for pair in zip(self._data.columns, new.columns, strict=True)])
        )
        if earlier is not None:
            self._posterior.put(self._fingerprint(), earlier.updated(new, self._team))
        return self

    @full_precision()
    def set_train_data(self, x: Array, y: Array, *, noise: Array | None = None) -> Self:
        """Replace the training rows, keeping the hyperparameters and the landmarks. Shapes as in `add_observations`."""
        self._replace_rows(check_rows(x, y, noise, self._team, like=self._data, whole=True))
        return self

    def save(self, path: str | os.PathLike) -> None:
        """Write the model to one file, atomically. The file holds the training rows, which prediction needs."""
        if self._team.group is not None:
            raise NotImplementedError("a model with a process_group holds only a shard; save its state_dict instead")
        saving.save(self, self._options, self._predictor().posterior.sums, path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike,
        *,
        kernel: Kernel | None = None,
        mean: Mean | None = None,
        likelihood: Likelihood | None = None,
        feature_extractor: nn.Module | None = None,
        device: str | torch.device = "cpu",
    ) -> Self:
        """Read a file written by `save`. No code in it is run.

        GPyTorch's common modules are rebuilt from the file. For any other, pass a new instance of the same
        structure, and its parameters are filled in; the error names those that are needed.
        """
        given = {"kernel": kernel, "mean": mean, "likelihood": likelihood, "feature_extractor": feature_extractor}
        model, options, sums = saving.load(cls, path, given, torch.device(device))
        model._options = options
        model._predictor(sums)
        return model

    def _replace_rows(self, rows: Observations) -> None:
        was_exact = self.choices.prediction_neighbors >= self._size
        self._set_rows(rows)
        fresh = first_choices(self._options, self._size)
        if was_exact or fresh.prediction_neighbors >= self._size:  # Those counts stood for "all rows".
            self._counts[1:] = self._counts.new_tensor(fresh[1:])

    def _predictor(self, sums: Sums | None = None) -> Predictor:
        def build() -> Predictor:
            return build_predictor(self, *self.choices[1:], self._options, sums)

        return self._posterior.get(self._fingerprint(), build, self._team)

    def _fingerprint(self) -> Fingerprint:
        return module_fingerprint([self], self._data.columns)

    def _lay_out(self) -> tuple[Observations | None, Layout | None]:
        rank, neighbors, _ = self.choices
        if not neighbors:
            return None, None
        parameters = self._kernel_parameters()
        parts = self._geometry.double().split([parameter.numel() for parameter in parameters])
        covariance = self._covariance([part.view(like.shape) for part, like in zip(parts, parameters, strict=True)])
        rows = arrange(self, covariance, neighbors)
        return rows, Layout.of(covariance.coordinates(rows.x), neighbors, rank)

    def _kernel_parameters(self) -> list[Tensor]:
        return [
            *self.kernel.parameters(),
            *(() if self.feature_extractor is None else self.feature_extractor.parameters()),
        ]

    def _flat_kernel_parameters(self) -> Tensor:
        blank = self._targets.centre[:0]
        return torch.cat([blank, *(parameter.detach().flatten().to(blank) for parameter in self._kernel_parameters())])

    def _result_dtype(self, points: Tensor) -> torch.dtype:
        return torch.promote_types(points.dtype, self._y.dtype)

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        for name in ("landmarks", "_skeleton"):
            resize_like(getattr(self, name), state_dict.get(prefix + name))
        super()._load_from_state_dict(state_dict, prefix, *args)
