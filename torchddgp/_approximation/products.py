"""Products with an exact kernel matrix, a block at a time."""

import math

import torch
from torch import Tensor

from .._kernels.covariance import Covariance
from .._runtime import row_chunks
from .._workarounds import small_operations
from .conditioning import is_compiled

LEAST_BLOCK = 64


def blocks(count: int, device: torch.device) -> list[slice]:
    """Slices for square blocks, of about two chunks each."""
    side = max(LEAST_BLOCK, math.isqrt(2 * row_chunks(2**26, 1, device)[0].stop))
    return [slice(start, min(start + side, count)) for start in range(0, count, side)]


@torch.no_grad()
def kernel_product(covariance: Covariance, a: Tensor, b: Tensor | None, vectors: Tensor) -> Tensor:
    """`k(a, b) @ vectors` for embedded points. `b=None` means `a`, and then each block is used twice."""
    result, rows = vectors.new_zeros(len(a), vectors.shape[1]), blocks(len(a), a.device)
    with small_operations(is_compiled(covariance, a) and vectors.shape[1] < LEAST_BLOCK):
        for place, down in enumerate(rows):
            if b is None:
                result[down].addmm_(covariance.gram(a[down]), vectors[down])
            for across in rows[:place] if b is None else blocks(len(b), a.device):
                block = covariance.cross(a[down], (a if b is None else b)[across])
                result[down].addmm_(block, vectors[across])
                if b is None:
                    result[across].addmm_(block.T, vectors[down])
    return result
