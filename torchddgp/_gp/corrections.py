"""What a test point learns from training rows beyond the landmarks.

A correction gives each point a vector v (its features, then zero residuals, less a weighted sum of its neighbours'),
and a variance that the weights leave unexplained. Jointly it gives the true covariance of those errors, which is
therefore positive semi-definite and the same whichever other points are asked about.
"""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from .._kernels.covariance import Covariance
from .._linalg.factor import effective_noise, solve_lower, solve_transposed
from .._runtime import require_memory, row_chunks
from .._selection.neighbors import EXHAUSTIVE_ROWS, search_among
from .features import FeatureMap
from .hyperparameters import Hyperparameters
from .layout import TABLE_ENTRIES
from .neighbor_terms import Table
from .observations import Observations
from .team import Team

GAP_NEIGHBORS = 160  # Inside a gap the nearest rows all lie on one side of it.
MOST_JOINT_NEIGHBORS = 2**17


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
        """q x q."""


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
        points = self.covariance.embed(x)
        used, partner = self._features(points)
        return self.covariance.gram(points) - used @ partner.T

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
        self._table = Table.of(state.covariance, features, rows.x, state.residual(rows), state.row_noise(rows))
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
        points, features, solved = self._condition(x)
        return self.covariance.gram(points) - features @ features.T - solved @ solved.T

    def _condition(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        points = self.covariance.embed(x)
        features = self.features(self.covariance, points)
        cross = self.covariance.cross(points, self._table.points)
        cross = cross - features @ self._table.vectors[:, : features.shape[1]].T
        return points, features, solve_lower(self._factor, cross.T).T


class NeighborCorrection(Correction):
    """Each point is conditioned on its `count` nearest rows; on `GAP_NEIGHBORS` if the nearest is beyond `gap`."""

    def __init__(
        self,
        state: Hyperparameters,
        features: FeatureMap,
        rows: Observations,
        count: int,
        gap: float,
        exhaustive: float,
    ) -> None:
        require_memory(8 * count**2, f"conditioning on {count} neighbors", "lower neighbors", rows.x.device)
        self.covariance, self.features, self._count, self._gap = state.covariance, features, count, gap
        self._search = search_among(self.covariance.coordinates(rows.x), exhaustive)
        self._rows = rows.x, state.residual(rows), state.row_noise(rows)
        small = len(rows) * len(features.points) <= TABLE_ENTRIES
        self._table = Table.of(self.covariance, features, *self._rows) if small else None

    def with_count(self, count: int) -> "NeighborCorrection":
        other = copy.copy(self)
        other._count = count
        return other

    def marginal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._condition_all(x)[:2]

    def joint(self, x: Tensor) -> Tensor:
        vectors, _, weights, sets = self._condition_all(x)
        used, places = sets.unique(return_inverse=True)
        if len(used) > MOST_JOINT_NEIGHBORS:
            raise MemoryError(
                f"the joint covariance of {len(x)} points involves {len(used)} training rows, and the limit is "
                f"{MOST_JOINT_NEIGHBORS}; ask for fewer points, or use predict for variances"
            )
        if x.requires_grad and torch.is_grad_enabled():
            require_memory(4 * (len(x) + len(used)) ** 2, "a joint covariance with gradients", "detach x", x.device)
        points = torch.cat([self.covariance.embed(x), self.covariance.embed(self._rows[0][used])])
        noise = pad(effective_noise(self._rows[2][used], self.covariance.diagonal(points[len(x) :])), (len(x), 0))
        # Each error is a sparse combination of the function at these points, and of the training noise.
        places = torch.cat([torch.arange(len(x), device=x.device)[:, None], len(x) + places], 1)
        weights = pad(-weights, (1, 0), value=1.0)
        columns, order = places.flatten().sort()
        owners, coefficients = order // places.shape[1], weights.flatten()[order]
        chunks = row_chunks(len(points), len(points), x.device, least=32)
        starts = torch.searchsorted(
            columns, columns.new_tensor([part.start for part in chunks] + [len(points)])
        ).tolist()
        features = vectors[:, : len(self.features.points)]
        joint = -features @ features.T
        for part, start, stop in zip(chunks, starts, starts[1:], strict=False):
            block = self.covariance.cross(points, points[part]).clone()
            block.diagonal(-part.start).add_(noise[part])
            combined = embedding_bag(places, block, per_sample_weights=weights, mode="sum").T
            for terms in row_chunks(stop - start, len(x), x.device):
                entries = slice(start + terms.start, start + terms.stop)
                joint.index_add_(
                    0, owners[entries], coefficients[entries, None] * combined[columns[entries] - part.start]
                )
        return joint

    def _condition_all(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Vectors, variances, weights and neighbours. Narrow sets are padded with zero weights."""
        queries = self.covariance.coordinates(x)
        sets = self._search(queries, self._count)
        far = (queries - self.covariance.coordinates(self._rows[0], sets[:, 0])).norm(dim=1) > self._gap
        if not far.any():
            return *self._condition(x, sets), sets
        wide = self._search(queries[far], min(GAP_NEIGHBORS, len(self._rows[0])))
        parts = [(*self._condition(x[far], wide), wide)]
        if not far.all():
            vectors, variances, weights = self._condition(x[~far], sets[~far])
            padding = (0, wide.shape[1] - self._count)
            parts.append((vectors, variances, pad(weights, padding), pad(sets[~far], padding)))
        back = (~far).byte().argsort(stable=True).argsort()
        vectors, variances, weights, sets = (torch.cat(pair)[back] for pair in zip(*parts, strict=True))
        return vectors, variances, weights, sets

    def _condition(self, x: Tensor, sets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rank, count = len(self.features.points), sets.shape[1]
        results = []
        for group in row_chunks(len(x), count * rank // 32, x.device):
            table, places = self._table, sets[group]
            if table is None:
                used, places = places.unique(return_inverse=True)
                table = Table.of(self.covariance, self.features, *(part[used] for part in self._rows))
            points = self.covariance.embed(x[group])
            features = self.features(self.covariance, points)
            for part in row_chunks(len(points), 2 * count * max(count, rank // 2, points.shape[1]), x.device, least=2):
                results.append(self._condition_on(table.take(places[part]), points[part], features[part]))
        vectors, variances, weights = (torch.cat(parts) for parts in zip(*results, strict=True))
        return vectors, variances, weights

    def _condition_on(self, rows: Table, points: Tensor, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rank = features.shape[1]
        gram = self.covariance.gram(torch.cat([rows.points, points[:, None]], 1))
        factor = rows.factor(gram[:, :-1, :-1].detach(), rank)
        solved = solve_lower(factor, gram[:, -1, :-1, None] - rows.vectors[..., :rank] @ features[..., None])
        weights = solve_transposed(factor, solved).mT
        vectors = pad(features, (0, rows.vectors.shape[2] - rank)) - (weights @ rows.vectors)[:, 0]
        return vectors, gram[:, -1, -1] - features.square().sum(1) - solved.square().sum((1, 2)), weights[:, 0]


class ShardedCorrection:
    """Fetches from every process its rows nearest to this process's points."""

    def __init__(
        self, state: Hyperparameters, features: FeatureMap, rows: Observations, count: int, gap: float, team: Team
    ) -> None:
        self._state, self._features, self._count, self._gap, self._team = state, features, count, gap, team
        ones = rows.y.new_ones(len(rows), dtype=torch.float64)
        known = ones * 0 if rows.known_noise is None else rows.known_noise.double()
        self._columns = [rows.x, rows.y.double(), known, ones if rows.counts is None else rows.counts]
        self._search = search_among(state.covariance.coordinates(rows.x)) if len(rows) else None

    def near(self, x: Tensor) -> Correction:
        team, size = self._team, len(self._columns[0])
        everyone = torch.arange(team.size, device=x.device)
        asked = self._state.covariance.coordinates(x).repeat(team.size, 1)
        askers = torch.full((len(asked),), team.rank, device=x.device)
        queries, askers = team.exchange([asked, askers], everyone.repeat_interleave(len(x)))
        pairs, count = askers[:0], self._count if self._gap == math.inf else GAP_NEIGHBORS
        if self._search is not None and count >= size:
            pairs = (everyone[:, None] * size + torch.arange(size, device=x.device)).flatten()
        elif self._search is not None and len(queries):
            pairs = (askers[:, None] * size + self._search(queries, count)).unique()
        found = team.exchange([column[pairs % max(size, 1)] for column in self._columns], pairs // max(size, 1))
        if not len(x):
            return NoCorrection(self._state.covariance, self._features, len(self._state.scales))
        return correction_for(self._state, self._features, Observations.of(found), self._count, self._gap, math.inf)


def correction_for(
    state: Hyperparameters,
    features: FeatureMap,
    rows: Observations,
    count: int,
    gap: float = math.inf,
    exhaustive: float = EXHAUSTIVE_ROWS,
) -> Correction:
    if count == 0:
        return NoCorrection(state.covariance, features, len(state.scales))
    if count >= len(rows):
        return ExactCorrection(state, features, rows)
    return NeighborCorrection(state, features, rows, count, gap, exhaustive)


def gap_distance(covariance: Covariance, rows: Observations, team: Team) -> float:
    """A point farther than this from every row is in a gap: nine rows in ten have eight others nearer than that."""
    points = covariance.coordinates(rows.x)
    reach = 0.0
    if len(points) > 8:
        found = search_among(points, math.inf)(points[:256], 9)[:, -1]
        # The margin keeps a grid's own spacing from falling on the threshold.
        reach = 1.01 * float((points[:256] - points[found]).norm(dim=1).quantile(0.9))
    return max(team.gather(reach))
