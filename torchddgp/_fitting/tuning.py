"""Choosing the rank and the neighbours, and calibrating the variances, on held-back training rows."""

import math
from dataclasses import replace

import torch
from torch import nn

from .._approximation.features import FeatureMap
from .._approximation.sums import Sums
from .._data.observations import Observations
from .._model.model import Model
from .._model.sizes import EXACT_ROWS, Choices, largest_choices
from .._prediction.neighbor_correction import Reach, correction_for
from .._prediction.posterior import Posterior
from .._progress import Progress
from .calibration import calibrate, is_all_default
from .settings import (
    DENSE_NEIGHBORS,
    DENSITY_POWER,
    FIRST_WIDENING,
    LARGE_DATA_GAIN,
    LARGE_ROWS,
    LEAST_CALIBRATED_ROWS,
    NEGLIGIBLE,
    PROMISING,
    SCORED_ROWS,
    WORTHWHILE,
)
from .trial import Trial


@torch.no_grad()
def tune(model: Model, pool: Observations, choices: Choices, effort: float, progress: Progress) -> Sums | None:
    """Double each open size while that pays, and choose the landmarks. Gives the posterior's sums if it has them."""
    options, learned = model.setup.options, isinstance(model.landmarks, nn.Parameter)
    open_rank, open_neighbors = options.rank is None and not learned, options.prediction_neighbors is None
    if not learned:
        model.choose_landmarks(choices.rank)
    model.sizes = choices
    if not (open_rank or open_neighbors):
        return None
    rows, whole = pool.merged() if choices.neighbors else pool, len(pool) == model.row_count
    few = len(rows) <= (max(EXACT_ROWS, 2 * choices.neighbors) if choices.neighbors else 2 * choices.rank)
    exact = choices.prediction_neighbors >= len(rows) or (few and open_neighbors and whole)
    if exact:
        model.sizes = choices._replace(prediction_neighbors=model.row_count)
    if len(rows) < LEAST_CALIBRATED_ROWS or (few and not (choices.neighbors and is_all_default(model))):
        return None

    trial = Trial(model, rows.shuffled(model.setup.seed), len(rows) if exact else choices.neighbors)
    search = _Search(model, trial, effort, progress)
    if not (few or exact) and search.score > math.log(NEGLIGIBLE / effort**0.5 * model.target_variance().sqrt()):
        if open_neighbors:
            search.widen_neighbors()
        if open_rank:
            search.raise_rank(len(rows) // 2)
    factor = 1.0
    if choices.neighbors and is_all_default(model):
        progress.stage("variances")
        factor = calibrate(model, trial, search.posterior)
    if open_neighbors and choices.neighbors and not whole:
        _allow_for_density(model, trial, search.posterior, model.row_count / len(pool), effort)
    if exact or not whole or (choices.neighbors and model.processes.group is not None):
        return None
    sums = trial.sums_of_all_rows(search.posterior)
    rescale = torch.ones_like(sums.gram[0])
    rescale[len(search.posterior.features.points) :] = factor**-0.5
    return replace(sums, gram=sums.gram * rescale * rescale[:, None])


def _allow_for_density(model: Model, trial: Trial, posterior: Posterior, ratio: float, effort: float) -> None:
    """The rows are `ratio` times denser than the sample's. Once only noise parts close rows, the error depends on how
    many a point averages, so a fixed count would waste the rest."""
    x = trial.held.x[:SCORED_ROWS]
    latent = posterior.marginals(x, posterior.correction.near(x))[1].mean()
    if model.processes.from_first(trial.state.row_noise(trial.held).mean() - latent) > 0:
        sizes = model.sizes
        count = round(min(sizes.prediction_neighbors * ratio**DENSITY_POWER, DENSE_NEIGHBORS * effort**0.5))
        model.sizes = sizes._replace(prediction_neighbors=max(count, sizes.prediction_neighbors))


class _Search:
    """The model's sizes so far, with their posterior and its held-back score."""

    def __init__(self, model: Model, trial: Trial, effort: float, progress: Progress) -> None:
        self._model, self._trial, self._effort, self._progress = model, trial, effort, progress
        self._largest, self._least_gain = largest_choices(model.row_count, effort), WORTHWHILE / effort**0.5
        self._widened, self._large = False, model.row_count > LARGE_ROWS
        self._least_gain *= LARGE_DATA_GAIN if self._large else 1
        self._refit()

    def _refit(self) -> None:
        features = self._model.feature_map(self._trial.state.covariance)
        self.posterior = self._trial.posterior(features, self._model.sizes.prediction_neighbors)
        self.score = self._score(self.posterior)

    def _score(self, posterior: Posterior) -> float:
        self._progress.tick()
        return self._trial.errors(posterior, SCORED_ROWS).score()

    def widen_neighbors(self) -> None:
        gain, sizes = math.inf, self._model.sizes
        while gain > PROMISING / self._effort**0.5:
            count = min(max(2 * sizes.prediction_neighbors, FIRST_WIDENING), self._largest.prediction_neighbors)
            if count <= sizes.prediction_neighbors:
                return
            score = self._score(wider := self._trial.with_count(self.posterior, count))
            gain = self.score - score
            if gain > self._least_gain:
                self._model.sizes = sizes = sizes._replace(prediction_neighbors=count)
                self.posterior, self.score, self._widened = wider, score, True

    def raise_rank(self, most: int) -> None:
        """Each try costs a pass, so it is made where landmarks already help and neighbours no longer do."""
        rank, neighbors, count = self._model.sizes
        if neighbors and self._widened and self._effort <= 1 and not self._large:
            return
        without = self._score(self._without_landmarks(count)) if neighbors else math.inf
        gain, most = without - self.score, min(most, self._largest.rank * (1 if neighbors else 2))
        while gain > self._least_gain and 2 * rank <= most and len(self._model.landmarks) > rank // 2:
            rank, previous = 2 * rank, self.score
            self._model.choose_landmarks(rank)
            self._model.sizes = self._model.sizes._replace(rank=rank)
            self._refit()
            gain = previous - self.score

    def _without_landmarks(self, count: int) -> Posterior:
        """With one feature that is always zero."""
        state, old = self._trial.state, self.posterior
        zero, width = old.features.whitening.new_zeros(1, 1), 1 + len(state.scales)
        features = FeatureMap(old.features.points[:1], zero, zero)
        correction = correction_for(state, features, self._trial.kept, Reach(count))
        return Posterior(features, replace(old.sums, gram=zero.expand(width, width)), correction)
