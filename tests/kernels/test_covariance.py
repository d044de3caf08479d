import pytest
import torch
from gpytorch import kernels

from tests.support import KERNELS, close, dense, distance, gradient, matern, points
from torchddgp._kernels.covariance import Covariance


@pytest.mark.parametrize("name", KERNELS)
def test_entries_and_gradients_equal_gpytorch(name, device):
    kernel = KERNELS[name]().to(device)
    a, b = (points(rows, device=device).requires_grad_() for rows in (24, 9))
    covariance, weights = Covariance(kernel, a.detach()), points(24, 24, device=device).fill_diagonal_(0)
    left, right = covariance.embed(a), covariance.embed(b)
    ours = (covariance.cross(left, right) * weights[:, :9]).sum() + (covariance.gram(left) * weights).sum()
    theirs = (dense(kernel, a, b) * weights[:, :9]).sum() + (dense(kernel, a) * weights).sum()
    close(ours, theirs)
    close(covariance.diagonal(left), kernel(a, diag=True))
    close(gradient(ours, [a, b, *kernel.parameters()]), gradient(theirs, [a, b, *kernel.parameters()]), 1e-6)


def test_a_float32_kernel_runs_in_float64_and_is_not_changed():
    kernel, x = kernels.RQKernel() + kernels.LinearKernel(), points(5)
    assert Covariance(kernel, x).gram(x).dtype == torch.float64
    assert kernel.dtype == torch.float32


def test_the_metric_follows_active_columns_lengthscales_and_periods():
    x = points(30, 3)
    kernel = matern(columns=2, active_dims=[2, 0])
    scaled = x[:, [2, 0]] / kernel.base_kernel.lengthscale.detach()
    for variant, factor in ((kernel, 3**0.5), (kernel * kernels.LinearKernel(), 1)):
        coordinates = Covariance(variant, x).coordinates(x)
        close(distance(coordinates, coordinates), factor * distance(scaled, scaled))
    periodic = kernels.PeriodicKernel().double()
    covariance = Covariance(periodic, x)
    close(covariance.coordinates(x + 3 * periodic.period_length.detach()), covariance.coordinates(x))
