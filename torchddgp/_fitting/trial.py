"""Predicting held-back training rows, by which `fit` makes every choice."""

import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._approximation.features import FeatureMap
from .._approximation.landmarks import choose_landmarks
from .._approximation.neighbor_sets import NeighborSets
from .._approximation.sums import Sums, total_sums
from .._data.observations import Observations
from .._linalg.factor import effective_noise
from .._model.model import Model
from .._prediction.corrections import ExactCorrection
from .._prediction.neighbor_correction import NeighborCorrection, Reach, correction_for
from .._prediction.posterior import Posterior
from .._selection.neighbors import earlier_neighbors
from .settings import (
    ADDITION_EVIDENCE,
    DEGREES,
    HELD_BACK,
    HELD_BACK_SHARE,
    LANDMARK_CANDIDATES,
    LEAST_GAIN,
    QUICK_EXACT_ROWS,
    QUICK_SIZES,
)


class Errors(NamedTuple):
    """On the held-back rows, in the kernel's units."""

    squares: Tensor  # q x t
    variance: Tensor  # q x 1

    @property
    def z_squares(self) -> Tensor:
        return self.squares / self.variance

    def density(self) -> Tensor:
        """q x t. It is Student's, so that one outlier cannot decide."""
        return self.variance.log() / 2 + (DEGREES + 1) / 2 * torch.log1p(self.z_squares / DEGREES)

    def score(self) -> float:
        """The average of the log RMSE and the negative log density."""
        return float(self.squares.mean(0).log().mean() / 2 + self.density().mean()) / 2


def kept_count(rows: int) -> int:
    return rows - min(HELD_BACK, round(rows * HELD_BACK_SHARE))


class Trial:
    """The model as it is now. The held-back rows come last, so adding their terms gives the posterior of all rows."""

    def __init__(self, model: Model, rows: Observations, neighbors: int) -> None:
        self._processes, self._rows, self._neighbors = model.processes, rows, neighbors
        self.state, self._count = model.hyperparameters(), kept_count(len(rows))
        self.kept, self.held = rows[: self._count], rows[self._count :].with_copies_counted_once()
        self._points = self.state.covariance.coordinates(rows.x)
        self._all = torch.arange(len(rows), device=rows.x.device)
        self._exact = neighbors >= self._count
        self._found: Tensor | None = None
        if neighbors and not self._exact:
            self._found = earlier_neighbors(self._points, self._all[neighbors + 1 :], neighbors)

    def posterior(self, features: FeatureMap, count: int) -> Posterior:
        """Of the kept rows, with `count` neighbours for each point."""
        correction = correction_for(self.state, features, self.kept, Reach(self._count if self._exact else count))
        if isinstance(correction, ExactCorrection) and self._exact:
            return Posterior(features, correction.sums(), correction)
        return Posterior(features, self._sums(features, self._all[: self._count]), correction)

    def with_count(self, posterior: Posterior, count: int) -> Posterior:
        other = copy.copy(posterior)
        if isinstance(posterior.correction, NeighborCorrection):
            other.correction = posterior.correction.with_count(min(count, self._count - 2))
        return other

    def errors(self, posterior: Posterior, most: int | None = None) -> Errors:
        """On the first `most` held-back rows. All processes get the first one's, so they decide alike."""
        held = self.held[:most]
        return self._errors(held, *posterior.marginals(held.x, posterior.correction.near(held.x)))

    def left_out_errors(self, posterior: Posterior, most: int) -> Errors:
        """On the first `most` kept rows."""
        rows, correction = self.kept[:most], posterior.correction.near(self.kept.x)
        parts = [
            posterior.left_out(some, self.state.residual(some), self.state.row_noise(some), correction)
            for some in (rows[part] for part in posterior.chunks(rows.x))
        ]
        return self._errors(rows.with_copies_counted_once(), *map(torch.cat, zip(*parts, strict=True)))

    def sums_of_all_rows(self, posterior: Posterior) -> Sums:
        return posterior.sums + self._sums(posterior.features, self._all[self._count :])

    def _errors(self, rows: Observations, mean: Tensor, variance: Tensor) -> Errors:
        """Those of a single new row, where a row is the mean of several."""
        state = self.state
        prior, squares = (
            state.covariance.diagonal(state.covariance.embed(rows.x)),
            (state.residual(rows) - mean).square(),
        )
        if rows.counts is not None and rows.scatter is not None:
            squares = squares + rows.scatter / rows.counts[:, None] / state.scales.square()
            rows = replace(rows, counts=rows.counts.clamp_max(1))
        variance = variance + effective_noise(state.row_noise(rows), prior)
        return Errors(*map(self._processes.from_first, (squares, variance[:, None])))

    def _sums(self, features: FeatureMap, terms: Tensor) -> Sums:
        terms = terms[self._processes.split(len(terms))]
        if self._found is None:
            return total_sums(self.state, features, self._rows[terms], None, self._processes)
        sets = NeighborSets.of(self._points, self._neighbors, len(features.points), terms, found=self._found)
        return total_sums(self.state, features, self._rows, sets, self._processes)


@torch.no_grad()
def quick_errors(model: Model, rows: Observations) -> Errors:
    """From a small approximation, in the units of y, for comparing two models."""
    trial = Trial(model, rows, len(rows) if len(rows) <= QUICK_EXACT_ROWS else QUICK_SIZES.neighbors)
    covariance = trial.state.covariance
    landmarks = choose_landmarks(covariance, rows.x[:LANDMARK_CANDIDATES], QUICK_SIZES.rank, "d2", model.setup.seed)
    errors = trial.errors(trial.posterior(FeatureMap.of(covariance, landmarks), QUICK_SIZES.prediction_neighbors))
    return Errors(*(part * trial.state.scales.square() for part in errors))


def pays(new: Errors, old: Errors) -> bool:
    """Whether the error falls, and with the density by more than is trifling or could be chance."""
    relative = (old.squares - new.squares) / (old.squares + new.squares).mean(0).clamp_min(1e-300)
    gains = ((relative + old.density() - new.density()) / 2).mean(1)
    doubt = gains.std() / len(gains) ** 0.5
    return bool(relative.mean() > 0 and gains.mean() > max(LEAST_GAIN, ADDITION_EVIDENCE * doubt))
