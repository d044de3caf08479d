"""Change one line of an existing GPyTorch model."""

import gpytorch
import torch

import torchddgp as dd


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood):
        super().__init__(x, y, likelihood)
        self.mean = gpytorch.means.ConstantMean()
        base = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=2))
        # Before: gpytorch.kernels.InducingPointKernel(base, x[:128], likelihood)
        self.kernel = dd.CompressedKernel(base, x, likelihood, rank=128)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


torch.manual_seed(0)
x, x_new = torch.rand(5000, 2), torch.rand(500, 2)
y = torch.sin(6 * x[:, 0]) * x[:, 1] + 0.1 * torch.randn(5000)

model = Model(x, y, gpytorch.likelihoods.GaussianLikelihood())
objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
for step in range(50):
    if step == 25:
        model.kernel.reselect()  # The lengthscales have moved.
    optimizer.zero_grad()
    (-objective(model(x), y)).backward()
    optimizer.step()

model.eval()
with torch.no_grad():
    error = model(x_new).mean - torch.sin(6 * x_new[:, 0]) * x_new[:, 1]
print(f"RMSE {error.square().mean().sqrt():.3f}")
