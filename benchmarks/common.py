"""Options, data, timing and peers that the benchmarks share."""

import argparse
import math
import multiprocessing
import resource
import time
from pathlib import Path

import gpytorch
import numpy as np
import torch


def parser(description, parts):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    options.add_argument("--data", type=Path, help="the folder of .npz files; see docs/benchmarks.md")
    options.add_argument("--device", default="cpu")
    options.add_argument("--out", type=Path, default=Path("build"), help="the folder for plots and scratch files")
    return options


def parse(options, parts):
    arguments = options.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        options.error(f"unknown parts {sorted(unknown)}")
    arguments.parts = arguments.parts or list(parts)
    arguments.out.mkdir(parents=True, exist_ok=True)
    return arguments


def run_parts(description, parts):
    arguments = parse(parser(description, parts), parts)
    for name in arguments.parts:
        print(f"\n## {name}", flush=True)
        try:
            parts[name](arguments)
        except NoData as error:
            print(f"Skipped: {error}")


class NoData(Exception):
    pass


def load(arguments, name):
    if arguments.data is None:
        raise NoData(f"needs {name}.npz in the --data folder")
    return {key: torch.tensor(value) for key, value in np.load(arguments.data / f"{name}.npz").items()}


def standardize(values, reference):
    spread = reference.std(0)
    return (values - reference.mean(0)) / spread.masked_fill(spread == 0, 1)


def cloud(arguments, name):
    """A set's inputs, standardized and shuffled, in float64."""
    x = load(arguments, name)["x"].double()
    return standardize(x, x)[torch.randperm(len(x), generator=torch.Generator().manual_seed(0))].to(arguments.device)


def regression_set(arguments, name):
    """Standardized x, y, x_test, y_test."""
    file = load(arguments, name)
    train, test = ([file[key][mask] for key in "xy"] for mask in (~file["test_mask"], file["test_mask"]))
    return [standardize(part, like).to(arguments.device) for part, like in zip(train + test, train * 2, strict=True)]


def scores(mean, variance, y):
    """RMSE, negative log density and the coverage of 95% intervals."""
    squares, variance = (mean.detach().double() - y).square(), variance.detach().double()
    density = ((2 * math.pi * variance).log() + squares / variance).mean() / 2
    return squares.mean().sqrt().item(), density.item(), (squares <= 1.96**2 * variance).double().mean().item()


def crps(mean, variance, y):
    """The continuous ranked probability score of normal forecasts."""
    deviation = variance.detach().double().sqrt()
    z = (y - mean.detach().double()) / deviation
    density = (-z.square() / 2).exp() / (2 * math.pi) ** 0.5
    return (deviation * (z * torch.erf(z / 2**0.5) + 2 * density - math.pi**-0.5)).mean().item()


def timed(work, runs=1):
    """The shortest time of `runs`, and the last result."""
    best = math.inf
    for _ in range(runs):
        start = time.perf_counter()
        result = work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        best = min(best, time.perf_counter() - start)
    return best, result


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _answer(pipe, function, arguments):
    pipe.send("started")
    pipe.send(function(*arguments))


def in_new_process(function, *arguments, limit=None):
    """The result, or None if the process dies or passes `limit` seconds. Peak memory is then the function's own."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchddgp"])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(sender, function, arguments))
    process.start()
    sender.close()
    try:
        receiver.recv()
        result = receiver.recv() if receiver.poll(limit) else None
        process.join(0 if result is None else 10)
        return result
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def row(*cells):
    print(
        "|",
        " | ".join(f"{cell:.3g}" if isinstance(cell, float) else "" if cell is None else str(cell) for cell in cells),
        "|",
        flush=True,
    )


def matern(columns):
    base = gpytorch.kernels.MaternKernel(1.5, ard_num_dims=columns)
    base.lengthscale = columns**0.5
    return gpytorch.kernels.ScaleKernel(base)


class PlainGP(gpytorch.models.ExactGP):
    """`make_kernel` takes the likelihood."""

    def __init__(self, x, y, make_kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel = gpytorch.means.ConstantMean(), make_kernel(self.likelihood)
        self.to(x.device)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    def loss(self):
        objective = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        return -objective(self(*self.train_inputs), self.train_targets)


def sgpr(x, y):
    inducing = x[torch.randperm(len(x), generator=torch.Generator().manual_seed(0))[:512]]
    return PlainGP(x, y, lambda noise: gpytorch.kernels.InducingPointKernel(matern(x.shape[1]), inducing, noise))


def adam(model, loss, steps, limit=math.inf, rate=0.1):
    optimizer, start = torch.optim.Adam(model.parameters(), rate), time.perf_counter()
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        if time.perf_counter() - start > limit:
            break
    return model


@torch.no_grad()
def predict(model, x):
    model.eval()
    parts = [model.likelihood(model(batch)) for batch in x.split(8192)]
    return torch.cat([part.mean for part in parts]), torch.cat([part.variance for part in parts])
