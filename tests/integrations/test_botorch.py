import gpytorch
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskVariationalGP, transforms
from botorch.optim import optimize_acqf

import torchddgp as dd
from tests.support import all_close, close, data, matern, model, points, python
from torchddgp.integrations.botorch import GeometricAllocator, SparseGPModel


@pytest.mark.parametrize(("neighbors", "batch"), [(None, 1), (0, 2), (20, 2)])
def test_optimization_finds_the_peak(neighbors, batch):
    x = points(300)
    y = -(x - 0.3).square().sum(1, keepdim=True) + 0.01 * torch.randn(300, 1)
    gp = SparseGPModel(x, y, neighbors=neighbors, rank=30)
    assert not fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp)).training
    bounds = torch.tensor([[0.0, 0], [1, 1]]).double()
    acquisition = qLogExpectedImprovement(gp, best_f=-0.01)
    best, _ = optimize_acqf(
        acquisition, bounds, batch, 2, 16, options={"maxiter": 15}, retry_on_optimization_warning=False
    )
    assert (best - 0.3).norm(dim=1).min() < 0.1


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_posterior_and_conditioning_are_the_sparse_gps(outputs):
    x, y, x_new = points(100), points(100, outputs), points(6).view(3, 2, 2)
    first = SparseGPModel(
        x[:90], y[:90], torch.full((90, 1), 0.02).double(), kernel=matern(), mean=gpytorch.means.ZeroMean()
    )
    second = first.condition_on_observations(x[90:], y[90:], noise=torch.full((10, 1), 0.02).double())
    for gp, rows in ((first, 90), (second, 100)):
        twin = model(x[:rows], y[:rows], mean=gpytorch.means.ZeroMean())
        for noise in (False, True):
            posterior = gp.posterior(x_new, observation_noise=noise)
            expected = [part.view(3, 2, outputs) for part in twin.predict(x_new, noise=noise)]
            all_close([posterior.mean, posterior.variance], expected, 1e-6)
            assert posterior.rsample(torch.Size([4])).shape == (4, 3, 2, outputs)
    with pytest.raises(NotImplementedError, match="batch of fantasies"):
        first.condition_on_observations(x_new, torch.zeros(3, 2, outputs))


def test_the_allocator_serves_a_variational_model():
    x, y = data()
    allocator = GeometricAllocator("fps")
    gp = SingleTaskVariationalGP(
        x,
        (y[:, None] - y.mean()) / y.std(),
        inducing_points=25,
        learn_inducing_points=False,
        inducing_point_allocator=allocator,
    )
    close(torch.cdist(gp.model.variational_strategy.inducing_points, x).amin(1) + 1, torch.ones(25), 1e-6)
    assert allocator.allocate_inducing_points(x, matern(), 7, torch.Size([3])).shape == (3, 7, 2)


def test_importing_botorch_is_optional_and_makes_nothing_dense():
    script = """
import sys, torchddgp as dd
assert not {"botorch", "sklearn"} & set(sys.modules)
import botorch
from tests.integrations.gpytorch.test_compressed_kernel import Largest, build, data, loss
with Largest() as largest:
    loss(build(*data(5000))).backward()
    dd.SparseGP(*data(5000), rank=15, neighbors=0).loss().backward()
print(largest.entries)
"""
    assert int(python("-c", script)) < 100 * 5000


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("outcome", [lambda: transforms.Standardize(1), transforms.Log])
@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_predict_compressed_applies_a_models_transforms(outcome, training):
    (x, y), x_new = data(100), 50 * points(20)
    gp = SingleTaskGP(50 * x, 9 + y[:, None], input_transform=transforms.Normalize(2), outcome_transform=outcome())
    result = dd.predict_compressed(gp.train(training), x_new, tol=1e-9)
    assert gp.training == training
    all_close(result, [gp.posterior(x_new).mean[:, 0], gp.posterior(x_new).variance[:, 0]], 1e-5)
