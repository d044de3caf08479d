"""The sampled columns of a kernel matrix, kept as the sample grows."""

import torch
from torch import Tensor

from .._inputs import as_indices
from .._runtime import Random
from .._selection.distances import centred, nearest_centre
from .._selection.greedy import GreedySelection
from .._selection.selectors import SelectorLike, choose, is_auto, is_indices
from .matrix import KernelMatrix


class ColumnSample:
    """Columns `indices` of `matrix`. Each is evaluated once, however often the sample grows."""

    def __init__(self, matrix: KernelMatrix, selector: SelectorLike, seed: int) -> None:
        self.matrix = matrix
        self.automatic = is_auto(selector)
        self.indices = torch.empty(0, dtype=torch.long, device=matrix.device)
        self.weights = torch.empty(0, dtype=torch.float64, device=matrix.device)
        self._storage = self.weights.new_empty(0, matrix.shape[0])
        self._points = matrix.column_points()
        self._selector, self._seed = selector, seed
        self._random = Random(seed, matrix.device)
        self._greedy: GreedySelection | None = None

    @property
    def block(self) -> Tensor:
        """The columns times their weights, m x s."""
        return self._storage.T

    def grow(self, count: int) -> None:
        """Select `count` columns by geometry."""
        count = min(count, len(self._points))
        if self.automatic:
            self._greedy = self._greedy or GreedySelection(self._points, self._random.integers(len(self._points), 1))
            halfway = (len(self._greedy.indices) + count) // 2
            chosen = self._greedy.add_farthest(halfway).add_d2(count, self._random).indices
        elif is_indices(self._selector):
            chosen = as_indices(self._selector, "selector", len(self._points), self.matrix.device)
        else:
            chosen = choose(self._points, count, self._selector, self._seed)
        self._add(chosen)

    def _add(self, indices: Tensor) -> None:
        fresh = indices[~torch.isin(indices, self.indices)]
        known = len(self.indices)
        storage = self._storage.new_empty(known + len(fresh), self.matrix.shape[0])
        storage[:known] = self._storage
        self.matrix.transpose().rows(fresh, out=storage[known:])
        self._storage = storage
        self.indices = torch.cat([self.indices, fresh])
        self.weights = torch.cat([self.weights, self.weights.new_ones(len(fresh))])
        if self.automatic:
            self._weigh()

    def _weigh(self) -> None:
        """A column stands for all those in its Voronoi cell, so it weighs the root of their number."""
        stride = max(1, len(self._points) // (256 * len(self.indices)))
        points = centred(torch.cat([self._points[self.indices], self._points[::stride]]))
        _, cells = nearest_centre(points[len(self.indices) :], points[: len(self.indices)])
        weights = (stride * torch.bincount(cells, minlength=len(self.indices))).clamp_min(1).double().sqrt()
        self.block.mul_(weights / self.weights)
        self.weights = weights
