"""A first skeleton for the interpolative decomposition, by Gram-Schmidt with pooled pivoting."""

import torch
from torch import Tensor

from .._runtime import row_chunks, running_total

POOL = 512
BLOCK = 32
LEAST_PIVOT = 0.2  # A pooled pivot must reach this share of the largest residual at the start of its pass.
EPS = torch.finfo(torch.float64).eps


def pivoted_rows(matrix: Tensor, most: int, target: float, precision: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Pick up to `most` rows, until the residual's Frobenius norm is `target` or its rows are rounding noise.

    Returns the rows, orthonormal directions (k x n) that span them in order, the coordinates of all rows in those
    (m x k), and their squared residual norms.
    """
    energy = row_energy(matrix)
    largest = measured = peak = float(energy.max())
    floor = precision**2 * largest
    rows = torch.empty(0, dtype=torch.long, device=matrix.device)
    directions = matrix.new_empty(0, matrix.shape[1])
    coordinates = matrix.new_empty(most, len(matrix))  # Transposed, so that unused rank touches no memory.
    spread = torch.arange(0, len(matrix), max(1, 2 * len(matrix) // POOL), device=matrix.device)

    while len(rows) < most and peak > floor and float(energy.sum()) > target**2:
        done = len(rows)
        # The largest residuals may all be copies of one row, so evenly spaced rows join them.
        pool = torch.cat([energy.topk(min(POOL, len(matrix))).indices, spread]).unique()
        residual = _project_out(_project_out(matrix[pool], directions), directions)
        picks, fresh = _pivot(residual, min(BLOCK, most - done), max(floor, LEAST_PIVOT**2 * peak))
        fresh = torch.linalg.qr(_project_out(fresh, directions).T).Q.T
        block = torch.mm(fresh, matrix.T, out=coordinates[done : done + len(picks)])
        if target > 0:
            left_over = energy.sum() - running_total(torch.linalg.vector_norm(block, dim=1).square())
            picks = picks[: 1 + int((left_over > target**2).sum())]
        rows, directions = torch.cat([rows, pool[picks]]), torch.cat([directions, fresh[: len(picks)]])
        for coordinate in block[: len(picks)]:
            energy.addcmul_(coordinate, coordinate, value=-1)
        energy.clamp_min_(0)
        if float(energy.max()) < 1e5 * EPS * (largest * measured) ** 0.5:  # Subtraction has used up its digits.
            energy = residual_energy(matrix, coordinates[: len(rows)].T, directions)
            measured = float(energy.max())
        peak = float(energy.index_fill_(0, rows, 0).max())
    return rows, directions, coordinates[: len(rows)].T, energy


def row_energy(matrix: Tensor) -> Tensor:
    """The squared norms of the rows, fast whether rows or columns are contiguous."""
    return torch.cat([matrix[rows].square().sum(1) for rows in row_chunks(len(matrix), matrix.shape[1], matrix.device)])


def residual_energy(matrix: Tensor, coordinates: Tensor, directions: Tensor) -> Tensor:
    """The squared norms of the rows of `matrix - coordinates @ directions`."""
    energy = matrix.new_empty(len(matrix))
    for rows in row_chunks(len(matrix), matrix.shape[1], matrix.device):
        residual = matrix[rows].clone()  # Keeps the layout, where addmm would transpose contiguous columns.
        energy[rows] = residual.addmm_(coordinates[rows], directions, alpha=-1).square_().sum(1)
    return energy


def _project_out(rows: Tensor, directions: Tensor) -> Tensor:
    return torch.addmm(rows, rows @ directions.T, directions, alpha=-1)


def _pivot(residual: Tensor, steps: int, least: float) -> tuple[Tensor, Tensor]:
    """Pivots of a small matrix and their unit directions, while their squared norm exceeds `least`; at least one."""
    picks, norms, directions = [], [], []
    for _ in range(min(steps, len(residual))):
        norm, pick = torch.linalg.vector_norm(residual, dim=1).max(0, keepdim=True)
        direction = residual.index_select(0, pick)[0] / norm.clamp_min(1e-300)
        residual.addr_(residual @ direction, direction, alpha=-1)
        picks.append(pick)
        norms.append(norm)
        directions.append(direction)
    kept = max(1, int((torch.cat(norms).square() > least).cumprod(0).sum()))
    return torch.cat(picks[:kept]), torch.stack(directions[:kept])
