"""The strong rank-revealing interpolative decomposition."""

import math

import torch
from torch import Tensor

from .._inputs import Array, as_count, as_number, as_points
from .._runtime import Random, entry_point, require_memory
from .pivoting import EPS, pivoted_rows
from .swaps import bound_general, bound_square


@entry_point
def interpolative_decomposition(
    matrix: Array, *, rank: int | None = None, tol: float | None = None, bound: float = 2.0
) -> tuple[Tensor, Tensor]:
    """Express every row of a matrix through a few of its rows: `matrix ~ basis @ matrix[rows]`.

    At rank k the spectral error is at most `sqrt(1 + bound^2 k (m - k))` times the least possible (Gu and
    Eisenstat, 1996). The rank never exceeds the numerical rank, which is 0 for a zero matrix. The results carry
    no gradient.

    Args:
        matrix: m x n.
        rank: The most rows to keep.
        tol: Keep rows until the error is at most `tol` times the matrix's norm, spectral or Frobenius.
        bound: The largest size of an entry of `basis`; at least 1.

    Returns:
        `basis` (m x k), with `basis[rows]` the identity, and `rows` (k).
    """
    given = as_points(matrix, "matrix").detach()
    rank = min(given.shape) if rank is None else as_count(rank, "rank")
    tol = 0.0 if tol is None else as_number(tol, "tol", 0, 1)
    bound = as_number(bound, "bound", 1, closed=True)
    entries = len(given) * (given.shape[1] + 2 * min(rank, *given.shape))
    require_memory(entries, "the interpolative decomposition", "lower rank", given.device)
    basis, rows = decompose(given.double(), rank, tol, bound, torch.finfo(given.dtype).eps)
    return basis.to(given.dtype), rows


def decompose(
    matrix: Tensor, rank: int, tol: float = 0.0, bound: float = 2.0, eps: float = EPS
) -> tuple[Tensor, Tensor]:
    """The decomposition of a finite float64 matrix whose entries were rounded to `eps`."""
    rank = min(rank, *matrix.shape)
    precision = max(eps, 32 * EPS)
    if rank and rank == matrix.shape[1] and not tol:
        basis, rows = _lu_skeleton(matrix)
        values = torch.linalg.svdvals(matrix[rows])
        if values[-1] > precision * values[0]:
            return bound_square(basis, rows, bound)
        del basis

    size = float(torch.maximum(matrix.amax(), -matrix.amin())) if rank else 0.0
    if size == 0:
        return matrix.new_zeros(len(matrix), 0), torch.empty(0, dtype=torch.long, device=matrix.device)
    if not 1e-50 < size < 1e50:  # Squares and their products must stay in range.
        matrix = matrix / size
    target = aim = tol * _norm_from_below(matrix) if tol else 0.0
    while True:
        rows, _, coordinates, energy = pivoted_rows(matrix, rank, aim, precision)
        stopped_by_aim = float(energy.sum()) <= aim**2
        basis, rows, energy = bound_general(matrix, rows, bound, coordinates, energy)
        if not tol or not stopped_by_aim or len(rows) == rank or math.sqrt(energy.sum()) <= target:
            return basis, rows
        aim *= 0.7  # The swaps raised the error past the target.


def _lu_skeleton(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The pivot rows of a tall matrix's LU factorization, and the basis that they give."""
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    rank = matrix.shape[1]
    moved: dict[int, int] = {}
    for place, pivot in enumerate((pivots - 1).tolist()):
        moved[place], moved[pivot] = moved.get(pivot, pivot), moved.get(place, place)
    places, sources = torch.tensor(sorted(moved.items()), device=matrix.device).T
    top = factors[:rank].clone()
    basis = torch.linalg.solve_triangular(top, factors, upper=False, left=False, unitriangular=True, out=factors)
    basis[sources] = basis[places]
    return basis, sources[:rank].clone()


def _norm_from_below(matrix: Tensor) -> float:
    vector = Random(0, matrix.device).uniform(matrix.shape[1]) - 0.25
    for _ in range(4):
        vector = matrix.T @ (matrix @ vector)
        vector = vector / vector.norm().clamp_min(1e-300)
    return float((matrix @ vector).norm())
