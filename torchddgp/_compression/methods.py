"""The factorizations. Each has two steps: choose indices with no gradient, then build factors that carry one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._linalg.factor import cholesky
from .._linalg.interpolative import decompose
from .._linalg.pivoting import EPS
from .._pickling import pickled_by_name
from .matrix import KernelMatrix
from .samples import ColumnSample


@pickled_by_name
@dataclass(frozen=True)
class Factors:
    """`left @ right`, or `left @ right @ left.T` if `symmetric`, read from `rows` and `columns` of the matrix."""

    left: Tensor
    right: Tensor
    rows: Tensor
    columns: Tensor
    symmetric: bool = False

    def full_right(self) -> Tensor:
        return self.right @ self.left.T if self.symmetric else self.right

    def transpose(self) -> "Factors":
        return self if self.symmetric else Factors(self.right.T, self.left.T, self.columns, self.rows)

    def to(self, dtype: torch.dtype) -> "Factors":
        return Factors(self.left.to(dtype), self.right.to(dtype), self.rows, self.columns, self.symmetric)


def one_sided(sample: ColumnSample, rank: int, oversample: float) -> Factors:
    """`U K_IY`: the paper's one-sided algorithm."""
    basis, rows = _skeleton(sample, rank, oversample)
    return Factors(basis, sample.matrix.rows(rows, dtype=sample.matrix.dtype), rows, sample.indices)


def symmetric(sample: ColumnSample, rank: int, oversample: float) -> Factors:
    """`U K_II U'`."""
    basis, rows = _skeleton(sample, rank, oversample)
    core = sample.matrix.entries(rows, rows) if len(rows) else basis.new_zeros(0, 0)
    if (core - core.T).norm() > math.sqrt(sample.matrix.eps) * 100 * core.norm():
        raise ValueError("kernel is not symmetric; use method='one_sided'")
    return Factors(basis, (core + core.T) / 2, rows, sample.indices, symmetric=True)


def working_rank(rank: int) -> int:
    """Of the factorization that `truncated_svd` starts from."""
    return 5 * rank // 2 + 20


def truncated_svd(sample: ColumnSample, rank: int, oversample: float) -> Factors:
    """The best approximation to a one-sided factorization of much higher rank."""
    basis, rows = _skeleton(sample, working_rank(rank), oversample)
    wide = sample.matrix.rows(rows)
    with torch.no_grad():
        # The basis is well conditioned, so its Gram matrix loses nothing.
        triangle = cholesky(basis.T @ basis).T
        u, values, _ = torch.linalg.svd(triangle @ torch.linalg.qr(wide.T, mode="r").R.T)
        rank = min(rank, int((values > 32 * EPS * values[:1]).sum()))
        to_left = torch.linalg.solve_triangular(triangle, u[:, :rank], upper=True)
        left, right = basis @ to_left, (triangle.T @ u[:, :rank]).T @ wide
    if basis.requires_grad:
        # To first order, a truncation moves by the change's projection on the kept singular vectors, on either side.
        directions = (right / values[:rank, None]).T
        moved_right = (left.T @ basis) @ wide
        moved_left = basis @ (wide @ directions / values[:rank])
        moved_left = moved_left - left @ (left.T @ moved_left)
        left, right = _with_gradient_of(left, moved_left), _with_gradient_of(right, moved_right)
    return Factors(left, right, rows, sample.indices)


def two_sided(by_row: ColumnSample, by_column: ColumnSample, rank: int) -> Factors:
    """`K_XS2 K_S1S2^+ K_S1Y`, with the pseudo-inverse truncated and split between the factors for stability."""
    matrix, rows, columns = by_column.matrix, by_row.indices, by_column.indices
    tall, wide = by_column.block, by_row.block.T
    if _recording(matrix):
        tall = matrix.transpose().rows(columns).T * by_column.weights
        wide = matrix.rows(rows) * by_row.weights[:, None]
    core = tall[rows] * by_row.weights[:, None]
    u, values, vh = torch.linalg.svd(core.detach(), full_matrices=False)
    rank = min(rank, int((values > max(32 * EPS, matrix.eps) * values[0]).sum()))
    u, values, v = u[:, :rank], values[:rank], vh[:rank].T
    left, right = tall @ (v / values), u.T @ wide
    if core.requires_grad:
        # The derivative of a pseudo-inverse, with the dropped singular values taken as zero.
        change = core - core.detach()
        outside_v, outside_u = tall - (tall @ v) @ v.T, wide - u @ right
        left = (
            left + (outside_v.detach() @ change.T @ u) / values.square() - left.detach() @ (u.T @ change @ v) / values
        )
        right = right + (v / values).T @ change.T @ outside_u.detach()
    return Factors(left, right, rows, columns)


def _skeleton(sample: ColumnSample, rank: int, oversample: float) -> tuple[Tensor, Tensor]:
    """Sample columns and decompose them. The automatic choice takes half as many again, and ten more."""
    matrix = sample.matrix
    with torch.no_grad():
        count = 1.5 * oversample * rank + 10 if sample.automatic else oversample * rank
        # At full rank the factors are as large as the matrix, so all of it may as well be read.
        sample.grow(matrix.shape[1] if sample.automatic and rank >= min(matrix.shape) else math.ceil(count))
        basis, rows = decompose(sample.block, rank, eps=matrix.eps)
    if _recording(matrix) and len(rows):
        block = matrix.transpose().rows(sample.indices).T * sample.weights
        directions, triangle = torch.linalg.qr(block[rows].T)
        fitted = torch.linalg.solve_triangular(triangle.T, block @ directions, upper=False, left=False)
        basis = _with_gradient_of(basis, fitted)
    return basis, rows


def _recording(matrix: KernelMatrix) -> bool:
    return matrix.requires_grad and torch.is_grad_enabled()


def _with_gradient_of(value: Tensor, twin: Tensor) -> Tensor:
    return value + (twin - twin.detach())


SKELETON_METHODS: dict[str, Callable[[ColumnSample, int, float], Factors]] = {
    "one_sided": one_sided,
    "symmetric": symmetric,
    "svd": truncated_svd,
}
