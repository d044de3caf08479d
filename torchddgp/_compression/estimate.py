"""A linear-cost estimate of a factorization's error."""

import torch
from torch import Tensor

from .._runtime import Random
from .._selection.distances import centred, nearest_centre
from .._selection.greedy import GreedySelection
from .matrix import KernelMatrix
from .methods import Factors

PROBES = 64


class ErrorEstimator:
    """Reads whole rows and whole columns, one from each cell of a farthest point net, weighted by the cell's size.

    A small far cluster has a cell to itself, so it is always read.
    """

    def __init__(self, matrix: KernelMatrix, seed: int) -> None:
        self._random = Random(seed + 1, matrix.device)
        self._sides = [matrix, matrix.transpose()]
        self._points = [centred(side.column_points()) for side in self._sides]
        self._nets = [GreedySelection(points, self._random.integers(len(points), 1)) for points in self._points]

    @torch.no_grad()
    def __call__(self, factors: Factors) -> float:
        """The Frobenius norm of the error over that of the matrix: the worse of the two sides' estimates."""
        left, right = factors.left.double(), factors.full_right().double()
        used = torch.cat([factors.rows, factors.columns]) if factors.symmetric else None
        return max(
            self._from_columns(0, left, right, factors.columns if used is None else used),
            self._from_columns(1, right.T, left.T, factors.rows if used is None else used),
        )

    def _from_columns(self, side: int, left: Tensor, right: Tensor, used: Tensor) -> float:
        points = self._points[side]
        net = self._nets[side].add_farthest(min(len(points), max(PROBES, len(right) // 2))).indices
        _, cells = nearest_centre(points, points[net])
        # A column that the factorization has read looks better than its cell, so it comes last.
        order = self._random.uniform(len(points)).index_fill_(0, used, 2).argsort()
        order = order[cells[order].argsort(stable=True)]
        sizes = cells[order].unique_consecutive(return_counts=True)[1]
        probes = order[sizes.cumsum(0) - sizes]
        exact = self._sides[side].transpose().rows(probes).mul_(sizes[:, None].double().sqrt())
        size = exact.norm()
        error = exact.addmm_(right[:, probes].T * sizes[:, None].double().sqrt(), left.T, alpha=-1).norm()
        return float(error / size) if error > 0 else 0.0
