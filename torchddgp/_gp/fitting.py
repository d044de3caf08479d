"""Fitting hyperparameters in stages, on a sample whose size does not grow with the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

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
from .features import choose_landmarks
from .hyperparameters import learned_noise
from .layout import Layout
from .observations import Observations
from .optimizer import LBFGS, Outcome
from .parameters import FreeParameters
from .starts import promising_starts

Loss = Callable[[], Tensor]

POOL = 2**16  # Rows that terms and their neighbours come from; four times as many where a k-d tree is fast.
TOLERANCE = 1e-3  # In nats for each row, over three steps.


@dataclass(frozen=True)
class Stage:
    terms: int
    evaluations: int
    neighbors: int = 0
    rank: int = 0
    head: int = 0  # Rows treated exactly. Lying far apart, they tell about the long range.
    early: bool = False


START = Stage(500, 0, 12, 24, 64)
STAGES = [
    Stage(1000, 16, 16, 32, 128, early=True),
    Stage(3000, 9, 16, 48, 128, early=True),
    Stage(16000, 6, 12, 64, 640),
]
LOW_RANK_START = Stage(2000, 0)
LOW_RANK_STAGES = [Stage(4000, 20, early=True), Stage(12000, 20, early=True), Stage(POOL, 30)]
LANDMARK_EVALUATIONS = 115
LANDMARK_LEASH = 3e-3
EXACT_ROWS = 2600  # Up to here, the last stage is the exact likelihood.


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
        self._learns_landmarks = model.landmarks.requires_grad

    def run(self) -> None:
        model = self._model
        free = self._free_parameters(held=[model.landmarks])
        outcome = Outcome(0.0, 0.0)
        if free.parameters:
            first, second, last = self._stages()
            optimizer = self._best_start(free, first)
            # A large gain means that the metric has moved, and with it the best landmarks and neighbours.
            later = [(second, 1.5 * TOLERANCE), (last, 8 * TOLERANCE)]
            for stage, settled in [] if self._learns_landmarks and not self._neighbors else later:
                for _ in range(math.ceil(4 * self._effort)):
                    outcome = self._descend(free, optimizer, stage)
                    if outcome.recent_gain < settled:
                        break
        if self._learns_landmarks:
            model._choose_landmarks(self._rank)
            free = self._free_parameters(held=[])
            optimizer, last = LBFGS(free.read()), self._stages()[-1]
            self._descend(free, optimizer, replace(last, evaluations=LANDMARK_EVALUATIONS, early=True), moving=True)
            outcome = self._descend(free, optimizer, replace(last, evaluations=5), moving=True)
        if outcome.recent_gain > 20 * TOLERANCE:
            warn_accuracy("fit stopped while the loss was still falling; call fit() again, or raise effort")
        constant_loss = float(model._targets.spread.log().mean()) + math.log(2 * math.pi * math.e) / 2
        absorbed = learned_noise(model.likelihood).item() > 0.95 * model._variance().item()
        if free.parameters and len(self._rows) >= 30 and (absorbed or abs(outcome.loss - constant_loss) < 0.01):
            warn_accuracy(
                "the fitted noise explains nearly all of y, so predictions are close to a constant. If y does depend "
                "on x, pass a kernel that starts from a shorter lengthscale, or raise effort"
            )

    def _stages(self) -> list[Stage]:
        if not self._neighbors:
            return LOW_RANK_STAGES
        *early, last = STAGES
        rows = len(self._rows)
        if self._neighbors >= self._model._size - 1 and rows <= EXACT_ROWS * self._effort ** (1 / 3):
            return [*early, Stage(rows, 20, rows, 1, rows)]
        # With fewer rows than terms, the same work buys a closer approximation.
        spare = min(3.0, max(1.0, last.terms / rows)) * self._effort**0.25
        sizes = (last.evaluations * spare**0.5, last.neighbors * spare**0.5, last.rank * spare**0.7, last.head * spare)
        evaluations, neighbors, rank, head = map(round, sizes)
        return [*early, Stage(last.terms, evaluations, neighbors, rank, head)]

    def _best_start(self, free: FreeParameters, stage: Stage) -> LBFGS:
        """Take each promising start through the first stage, and go on from the best."""
        layout, results = START if self._neighbors else LOW_RANK_START, []
        for point in promising_starts(self._model, free, len(self._rows), lambda: self._lay_out(layout)):
            free.write(point)
            optimizer = LBFGS(point)
            results.append((self._descend(free, optimizer, stage).loss, optimizer))
        optimizer = min(results, key=lambda result: result[0])[1]
        free.write(optimizer.point)
        return optimizer

    def _free_parameters(self, held: list[Tensor]) -> FreeParameters:
        model = self._model
        units = {model.landmarks: 2 * model._inputs.spread}
        if type(model.mean) is ConstantMean:
            units[model.mean.raw_constant] = model._targets.spread.mean()
        return FreeParameters(model, units, held, model._reference.device)

    @torch.no_grad()
    def _lay_out(self, stage: Stage, moving: bool = False) -> Loss:
        """Choose landmarks, terms and neighbours in the kernel's present metric."""
        model, rows, team = self._model, self._rows, self._model._team
        count = min(len(rows), round(stage.terms * self._effort))
        if not self._neighbors:
            share = rows[:count][team.split(count)]
            if not moving:
                model._choose_landmarks(self._rank)
            return lambda: model._loss_on(share, None)
        covariance = model._covariance()
        landmarks = None if moving else choose_landmarks(covariance, rows.x[:4096], stage.rank, "d2", model._seed)
        neighbors = min(stage.neighbors, self._neighbors)
        head = max(min(stage.head, len(rows)), neighbors + 1)
        terms = head + Random(model._seed, rows.x.device).subset(max(len(rows) - head, 0), count).sort().values
        terms = terms[team.split(len(terms))]
        if team.rank == 0:
            terms = torch.cat([torch.arange(min(head, len(rows)), device=terms.device), terms])
        rank = len(model.landmarks if landmarks is None else landmarks)
        layout = Layout.of(covariance.coordinates(rows.x), neighbors, rank, terms, head)
        return lambda: model._loss_on(rows, layout, landmarks)

    def _straying(self) -> list[Tensor]:
        """Normal priors on the spread of the log lengthscales, and on the log output scale.

        On few terms a weak column's lengthscale runs off to where its gradient vanishes, and never returns.
        """
        model = self._model
        if smoothness(model.kernel) is None or model.feature_extractor is not None:
            return []
        spread = model._active_spread()
        logs = (unscaled(model.kernel).lengthscale[0].to(spread) / spread).log()
        straying = [logs - logs.mean()]
        if unscaled(model.kernel) is not model.kernel:
            straying.append((model.kernel.outputscale.to(spread) / model._variance().detach()).log())
        return [term.square().sum() / 2 for term in straying]

    def _descend(self, free: FreeParameters, optimizer: LBFGS, stage: Stage, moving: bool = False) -> Outcome:
        fit = self._lay_out(stage, moving)

        # The user's own kernel ends with the user's own objective.
        leashed = stage.early or is_default(self._model.kernel, "outputscale")
        weights = [leashed * strength / min(stage.terms, len(self._rows)) for strength in (1, 2)]
        if moving and stage.early:
            # A Matern bound is nearly flat as the scale and the lengthscales grow together, into float64's cost.
            weights[1] = LANDMARK_LEASH

        def loss() -> Tensor:
            return fit() + sum(weight * term for weight, term in zip(weights, self._straying(), strict=False))

        def objective(point: Tensor) -> tuple[float, Tensor]:
            self._tick()
            result = self._model._team.from_first(free.differentiate(loss, point))
            return float(result[0]) if result.isfinite().all() else math.inf, result[1:]

        try:
            evaluations = max(2, round(stage.evaluations * self._effort**0.5))
            outcome = optimizer.minimize(objective, evaluations, TOLERANCE / self._effort / (100 if moving else 1))
        finally:
            free.write(optimizer.point)
        require_sound(optimizer.point.new_tensor(outcome.loss), "the loss at the starting values")
        return outcome
