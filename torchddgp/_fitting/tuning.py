"""Choosing the rank and the neighbours on held-back training rows."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._approximation.features import FeatureMap
from .._approximation.neighbor_sets import NeighborSets
from .._approximation.sums import Sums, total_sums
from .._data.observations import Observations
from .._linalg.factor import effective_noise
from .._model.defaults import is_default
from .._model.model import Model
from .._model.sizes import EXACT_ROWS, Choices, Options, largest_choices
from .._prediction.corrections import Correction, ExactCorrection
from .._prediction.neighbor_correction import NeighborCorrection, correction_for
from .._prediction.posterior import Posterior
from .._selection.neighbors import earlier_neighbors
from .parameters import propose
from .schedule import EXACTLY_FITTED_ROWS
from .settings import CALIBRATION_EVIDENCE, FIRST_WIDENING, HELD_BACK, MOST_SHRINKING, NEGLIGIBLE, PROMISING, WORTHWHILE


@torch.no_grad()
def tune(
    model: Model, pool: Observations, options: Options, choices: Choices, effort: float, tick: Callable[[], object]
) -> tuple[Choices, Sums | None]:
    """Double each open size while that pays, and choose the landmarks. Gives the posterior's sums if it has them."""
    learned = isinstance(model.landmarks, torch.nn.Parameter)
    open_rank = options.rank is None and not learned
    open_neighbors = options.prediction_neighbors is None
    if not learned:
        model.choose_landmarks(choices.rank)
    if not (open_rank or open_neighbors):
        return choices, None
    rows, whole = pool.merged() if choices.neighbors else pool, len(pool) == model.row_count
    if len(rows) <= (max(EXACT_ROWS, 2 * choices.neighbors) if choices.neighbors else 2 * choices.rank):
        # With so few distinct inputs there is nothing to choose.
        if open_neighbors and whole:
            _calibrate_exact(model, rows)
            choices = choices._replace(prediction_neighbors=model.row_count)
        return choices, None

    search = _Search(model, _Trial(model, rows.shuffled(model.setup.seed), choices.neighbors, tick), choices, effort)
    if search.score > math.log(NEGLIGIBLE / effort**0.5 * model.target_variance().sqrt()):
        if open_neighbors:
            search.widen_neighbors()
        if open_rank:
            search.raise_rank(len(rows) // 2)
    factor = search.calibrate() if choices.neighbors else 1.0
    shardable = model.processes.group is None or not choices.neighbors
    return search.choices, search.sums_of_all_rows(factor) if whole and shardable else None


class _Search:
    """The best choices so far, with their held-back score."""

    def __init__(self, model: Model, trial: "_Trial", choices: Choices, effort: float) -> None:
        self._model, self._trial, self._effort, self.choices = model, trial, effort, choices
        self._largest, self._least_gain = largest_choices(model.row_count, effort), WORTHWHILE / effort**0.5
        self._widened = False
        self._refit()

    def _refit(self) -> None:
        self._features, self._sums = self._trial.fit()
        self.score, self._squares = self._trial.score(self._features, self._sums, self.choices.prediction_neighbors)

    def widen_neighbors(self) -> None:
        gain = math.inf
        while gain > PROMISING / self._effort**0.5:
            count = min(max(2 * self.choices.prediction_neighbors, FIRST_WIDENING), self._largest.prediction_neighbors)
            if count <= self.choices.prediction_neighbors:
                return
            score, squares = self._trial.score(self._features, self._sums, count)
            gain = self.score - score
            if gain > self._least_gain:
                self.choices = self.choices._replace(prediction_neighbors=count)
                self.score, self._squares, self._widened = score, squares, True

    def raise_rank(self, most: int) -> None:
        """Each try costs a pass, so it is made where landmarks already help and neighbours no longer do."""
        rank, neighbors, count = self.choices
        if neighbors and self._widened and self._effort <= 1:
            return
        without = (
            self._trial.score(*_without_landmarks(self._features, self._sums), count)[0] if neighbors else math.inf
        )
        gain, most = without - self.score, min(most, self._largest.rank * (1 if neighbors else 2))
        while gain > self._least_gain and 2 * rank <= most and len(self._model.landmarks) > rank // 2:
            rank, previous = 2 * rank, self.score
            self._model.choose_landmarks(rank)
            self.choices = self.choices._replace(rank=rank)
            self._refit()
            gain = previous - self.score

    def calibrate(self) -> float:
        mean = float(self._squares.mean())
        doubt = float(self._squares.std() / self._squares.mean()) / len(self._squares) ** 0.5
        return _calibrate(self._model, max(mean, MOST_SHRINKING if self._widened else 1), doubt)

    def sums_of_all_rows(self, factor: float) -> Sums:
        """For the model after its variances were scaled by `factor`."""
        sums = self._sums + self._trial.held_back_sums(self._features)
        rescale = torch.ones_like(sums.gram[0])
        rescale[len(self._features.points) :] = factor**-0.5
        return replace(sums, gram=sums.gram * rescale * rescale[:, None])


def _calibrate_exact(model: Model, rows: Observations) -> None:
    if len(rows) > EXACTLY_FITTED_ROWS:
        state = model.hyperparameters()
        features = model.feature_map(state.covariance)
        gram = ExactCorrection(state, features, rows.with_copies_counted_once()).gram()
        _calibrate(model, float(Sums(gram, gram.new_zeros(4)).quadratic(features)) / rows.y.numel(), 0.0)


def _calibrate(model: Model, mean_square: float, doubt: float) -> float:
    """Scale the default kernel and noise together by the mean squared standardized error, which moves no mean.

    The hyperparameters come from a coarser approximation than the predictions do, and this undoes its bias in
    the variances. `doubt` is the relative standard error of `mean_square`. Returns the factor applied.
    """
    noise = model.likelihood.noise_covar
    if not (is_default(model.kernel, "outputscale") and is_default(noise, "noise") and mean_square > 0):
        return 1.0
    factor = float(model.processes.from_first(noise.noise.new_tensor(mean_square)))
    possible = model.kernel.raw_outputscale.requires_grad and noise.raw_noise.requires_grad
    if (
        not possible
        or abs(math.log(factor)) < CALIBRATION_EVIDENCE * doubt
        or factor * noise.noise <= noise.raw_noise_constraint.offset
    ):
        return 1.0
    propose(model.kernel, "outputscale", factor * model.kernel.outputscale)
    propose(noise, "noise", factor * noise.noise)
    return factor


def _without_landmarks(features: FeatureMap, sums: Sums) -> tuple[FeatureMap, Sums]:
    """One feature that is always zero."""
    outputs, zero = len(sums.gram) - len(features.points), features.whitening.new_zeros(1, 1)
    return FeatureMap(features.points[:1], zero, zero), replace(sums, gram=zero.expand(1 + outputs, 1 + outputs))


class _Trial:
    """The held-back rows come last in the order, so adding their terms later gives the posterior of all rows."""

    def __init__(self, model: Model, rows: Observations, neighbors: int, tick: Callable[[], object]) -> None:
        self._model, self._rows, self._neighbors, self._tick = model, rows, neighbors, tick
        self._state = model.hyperparameters()
        self._correction: Correction | None = None
        self._kept = len(rows) - min(HELD_BACK, len(rows) // 5)
        self._points = self._state.covariance.coordinates(rows.x)
        self._all = torch.arange(len(rows), device=rows.x.device)
        self._found = earlier_neighbors(self._points, self._all[neighbors + 1 :], neighbors) if neighbors else None

    def fit(self) -> tuple[FeatureMap, Sums]:
        features = self._model.feature_map(self._state.covariance)
        return features, self._sums(features, self._all[: self._kept])

    def held_back_sums(self, features: FeatureMap) -> Sums:
        return self._sums(features, self._all[self._kept :])

    def score(self, features: FeatureMap, sums: Sums, count: int) -> tuple[float, Tensor]:
        """The average of the log RMSE and the negative log density on the held-back rows; their squared z-scores."""
        self._tick()
        state, held = self._state, self._rows[self._kept :].with_copies_counted_once()
        if isinstance(self._correction, NeighborCorrection) and self._correction.features is features:
            correction: Correction = self._correction.with_count(count)
        else:
            correction = self._correction = correction_for(state, features, self._rows[: self._kept], count)
        mean, variance = Posterior(features, sums, correction).marginals(held.x, correction)
        prior = state.covariance.diagonal(state.covariance.embed(held.x))
        variance = variance + effective_noise(state.row_noise(held), prior)
        squares = (state.residual(held) - mean).square().mean(1)
        # The density is Student's, so that one outlier cannot decide.
        density = (variance.log() + 5 * torch.log1p(squares / variance / 4)).mean()
        return float(self._model.processes.from_first(squares.mean().log() + density)) / 4, squares / variance

    def _sums(self, features: FeatureMap, terms: Tensor) -> Sums:
        self._tick()
        processes = self._model.processes
        terms = terms[processes.split(len(terms))]
        if self._found is None:
            return total_sums(self._state, features, self._rows[terms], None, processes)
        sets = NeighborSets.of(self._points, self._neighbors, len(features.points), terms, found=self._found)
        return total_sums(self._state, features, self._rows, sets, processes)
