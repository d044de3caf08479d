import math

import pytest
import torch

import torchddgp as dd
from tests.support import close


def with_spectrum(rows, columns, values):
    u, v = (torch.linalg.qr(torch.randn(size, len(values), dtype=torch.float64)).Q for size in (rows, columns))
    return u * values @ v.T


def kahan(size=96, angle=1.2):
    upper = torch.eye(size, dtype=torch.float64) - math.cos(angle) * torch.ones(size, size).double().triu(1)
    steps = torch.arange(size, dtype=torch.float64)
    return (math.sin(angle) ** steps[:, None] * upper * (1 - 1e-7 * steps)).T


MATRICES = {
    "tall": lambda: with_spectrum(3000, 40, 0.6 ** torch.arange(40.0).double()),
    "wide": lambda: with_spectrum(50, 400, 0.8 ** torch.arange(50.0).double()),
    "flat": lambda: torch.randn(2000, 40).double(),
    "scaled_rows": lambda: torch.randn(2000, 40).double() * torch.logspace(-8, 8, 2000).double()[:, None],
    "repeats": lambda: torch.randn(45, 40).double().repeat(60, 1),
    "kahan": kahan,
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("bound", [1.01, 2.0])
@pytest.mark.parametrize("rank", [1, 17, -1, 0])
def test_the_decomposition_is_strong(name, bound, rank, device):
    matrix = MATRICES[name]().to(device)
    rank = rank if rank > 0 else min(matrix.shape) + rank
    basis, rows = dd.interpolative_decomposition(matrix, rank=rank, bound=bound)
    values, kept = torch.linalg.svdvals(matrix), len(rows)
    assert kept == rank or values[kept] < 1e-13 * values[0]
    assert torch.equal(basis[rows], torch.eye(kept).to(basis))
    assert basis.abs().max() <= bound
    residual, factor = matrix - basis @ matrix[rows], math.sqrt(1 + bound**2 * kept * (len(matrix) - kept))
    assert torch.linalg.matrix_norm(residual, 2) <= factor * values[kept:][:1].sum() + 1e-12 * values[0]
    assert (torch.linalg.svdvals(matrix[rows]) * factor * (1 + 1e-6) >= values[:kept] - 1e-14 * values[0]).all()
    if kept < min(matrix.shape):
        duals = torch.linalg.pinv(matrix[rows], rtol=0).norm(dim=0)
        assert torch.hypot(basis, residual.norm(dim=1, keepdim=True) * duals).max() <= bound * (1 + 1e-3)


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-11])
def test_a_tolerance_is_met_near_the_least_rank(tol):
    values = 0.5 ** torch.arange(60.0).double()
    matrix = with_spectrum(2500, 80, values)
    basis, rows = dd.interpolative_decomposition(matrix, tol=tol)
    assert torch.linalg.matrix_norm(matrix - basis @ matrix[rows], 2) <= tol
    assert len(rows) <= (values > tol).sum() + 5


@pytest.mark.parametrize("rank", [None, 12, 30, 99])
@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_it_stops_at_the_numerical_rank(rank, scale, dtype):
    matrix = (scale * with_spectrum(900, 30, torch.ones(7).double())).to(dtype)
    basis, rows = dd.interpolative_decomposition(matrix, rank=rank)
    assert len(rows) == 7 and basis.dtype == dtype
    close(basis @ matrix[rows], matrix, 100 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(("matrix", "rank"), [(torch.zeros(5, 3), 0), (torch.ones(1, 4), 1), (torch.ones(4, 1), 1)])
def test_degenerate_shapes(matrix, rank):
    basis, rows = dd.interpolative_decomposition(matrix, rank=3)
    assert basis.shape == (len(matrix), rank)
    assert torch.equal(basis @ matrix[rows], matrix)


@pytest.mark.parametrize("options", [{"rank": 0}, {"rank": 2.5}, {"tol": -1}, {"tol": math.nan}, {"bound": 0.5}])
def test_bad_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        dd.interpolative_decomposition(torch.eye(3), **options)
