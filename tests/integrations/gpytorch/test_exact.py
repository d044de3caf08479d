import pytest

import torchddgp as dd
from tests.support import KERNELS, Largest, UserGP, all_close, data, dense_posterior, likelihood, matern, points, rbf


@pytest.mark.parametrize("name", ["rbf", "active_dims", "sum"])
@pytest.mark.parametrize("count", [40, 900])
def test_it_converges_to_the_exact_prediction(name, count, device):
    (x, y), x_new = data(200, device=device), 1.2 * points(count, device=device)
    gp = UserGP(x, y, likelihood(), KERNELS[name]()).to(device)
    mean, covariance = dense_posterior(gp.kernel, x, y, gp.likelihood.noise, x_new)
    all_close(dd.predict_compressed(gp, x_new, tol=1e-9), [mean, covariance.diagonal()], 1e-5)
    assert gp.training


def test_the_test_by_train_matrix_is_never_formed():
    gp = UserGP(*data(500), likelihood(), rbf(0.5))
    with Largest() as largest:
        _, variance = dd.predict_compressed(gp, points(20_000), rank=50)
    assert largest.entries < 500 * 20_000 / 4 and variance.min() > 0


def test_too_low_a_rank_warns():
    with pytest.warns(dd.AccuracyWarning, match="raise rank"):
        dd.predict_compressed(UserGP(*data(), likelihood(), matern()), points(500), rank=4)


def test_other_models_are_refused():
    x, y = data(30)
    with pytest.raises(TypeError, match="ExactGP"):
        dd.predict_compressed(dd.SparseGP(x, y), x)
    noise = likelihood()
    with pytest.raises(TypeError, match="already an approximation"):
        dd.predict_compressed(UserGP(x, y, noise, dd.CompressedKernel(matern(), x, noise)), x)


@pytest.mark.parametrize("factorized", [True, False])
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("kernel", [lambda: rbf(0.3), lambda: matern(0.5)])
def test_tol_bounds_the_error(kernel, tol, factorized, monkeypatch):
    (x, y), x_new = data(700), 1.1 * points(2000)
    gp = UserGP(x, 30 * y, likelihood(0.01), kernel())
    mean, covariance = dense_posterior(gp.kernel, x, 30 * y, gp.likelihood.noise, x_new)
    if not factorized:
        monkeypatch.setattr("torchddgp.integrations.gpytorch._exact.FACTORIZED_ROWS", 0)
        monkeypatch.setattr("torchddgp._prediction.exact.FactorizedGP", None)
    found, spread = dd.predict_compressed(gp, x_new, tol=tol), 30 * y.std()
    assert (found[0] - mean).abs().max() < tol * spread
    assert (found[1] - covariance.diagonal()).abs().max() < tol * spread**2
