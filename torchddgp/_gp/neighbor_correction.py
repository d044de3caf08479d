"""Conditioning each test point on its own nearest training rows."""

import copy
import math

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from .._kernels.covariance import Covariance
from .._linalg.factor import effective_noise, solve_lower, solve_transposed
from .._runtime import require_memory, row_chunks
from .._selection.neighbors import EXHAUSTIVE_ROWS, search_among
from .corrections import Correction, ExactCorrection, NoCorrection
from .features import FeatureMap
from .hyperparameters import Hyperparameters
from .layout import TABLE_ENTRIES
from .neighbor_terms import Table
from .observations import Observations
from .team import Team

GAP_NEIGHBORS = 160  # Inside a gap the nearest rows all lie on one side of it.
MOST_JOINT_NEIGHBORS = 2**17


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
