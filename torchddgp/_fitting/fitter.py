"""Fitting hyperparameters in stages, on a sample whose size does not grow with the data."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from gpytorch.means import ConstantMean
from torch import Tensor

from .._approximation.landmarks import choose_landmarks
from .._approximation.neighbor_sets import NeighborSets
from .._data.observations import Observations
from .._errors import warn_accuracy
from .._kernels.fused import smoothness, unscaled
from .._linalg.factor import require_sound
from .._model.defaults import is_default
from .._model.likelihoods import learned_noise
from .._model.model import Model
from .._runtime import Random, column_medians
from .._selection.neighbors import TREE_DIMENSIONS
from .optimizer import LBFGS, Outcome, Rprop
from .parameters import FreeParameters
from .schedule import Stage, schedule_for
from .settings import (
    ABSORBED_SHARE,
    CONSTANT_MARGIN,
    COPY_RESOLUTION,
    COPY_SPACING,
    LANDMARK_CANDIDATES,
    LANDMARK_EVALUATIONS,
    LARGE_SCALE,
    LARGE_SCALE_WEIGHT,
    LAST_STAGE_SETTLED,
    LEAST_ROWS_TO_JUDGE,
    LOW_DIMENSION_POOL,
    POOL,
    SCALE_PRIOR_WEIGHT,
    SECOND_STAGE_SETTLED,
    STAGE_REPEATS,
    STILL_FALLING,
    TOLERANCE,
)
from .starts import promising_starts

Loss = Callable[[], Tensor]


def sample_pool(model: Model, effort: float) -> Observations:
    """The rows that fitting and tuning see, the same on every process."""
    size = round(max(effort, 1) * (LOW_DIMENSION_POOL if model.rows.x.shape[1] <= TREE_DIMENSIONS else POOL))
    return Observations.of(
        model.processes.sample([part.detach() for part in model.rows.columns], size, model.setup.seed)
    )


class Fitter:
    """One run of `SparseGP.fit`. `rank` and `neighbors` are the model's, and `tick` is called at each evaluation."""

    def __init__(
        self, model: Model, pool: Observations, rank: int, neighbors: int, effort: float, tick: Callable[[], object]
    ) -> None:
        self._model, self._rank, self._neighbors, self._effort, self._tick = model, rank, neighbors, effort, tick
        deviation = column_medians((pool.x - column_medians(pool.x)).abs()).double()
        merged = pool.merged(deviation * min(COPY_RESOLUTION, COPY_SPACING / len(pool))).with_copies_counted_once()
        self._rows = merged.shuffled(model.setup.seed)
        self._schedule = schedule_for(len(self._rows), neighbors, neighbors >= model.row_count - 1, effort)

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
        for stage, settled in (
            (self._schedule.second, SECOND_STAGE_SETTLED),
            (self._schedule.last, LAST_STAGE_SETTLED),
        ):
            for _ in range(math.ceil(STAGE_REPEATS * self._effort)):
                outcome = self._descend(free, optimizer, stage)
                if outcome.recent_gain < settled:
                    break
        return outcome

    def _learn_landmarks(self) -> Outcome:
        self._model.choose_landmarks(self._rank)
        free = self._free_parameters(held=[])
        stage = replace(self._schedule.last, evaluations=LANDMARK_EVALUATIONS, early=True, moves_landmarks=True)
        return self._descend(free, Rprop(free.read()), stage)

    def _warn_if_doubtful(self, outcome: Outcome) -> None:
        model = self._model
        if outcome.recent_gain > STILL_FALLING:
            warn_accuracy("fit stopped while the loss was still falling; call fit() again, or raise effort")
        constant_loss = float(model.target_moments.spread.log().mean()) + math.log(2 * math.pi * math.e) / 2
        absorbed = learned_noise(model.likelihood).item() > ABSORBED_SHARE * model.target_variance().item()
        if len(self._rows) >= LEAST_ROWS_TO_JUDGE and (absorbed or abs(outcome.loss - constant_loss) < CONSTANT_MARGIN):
            warn_accuracy(
                "the fitted noise explains nearly all of y, so predictions are close to a constant. If y does depend "
                "on x, pass a kernel that starts from a shorter lengthscale, or raise effort"
            )

    def _best_start(self, free: FreeParameters) -> tuple[Outcome, LBFGS]:
        """Take each promising start through the first stage, and go on from the best."""
        results = []
        for point in promising_starts(
            self._model, free, len(self._rows), lambda: self._stage_loss(self._schedule.start)
        ):
            free.write(point)
            optimizer = LBFGS(point)
            results.append((self._descend(free, optimizer, self._schedule.first), optimizer))
        outcome, optimizer = min(results, key=lambda result: result[0].loss)
        free.write(optimizer.point)
        return outcome, optimizer

    def _free_parameters(self, held: list[Tensor]) -> FreeParameters:
        model = self._model
        spacing = len(model.landmarks) ** (-1 / model.landmarks.shape[1])
        units = {model.landmarks: spacing * model.input_moments.spread}
        if type(model.mean) is ConstantMean:
            units[model.mean.raw_constant] = model.target_moments.spread.mean()
        return FreeParameters(model, units, held, model.reference.device)

    @torch.no_grad()
    def _stage_loss(self, stage: Stage) -> Loss:
        """Choose landmarks, terms and neighbours in the kernel's present metric."""
        model, rows, processes = self._model, self._rows, self._model.processes
        count = min(len(rows), round(stage.terms * self._effort))
        if not self._neighbors:
            share = rows[:count][processes.split(count)]
            if not stage.moves_landmarks:
                model.choose_landmarks(self._rank)
            return lambda: model.loss_on(share, None, tight=stage.moves_landmarks)
        covariance = model.covariance()
        landmarks = None
        if not stage.moves_landmarks:
            landmarks = choose_landmarks(covariance, rows.x[:LANDMARK_CANDIDATES], stage.rank, "d2", model.setup.seed)
        neighbors = min(stage.neighbors, self._neighbors)
        head = max(min(stage.head, len(rows)), neighbors + 1)
        terms = head + Random(model.setup.seed, rows.x.device).subset(max(len(rows) - head, 0), count).sort().values
        terms = terms[processes.split(len(terms))]
        if processes.rank == 0:
            terms = torch.cat([torch.arange(min(head, len(rows)), device=terms.device), terms])
        rank = len(model.landmarks if landmarks is None else landmarks)
        sets = NeighborSets.of(covariance.coordinates(rows.x), neighbors, rank, terms, head)
        return lambda: model.loss_on(rows, sets, landmarks)

    def _descend(self, free: FreeParameters, optimizer: LBFGS | Rprop, stage: Stage) -> Outcome:
        fit = self._stage_loss(stage)

        def objective(point: Tensor) -> tuple[float, Tensor]:
            self._tick()
            result = free.differentiate(lambda: fit() + self._weak_priors(stage), point)
            result = self._model.processes.from_first(result)
            return float(result[0]) if result.isfinite().all() else math.inf, result[1:]

        evaluations = max(2, round(stage.evaluations * self._effort**0.5))
        try:
            outcome = optimizer.minimize(objective, evaluations, TOLERANCE / self._effort)
        finally:
            free.write(optimizer.point)
        require_sound(optimizer.point.new_tensor(outcome.loss), "the loss at the starting values")
        return outcome

    def _weak_priors(self, stage: Stage) -> Tensor | float:
        """Normal priors on the spread of the log lengthscales, and on the log output scale.

        On few terms a weak column's lengthscale runs off to where its gradient vanishes, and never returns.
        """
        model, kernel = self._model, self._model.kernel
        if smoothness(kernel) is None or model.feature_extractor is not None:
            return 0.0
        if not stage.early and not is_default(kernel, "outputscale"):
            return 0.0  # The user's own kernel ends with the user's own objective.
        weight, spread = 1 / min(stage.terms, len(self._rows)), model.active_spread()
        logs = (unscaled(kernel).lengthscale[0].to(spread) / spread).log()
        penalty = weight * (logs - logs.mean()).square().sum()
        if unscaled(kernel) is not kernel:
            scale = kernel.outputscale.to(spread) / model.target_variance().detach()
            penalty = penalty + SCALE_PRIOR_WEIGHT * weight * scale.log().square()
            if model.landmarks.requires_grad and not self._neighbors:
                # A Matern bound is nearly flat as the scale and the lengthscales grow together, into float64's cost.
                penalty = penalty + LARGE_SCALE_WEIGHT * (scale / LARGE_SCALE).log().relu().square()
        return penalty / 2
