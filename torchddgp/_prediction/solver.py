"""Exact solves with a kernel matrix, by preconditioned conjugate gradients."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._approximation.preconditioner import Preconditioner
from .._approximation.products import kernel_product
from .._kernels.covariance import Covariance
from .._linalg.factor import require_sound
from .._pickling import pickled_by_name
from .._progress import Progress

MOST_PASSES = 1000
STALLED_PASSES = 60  # Without a new best residual.
RESTARTS = 3  # The recurrence's residual can drift from the true one.


@pickled_by_name
class Solution(NamedTuple):
    """What `solve` returns.

    Attributes:
        values: The solution, shaped as `rhs`.
        iterations: The passes of conjugate gradients over the kernel.
        residual: The true `|(K + noise) values - rhs| / |rhs|`; for several right-hand sides, the largest.
    """

    values: Tensor
    iterations: int
    residual: float


class KernelSystem:
    """`K + noise` on the rows `x`, in float64 and with no gradient."""

    def __init__(self, covariance: Covariance, x: Tensor, noise: Tensor, seed: int = 0) -> None:
        with torch.no_grad():
            self.covariance, self.points, self._noise = covariance, covariance.embed(x), noise.detach()[:, None]
        self._precondition = Preconditioner(covariance, x.detach(), noise.detach(), seed)

    def times(self, vectors: Tensor) -> Tensor:
        return kernel_product(self.covariance, self.points, None, vectors).addcmul_(self._noise, vectors)

    def residual(self, values: Tensor, rhs: Tensor) -> float:
        return float(_relative(rhs - self.times(values), rhs).max())

    @torch.no_grad()
    def solve(self, rhs: Tensor, tol: float, shown: bool = False, most_passes: int = MOST_PASSES) -> Solution:
        """For n x t."""
        values, left, passes, size = torch.zeros_like(rhs), rhs, 0, float(_relative(rhs, rhs).max())
        with Progress("Solving", shown) as progress:
            for _ in range(RESTARTS):
                if size <= tol or passes >= most_passes:
                    break
                step, count = self._iterate(left, rhs, tol, most_passes - passes, progress)
                new_left, passes = rhs - self.times(values + step), passes + count
                require_sound(new_left, "the residual")
                if (new_size := float(_relative(new_left, rhs).max())) >= size and values.any():
                    break
                values, left, size = values + step, new_left, new_size
        return Solution(values, passes, size)

    def _iterate(self, left: Tensor, rhs: Tensor, tol: float, most: int, progress: Progress) -> tuple[Tensor, int]:
        values, direction, product = torch.zeros_like(rhs), torch.zeros_like(rhs), torch.ones_like(rhs[0])
        best, best_pass = math.inf, 0
        for count in range(1, most + 1):
            step = self._precondition(left)
            previous, product = product, (left * step).sum(0)
            direction = step + _ratio(product, previous) * direction
            image = self.times(direction)
            length = _ratio(product, (direction * image).sum(0))
            values, left = values + length * direction, left - length * image
            size = float(_relative(left, rhs).max())
            best, best_pass = (size, count) if size < best else (best, best_pass)
            if not size > tol or count > best_pass + STALLED_PASSES:
                break
            progress.reach(math.log(size) / math.log(tol))
        return values, count


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """Zero for a right-hand side that is already solved."""
    return torch.where(bottom == 0, 0, top / bottom)


def _relative(left: Tensor, rhs: Tensor) -> Tensor:
    return _ratio(left.norm(dim=0), rhs.norm(dim=0))
