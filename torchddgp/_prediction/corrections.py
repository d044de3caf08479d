"""What a test point learns from training rows beyond the landmarks.

A correction gives each point a vector v (its features, then zero residuals, less a weighted sum of its neighbours'),
and a variance that the weights leave unexplained. Jointly it gives the true covariance of those errors, which is
therefore positive semi-definite and the same whichever other points are asked about.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._approximation.features import FeatureMap
from .._approximation.hyperparameters import Hyperparameters
from .._approximation.neighbor_terms import EmbeddedRows
from .._data.observations import Observations
from .._kernels.covariance import Covariance
from .._linalg.factor import solve_lower
from .._runtime import require_memory, row_chunks


class Correction(ABC):
    covariance: Covariance
    features: FeatureMap

    def near(self, x: Tensor) -> "Correction":
        """A correction that needs no other process to answer for `x`."""
        return self

    @abstractmethod
    def marginal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors v (q x (r + t)) and the variances (q)."""

    @abstractmethod
    def joint(self, x: Tensor) -> Tensor:
        """From b x q x d points to b x q x q."""


@dataclass(frozen=True)
class NoCorrection(Correction):
    covariance: Covariance
    features: FeatureMap
    outputs: int

    def marginal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        points = self.covariance.embed(x)
        used, partner = self._features(points)
        return pad(used, (0, self.outputs)), self.covariance.diagonal(points) - (used * partner).sum(1)

    def joint(self, x: Tensor) -> Tensor:
        points = self.covariance.embed(x.flatten(0, 1))
        points, used, partner = (part.unflatten(0, x.shape[:2]) for part in (points, *self._features(points)))
        return self.covariance.gram(points) - used @ partner.mT

    def _features(self, points: Tensor) -> tuple[Tensor, Tensor]:
        whitened = self.features(self.covariance, points)
        if self.features.mixing is None or self.features.onto_skeleton is None:
            return whitened, whitened
        used = whitened @ self.features.mixing
        return used, 2 * whitened @ self.features.onto_skeleton - used


class ExactCorrection(Correction):
    """Every training row is a neighbour, so one factorization serves all points."""

    def __init__(self, state: Hyperparameters, features: FeatureMap, rows: Observations) -> None:
        require_memory(5 * len(rows) ** 2, f"the exact GP on {len(rows)} rows", "lower neighbors", rows.x.device)
        self.covariance, self.features = state.covariance, features
        self._table = EmbeddedRows.of(state.covariance, features, rows.x, state.residual(rows), state.row_noise(rows))
        self._factor = self._table.factor(self.covariance.gram(self._table.points), len(features.points))
        self._whitened = solve_lower(self._factor, self._table.vectors)

    def gram(self) -> Tensor:
        return self._whitened.T @ self._whitened

    def marginal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        vectors, variances = [], []
        for rows in row_chunks(len(x), len(self._factor), x.device, least=256):
            points, features, solved = self._condition(x[rows])
            vectors.append(pad(features, (0, self._whitened.shape[1] - features.shape[1])) - solved @ self._whitened)
            variances.append(self.covariance.diagonal(points) - features.square().sum(1) - solved.square().sum(1))
        return torch.cat(vectors), torch.cat(variances)

    def joint(self, x: Tensor) -> Tensor:
        points, features, solved = (part.unflatten(0, x.shape[:2]) for part in self._condition(x.flatten(0, 1)))
        return self.covariance.gram(points) - features @ features.mT - solved @ solved.mT

    def _condition(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        points = self.covariance.embed(x)
        features = self.features(self.covariance, points)
        cross = self.covariance.cross(points, self._table.points)
        cross = cross - features @ self._table.vectors[:, : features.shape[1]].T
        return points, features, solve_lower(self._factor, cross.T).T
