"""Train a network and a GP on its features together, with your own optimizer."""

import torch

import torchddgp as dd


def truth(x):
    return torch.sin(2 * x[:, :5].sum(1) / 5**0.5)


torch.manual_seed(0)
x, x_new = torch.randn(3000, 20), torch.randn(500, 20)
y = truth(x) + 0.1 * torch.randn(3000)

network = torch.nn.Sequential(torch.nn.Linear(20, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
gp = dd.SparseGP(x, y, feature_extractor=network, rank=64, neighbors=0)
optimizer = torch.optim.Adam(gp.parameters(), lr=0.03)
for step in range(200):
    if step % 20 == 0:
        gp.reselect()  # The features have moved.
    optimizer.zero_grad()
    gp.loss().backward()
    optimizer.step()

mean, _ = gp.predict(x_new)
print(f"RMSE {(mean - truth(x_new)).square().mean().sqrt():.3f}")
