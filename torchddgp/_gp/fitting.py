"""Fitting hyperparameters in stages, on a sample whose size does not grow with the data."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from gpytorch.means import ConstantMean
from torch import Tensor

from .._errors import warn_accuracy
from .._kernels.fused import smoothness, unscaled
from .._linalg.factor import require_sound
from .._runtime import Random
from .._selection.neighbors import TREE_DIMENSIONS
from .core import Core
from .defaults import is_default
from .hyperparameters import learned_noise
from .landmarks import choose_landmarks
from .layout import Layout
from .observations import Observations
from .optimizer import LBFGS, Outcome, Rprop
from .parameters import FreeParameters
from .schedule import Stage, schedule_for
from .starts import promising_starts

Loss = Callable[[], Tensor]

POOL = 2**16  # Rows that terms and their neighbours come from; four times as many where a k-d tree is fast.
TOLERANCE = 1e-3  # In nats for each row, over three steps.
LANDMARK_EVALUATIONS = 60
LARGE_SCALE = 4.0  # Times the variance of y.


def sample_pool(model: Core, effort: float) -> Observations:
    """The rows that fitting and tuning see, the same on every process."""
    size = round(POOL * max(effort, 1) * (4 if model._data.x.shape[1] <= TREE_DIMENSIONS else 1))
    return Observations.of(model._team.sample([part.detach() for part in model._data.columns], size, model._seed))


class Fitter:
    """One run of `SparseGP.fit`. `rank` and `neighbors` are the model's, and `tick` is called at each evaluation."""

    def __init__(
        self, model: Core, pool: Observations, rank: int, neighbors: int, effort: float, tick: Callable[[], object]
    ) -> None:
        self._model, self._rank, self._neighbors, self._effort, self._tick = model, rank, neighbors, effort, tick
        deviation = (pool.x - pool.x.median(0).values).abs().median(0).values.double()
        # Rows far closer than even a line of them would be are copies that were rounded differently.
        merged = pool.merged(deviation * min(1e-4, 0.05 / len(pool))).with_copies_counted_once()
        self._rows = merged.shuffled(model._seed)
        self._schedule = schedule_for(len(self._rows), neighbors, neighbors >= model._size - 1, effort)

    def run(self) -> None:
        outcome = self._fit_hyperparameters()
        if self._model.landmarks.requires_grad:
            outcome = self._learn_landmarks()
        if outcome is not None:
            self._warn_if_doubtful(outcome)

    def _fit_hyperparameters(self) -> Outcome | None:
        free = self._free_parameters(held=[self._model.landmarks])
        if not free.parameters:
            return None
        outcome, optimizer = self._best_start(free)
        if self._model.landmarks.requires_grad and not self._neighbors:
            return outcome  # Learning the landmarks takes the place of the later stages.
        for stage, settled in ((self._schedule.second, 1.5 * TOLERANCE), (self._schedule.last, 8 * TOLERANCE)):
            # A large gain means that the metric has moved, and with it the best landmarks and neighbours.
            for _ in range(math.ceil(4 * self._effort)):
                outcome = self._descend(free, optimizer, stage)
                if outcome.recent_gain < settled:
                    break
        return outcome

    def _learn_landmarks(self) -> Outcome:
        self._model._choose_landmarks(self._rank)
        free = self._free_parameters(held=[])
        stage = replace(self._schedule.last, evaluations=LANDMARK_EVALUATIONS, early=True, moves_landmarks=True)
        return self._descend(free, Rprop(free.read()), stage)

    def _warn_if_doubtful(self, outcome: Outcome) -> None:
        model = self._model
        if outcome.recent_gain > 20 * TOLERANCE:
            warn_accuracy("fit stopped while the loss was still falling; call fit() again, or raise effort")
        constant_loss = float(model._targets.spread.log().mean()) + math.log(2 * math.pi * math.e) / 2
        absorbed = learned_noise(model.likelihood).item() > 0.95 * model._variance().item()
        if len(self._rows) >= 30 and (absorbed or abs(outcome.loss - constant_loss) < 0.01):
            warn_accuracy(
                "the fitted noise explains nearly all of y, so predictions are close to a constant. If y does depend "
                "on x, pass a kernel that starts from a shorter lengthscale, or raise effort"
            )

    def _best_start(self, free: FreeParameters) -> tuple[Outcome, LBFGS]:
        """Take each promising start through the first stage, and go on from the best."""
        results = []
        for point in promising_starts(self._model, free, len(self._rows), lambda: self._lay_out(self._schedule.start)):
            free.write(point)
            optimizer = LBFGS(point)
            results.append((self._descend(free, optimizer, self._schedule.first), optimizer))
        outcome, optimizer = min(results, key=lambda result: result[0].loss)
        free.write(optimizer.point)
        return outcome, optimizer

    def _free_parameters(self, held: list[Tensor]) -> FreeParameters:
        model = self._model
        spacing = len(model.landmarks) ** (-1 / model.landmarks.shape[1])
        units = {model.landmarks: spacing * model._inputs.spread}
        if type(model.mean) is ConstantMean:
            units[model.mean.raw_constant] = model._targets.spread.mean()
        return FreeParameters(model, units, held, model._reference.device)

    @torch.no_grad()
    def _lay_out(self, stage: Stage) -> Loss:
        """Choose landmarks, terms and neighbours in the kernel's present metric."""
        model, rows, team = self._model, self._rows, self._model._team
        count = min(len(rows), round(stage.terms * self._effort))
        if not self._neighbors:
            share = rows[:count][team.split(count)]
            if not stage.moves_landmarks:
                model._choose_landmarks(self._rank)
            return lambda: model._loss_on(share, None, tight=stage.moves_landmarks)
        covariance = model._covariance()
        landmarks = None
        if not stage.moves_landmarks:
            landmarks = choose_landmarks(covariance, rows.x[:4096], stage.rank, "d2", model._seed)
        neighbors = min(stage.neighbors, self._neighbors)
        head = max(min(stage.head, len(rows)), neighbors + 1)
        terms = head + Random(model._seed, rows.x.device).subset(max(len(rows) - head, 0), count).sort().values
        terms = terms[team.split(len(terms))]
        if team.rank == 0:
            terms = torch.cat([torch.arange(min(head, len(rows)), device=terms.device), terms])
        rank = len(model.landmarks if landmarks is None else landmarks)
        layout = Layout.of(covariance.coordinates(rows.x), neighbors, rank, terms, head)
        return lambda: model._loss_on(rows, layout, landmarks)

    def _descend(self, free: FreeParameters, optimizer: LBFGS | Rprop, stage: Stage) -> Outcome:
        fit = self._lay_out(stage)

        def objective(point: Tensor) -> tuple[float, Tensor]:
            self._tick()
            result = free.differentiate(lambda: fit() + self._leash(stage), point)
            result = self._model._team.from_first(result)
            return float(result[0]) if result.isfinite().all() else math.inf, result[1:]

        evaluations = max(2, round(stage.evaluations * self._effort**0.5))
        try:
            outcome = optimizer.minimize(objective, evaluations, TOLERANCE / self._effort)
        finally:
            free.write(optimizer.point)
        require_sound(optimizer.point.new_tensor(outcome.loss), "the loss at the starting values")
        return outcome

    def _leash(self, stage: Stage) -> Tensor | float:
        """Normal priors on the spread of the log lengthscales, and on the log output scale.

        On few terms a weak column's lengthscale runs off to where its gradient vanishes, and never returns.
        """
        model, kernel = self._model, self._model.kernel
        if smoothness(kernel) is None or model.feature_extractor is not None:
            return 0.0
        if not stage.early and not is_default(kernel, "outputscale"):
            return 0.0  # The user's own kernel ends with the user's own objective.
        weight, spread = 1 / min(stage.terms, len(self._rows)), model._active_spread()
        logs = (unscaled(kernel).lengthscale[0].to(spread) / spread).log()
        penalty = weight * (logs - logs.mean()).square().sum()
        if unscaled(kernel) is not kernel:
            scale = kernel.outputscale.to(spread) / model._variance().detach()
            penalty = penalty + 2 * weight * scale.log().square()
            if model.landmarks.requires_grad and not self._neighbors:
                # A Matern bound is nearly flat as the scale and the lengthscales grow together, into float64's cost.
                penalty = penalty + 0.02 * (scale / LARGE_SCALE).log().relu().square()
        return penalty / 2
