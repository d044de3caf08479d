"""Choosing the rank and the neighbours on held-back training rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.factor import effective_noise
from .._selection.neighbors import earlier_neighbors
from .arguments import Options
from .core import Core
from .corrections import correction_for
from .features import FeatureMap
from .layout import Layout
from .objective import Sums, total_sums
from .observations import Observations
from .posterior import Posterior

EXACT_ROWS = 4096
HELD_BACK = 640
WORTHWHILE = 0.007  # The least gain that repays a doubling: about this share of the RMSE.


class Choices(NamedTuple):
    """The sizes of a `SparseGP`. With as many neighbours as rows it is the exact GP."""

    rank: int
    neighbors: int
    prediction_neighbors: int


def first_choices(options: Options, rows: int, effort: float = 1.0) -> Choices:
    """The sizes that tuning starts from."""
    neighbors = options.neighbors
    if neighbors is None:
        neighbors = rows if rows <= EXACT_ROWS * effort ** (1 / 3) else max(4, round(16 * effort**0.25))
    neighbors = min(neighbors, rows)
    exact = neighbors >= max(rows - 1, 1)
    rank = 512 if neighbors == 0 else 16 if exact else min(256, _largest(rows, effort).rank)
    for_prediction = options.prediction_neighbors
    if for_prediction is None or (exact and for_prediction >= rows - 1):
        for_prediction = rows if exact else 2 * neighbors
    return Choices(min(options.rank or rank, rows), neighbors, min(for_prediction, rows))


def _largest(rows: int, effort: float) -> Choices:
    """The budget. Larger data get smaller sizes, so that the wait stays in proportion."""
    rank = min(2048, max(128, 2**28 // rows)) * effort**0.5
    neighbors = (256 if rows <= 2**18 else 128 if rows <= 2**21 else 64) * effort**0.5
    return Choices(max(16, 2 ** (int(rank).bit_length() - 1)), 0, min(int(neighbors), rows // 2))


@torch.no_grad()
def tune(
    model: Core, pool: Observations, options: Options, choices: Choices, effort: float, tick: Callable[[], object]
) -> tuple[Choices, Sums | None]:
    """Double each open size while that pays, and choose the landmarks. Gives the posterior's sums if it has them."""
    learned = model.landmarks.requires_grad
    open_rank = options.rank is None and not learned
    open_neighbors = options.prediction_neighbors is None
    if not learned:
        model._choose_landmarks(choices.rank)
    if choices.neighbors >= model._size - 1 or not (open_rank or open_neighbors):
        return choices, None
    rows = pool.merged(count_copies_once=options.count_copies_once) if choices.neighbors else pool
    if len(rows) <= (EXACT_ROWS if choices.neighbors else 2 * choices.rank):
        # The inputs take few distinct values, or the landmarks are most of them.
        exact = open_neighbors and len(pool) == model._size
        return choices._replace(prediction_neighbors=model._size) if exact else choices, None

    trial = _Trial(model, rows.shuffled(model._seed), choices.neighbors, tick)
    largest, count = _largest(model._size, effort), choices.prediction_neighbors
    least_gain = WORTHWHILE / effort**0.5
    features, sums = trial.fit()
    score = trial.score(features, sums, count)
    while open_neighbors and 2 * count <= largest.prediction_neighbors:
        wider = trial.score(features, sums, 2 * count)
        if score - wider < least_gain:
            break
        count, score = 2 * count, wider

    # More landmarks cost a pass each time. They are tried where they already help and neighbours no longer do.
    rank = choices.rank
    if open_rank and choices.neighbors:
        saturated = count <= 2 * choices.prediction_neighbors or effort > 1
        open_rank = saturated and trial.score(*_without_landmarks(features, sums), count) - score > 4 * least_gain
    while open_rank and 2 * rank <= min(largest.rank, len(rows) // 2) and len(model.landmarks) > rank // 2:
        rank *= 2
        model._choose_landmarks(rank)
        features, sums = trial.fit()
        previous, score = score, trial.score(features, sums, count)
        open_rank = previous - score > 2 * least_gain
    whole = len(pool) == model._size and (model._team.group is None or not choices.neighbors)
    return Choices(rank, choices.neighbors, count), sums + trial.held_back_sums(features) if whole else None


def _without_landmarks(features: FeatureMap, sums: Sums) -> tuple[FeatureMap, Sums]:
    """One feature that is always zero."""
    outputs, zero = len(sums.gram) - len(features.points), features.whitening.new_zeros(1, 1)
    return FeatureMap(features.points[:1], zero, zero), replace(sums, gram=zero.expand(1 + outputs, 1 + outputs))


class _Trial:
    """The held-back rows come last in the order, so adding their terms later gives the posterior of all rows."""

    def __init__(self, model: Core, rows: Observations, neighbors: int, tick: Callable[[], object]) -> None:
        self._model, self._rows, self._neighbors, self._tick = model, rows, neighbors, tick
        self._state = model._state()
        self._kept = len(rows) - min(HELD_BACK, len(rows) // 5)
        self._points = self._state.covariance.coordinates(rows.x)
        self._all = torch.arange(len(rows), device=rows.x.device)
        self._found = earlier_neighbors(self._points, self._all[neighbors + 1 :], neighbors) if neighbors else None

    def fit(self) -> tuple[FeatureMap, Sums]:
        features = self._model._features(self._state.covariance)
        return features, self._sums(features, self._all[: self._kept])

    def held_back_sums(self, features: FeatureMap) -> Sums:
        return self._sums(features, self._all[self._kept :])

    def score(self, features: FeatureMap, sums: Sums, count: int) -> float:
        """The average of the log RMSE and the negative log density on the held-back rows."""
        self._tick()
        state, held = self._state, self._rows[self._kept :]
        correction = correction_for(state, features, self._rows[: self._kept], count)
        mean, variance = Posterior(features, sums, correction).marginals(held.x, correction)
        prior = state.covariance.diagonal(state.covariance.embed(held.x))
        variance = variance + effective_noise(state.row_noise(held), prior)
        squares = (state.residual(held) - mean).square().mean(1)
        # The density is Student's, so that one outlier cannot decide.
        density = (variance.log() + 5 * torch.log1p(squares / variance / 4)).mean()
        return float(self._model._team.from_first(squares.mean().log() + density)) / 4

    def _sums(self, features: FeatureMap, terms: Tensor) -> Sums:
        self._tick()
        team = self._model._team
        terms = terms[team.split(len(terms))]
        if self._found is None:
            return total_sums(self._state, features, self._rows[terms], None, team, precise=True)
        layout = Layout.of(self._points, self._neighbors, len(features.points), terms, found=self._found)
        return total_sums(self._state, features, self._rows, layout, team)
