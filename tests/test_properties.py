"""Seeded property tests, in both precisions."""

from unittest import mock

import torch
from hypothesis import given
from hypothesis import strategies as st

import torchddgp as dd
from tests.support import all_close, close, gaussian, likelihood, matern, model

dtypes = st.sampled_from([torch.float32, torch.float64])
selectors = st.sampled_from(["auto", "fps", "anchor_net", "uniform", "mixed", "d2"])
neighbor_counts = st.sampled_from([0, 1, 5, 1000])


@st.composite
def clouds(draw, most_columns=7):
    """Points that may be clustered, sorted or repeated, on a grid fine enough for exact shifts."""
    torch.manual_seed(draw(st.integers(0, 10**6)))
    rows, columns = draw(st.integers(1, 150)), draw(st.integers(1, most_columns))
    x = torch.rand(rows, columns) * draw(st.sampled_from([1.0, 0.02])) + torch.randint(
        draw(st.integers(1, 3)), (rows, 1)
    )
    x = x[torch.randint(rows, (rows,))] if draw(st.booleans()) else x
    x = x[x[:, 0].argsort()] if draw(st.booleans()) else x
    return ((x * 4096).round() / 4096).to(draw(dtypes))


@given(clouds(40), st.integers(1, 45), st.floats(1, 3), st.floats(0.01, 1))
def test_the_decomposition_keeps_its_bound_and_error(x, rank, bound, decay):
    matrix = x * decay ** torch.arange(x.shape[1]).to(x)
    basis, rows = dd.interpolative_decomposition(matrix, rank=rank, bound=bound)
    values = torch.linalg.svdvals(matrix.double())
    error = torch.linalg.matrix_norm(matrix.double() - basis.double() @ matrix[rows].double(), 2)
    allowed = (1 + bound**2 * len(rows) * (len(x) - len(rows))) ** 0.5 * values[rank:][:1].sum()
    assert (basis.abs() <= bound * (1 + 1e-6)).all()
    assert error <= allowed * (1 + 1e-6) + 500 * torch.finfo(x.dtype).eps * values[0]


@given(clouds(), st.integers(1, 160), selectors)
def test_picks_are_distinct_and_free_of_shifts_and_units(x, count, selector):
    picks = dd.select(x, count, selector=selector)
    assert len(picks.unique()) == len(picks) == min(count, len(x))
    assert torch.equal(picks, dd.select((x + 512) * 2.0**-20, count, selector=selector))


@given(clouds(), st.integers(1, 20), st.sampled_from(["one_sided", "two_sided", "symmetric", "svd"]))
def test_operators_equal_their_dense_twins(x, rank, method):
    factors = dd.compress(gaussian, x, rank=rank, method=method)
    full, vectors, tol = (
        factors.left.double() @ factors.right.double(),
        torch.rand(len(x), 2).to(x),
        1e4 * torch.finfo(x.dtype).eps,
    )
    close(factors.operator @ vectors, full @ vectors.double(), tol)
    close(factors.operator.mT[::2].to_dense(), full.T[::2], tol)
    if method == "symmetric":
        close(factors.operator.add_jitter(1.0).logdet(), (full + torch.eye(len(x))).logdet(), tol)


@given(clouds(), neighbor_counts, st.sampled_from([0.5, 1.5, 2.5]), st.floats(-3, 3), st.floats(-14, 1))
def test_variances_lie_between_zero_and_the_prior(x, neighbors, nu, log_lengthscale, log_noise):
    kernel = matern(nu, x.shape[1], 10**log_lengthscale)
    gp = model(x, x.sum(1).sin(), kernel, likelihood=likelihood(10**log_noise), neighbors=neighbors)
    posterior = gp(torch.cat([x[:20], x[:20] + 1e-3, 3 * torch.randn_like(x[:20])]))
    assert gp.loss().isfinite() and posterior.mean.isfinite().all() and posterior.sample().isfinite().all()
    assert (posterior.variance >= 0).all() and (posterior.variance <= kernel.outputscale * (1 + 1e-6)).all()


@given(clouds(), neighbor_counts, st.integers(6, 12))
def test_the_gp_is_free_of_shifts_units_and_chunk_size(x, neighbors, log_chunk):
    y, tol = x.sum(1).sin(), 1e-6 if x.dtype == torch.float64 else 1e-4
    mean, variance = dd.SparseGP(x, y, rank=10, neighbors=neighbors).predict(x[:20])
    with mock.patch("torchddgp._runtime.CPU_CHUNK", 2**log_chunk):
        moved = dd.SparseGP((x + 512) * 1024, y * 2.0**-20, rank=10, neighbors=neighbors).predict((x[:20] + 512) * 1024)
    if y.max() > y.min():  # A constant y has no scale of its own.
        all_close([moved[0] * 2.0**20, moved[1] * 2.0**40], [mean, variance], tol)
