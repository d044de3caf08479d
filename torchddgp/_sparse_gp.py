"""The sparse Gaussian process that users hold."""

import os
from dataclasses import replace
from typing import Self

import numpy as np
import torch
import torch.distributed as dist
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Tensor, nn

from ._data.processes import Processes
from ._fitting.fit import fit_model
from ._inputs import Array, as_count, as_indices, as_number
from ._linalg.factor import require_sound
from ._model.arguments import agree_on_modules, check_modules, check_new_points, check_noise, check_rows
from ._model.likelihoods import known_noise
from ._model.outputs import GroupedModel, warn_of_wild_rows
from ._model.sizes import Choices, Options, Setup
from ._pickling import pickled_by_name
from ._prediction.distribution import latent_distribution
from ._runtime import full_precision, ordinary_tensors
from ._selection.selectors import SelectorLike, is_indices, selector_identity
from ._storage.files import read_model, write_model
from ._storage.migrations import upgraded_attributes


@pickled_by_name
class SparseGP(GroupedModel):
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
        seed: Fixes every random choice. Among processes, the first one's counts.

    Attributes:
        landmarks (Tensor): The landmark points, rank x d.
    """

    @full_precision()
    @ordinary_tensors()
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
        processes = Processes(process_group)
        with processes.together():
            check_modules(kernel, mean, likelihood, feature_extractor)
            options = Options.checked(rank, neighbors, prediction_neighbors, form)
            seed = as_count(seed, "seed", 0)
        rows = check_rows(x, y, None if likelihood is None else known_noise(likelihood), processes)
        if is_indices(selector):
            count = sum(processes.gather(len(rows)))
            with processes.together():
                selector = as_indices(selector, "selector", count, rows.x.device)
            options = replace(options, rank=min(rank or len(selector), len(selector)))
        processes.require_same(
            options=options, form=form, learn_landmarks=bool(learn_landmarks), selector=selector_identity(selector)
        )
        modules = kernel, mean, likelihood, feature_extractor
        agree_on_modules(modules, processes, rows.x.device)
        super().__init__(rows, Setup(options, selector, processes.gather(seed)[0]), processes)
        self.install(*modules, interpolative=form == "interpolative", learn_landmarks=learn_landmarks)

    @property
    def choices(self) -> Choices:
        """The `rank`, `neighbors` and `prediction_neighbors` in use, whether given or chosen by `fit`."""
        return self.sizes._replace(rank=len(self.landmarks))

    @full_precision()
    @ordinary_tensors()
    def fit(self, *, effort: float = 1.0, progress: bool = True) -> Self:
        """Fit the hyperparameters and any learned landmarks, then choose the open sizes on held-back training rows.

        If it is interrupted, the model keeps the best parameters found so far.

        Args:
            effort: Roughly a factor on the time to spend. More buys accuracy, less buys speed.
            progress: Show a progress bar once the work has taken a few seconds.
        """
        with self.processes.together():
            effort = as_number(effort, "effort", 0)
        self.processes.require_same(effort=effort)
        fit_model(self, effort, progress and self.processes.rank == 0)
        return self

    @full_precision()
    def loss(self) -> Tensor:
        """The deterministic training loss for each row and output, over all rows. A scalar, for your own optimizer.

        It is the negative log marginal likelihood (with `neighbors=0`, the collapsed variational bound on it), less
        the log priors. Landmarks and neighbours stay as they are until `reselect` or `fit`.
        """
        loss = sum(group.whole_loss() * (len(group.outputs) / self._y.shape[1]) for group in self.groups)
        require_sound(loss, "the loss")
        return loss.to(torch.promote_types(self._x.dtype, self._y.dtype))

    @full_precision()
    @ordinary_tensors()
    def reselect(self) -> Self:
        """Choose landmarks and neighbours again in the kernel's present metric. Call it in your own training loop."""
        for group in self.groups:
            group.choose_landmarks(group.sizes.rank)
            group.fix_neighbor_metric()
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
        with self.processes.together():
            points, shape = check_new_points(x_new, self._x)
            known = None if isinstance(noise, bool | np.bool_) else check_noise(noise, "noise", points)
        latent = self.joined([group.predictor().marginals(points, known) for group in self.groups])
        mean, variance = latent.mean, latent.variance + latent.noise if known is not None or noise else latent.variance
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
        with self.processes.together():
            points, shape = check_new_points(x_new, self._x)
        latents, makers = zip(*(group.predictor().joint(points, shape) for group in self.groups), strict=True)
        mean, variance = (part.to(self._result_dtype(points)).unflatten(0, shape) for part in self.joined(latents)[:2])
        return latent_distribution(mean, variance, lambda: self.side_by_side([make() for make in makers], -3))

    @full_precision()
    @ordinary_tensors()
    def add_observations(self, x: Array, y: Array, *, noise: Array | None = None) -> Self:
        """Condition on more rows (k x d, and k or k x t), keeping the hyperparameters and the landmarks.

        With `neighbors=0` only the new rows are read. Otherwise the next prediction makes one pass over all rows.
        The rows take the model's dtype. `noise` is their k known noise variances, for a `FixedNoiseGaussianLikelihood`.
        """
        new = check_rows(x, y, noise, self.processes, like=self.given)
        for group in self.groups:
            group.add_rows(new)
        warn_of_wild_rows(self.groups, since=len(self._x) - len(new))
        return self

    @full_precision()
    @ordinary_tensors()
    def set_train_data(self, x: Array, y: Array, *, noise: Array | None = None) -> Self:
        """Replace the training rows, keeping the hyperparameters and the landmarks. Shapes as in `add_observations`."""
        rows = check_rows(x, y, noise, self.processes, like=self.given, whole=True)
        for group in self.groups:
            group.replace_rows(rows)
        warn_of_wild_rows(self.groups)
        return self

    def save(self, path: str | os.PathLike) -> None:
        """Write the model to one file, atomically. The file holds the training rows, which prediction needs."""
        if self.processes.group is not None:
            raise NotImplementedError("a model with a process_group holds only a shard; save its state_dict instead")
        write_model(self, path)

    @classmethod
    @ordinary_tensors()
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
        return read_model(cls, path, given, torch.device(device))

    def _result_dtype(self, points: Tensor) -> torch.dtype:
        return torch.promote_types(points.dtype, self._y.dtype)

    def __setstate__(self, state: dict) -> None:
        super().__setstate__(upgraded_attributes(state))
