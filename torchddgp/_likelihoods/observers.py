"""What a likelihood makes of a normal belief about the latent function. Means are n x t, and variances n x 1."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import BernoulliLikelihood
from torch import Tensor, nn
from torch.special import log_ndtr, ndtr

from .._kernels.snapshot import Snapshot
from .._runtime import Random
from .named import Bernoulli, Categorical

NODES = 20  # Of Gauss-Hermite quadrature.
CLASS_NODES = 12  # For a site among classes, which needs less than a small probability does.
ZOOMS = 12  # Times that the nodes may move onto a likelihood that is narrower than they are, or beyond them.
MOST_NARROWING = 25.0  # Of their variance, in one move.
SETTLED = 0.3  # A move this small, in their own deviations, is the last.
GRID = (4.8, 81)  # Reach in deviations, and points: even spacing, since a narrow likelihood makes steps.
BISECTIONS = 26
QUANTILE_DRAWS = 50  # For each point of the grid, if a likelihood has no distribution function.
CLASS_START = 1.5  # The first guess at a class's latent value.


class Tilted(NamedTuple):
    """The belief times the likelihood."""

    log_density: Tensor  # n, of y under the belief
    slope: Tensor  # n x t, of that by the belief's mean
    precision: Tensor  # n x 1, that the likelihood adds


def _normal_nodes(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return like.new_tensor(nodes), like.new_tensor(weights / weights.sum())


def _mills(z: Tensor) -> Tensor:
    """The normal density over the distribution function."""
    return (2 / math.pi) ** 0.5 / torch.special.erfcx(-z / 2**0.5)


class Observer:
    """Any one-dimensional GPyTorch likelihood, by quadrature. It runs a float64 twin."""

    width = 1  # Latent functions.
    has_classes = False

    def __init__(self, likelihood: Any) -> None:
        self.likelihood = likelihood

    def require_possible(self, y: Tensor) -> None:
        likelihood = self.likelihood
        if hasattr(likelihood, "possible"):
            possible, kind = likelihood.possible(y), likelihood.produces
        else:
            support = self._given(torch.zeros_like(y)).support
            possible, kind = support.check(y), f"values in {support}"
        if not possible.all():
            row = int((~possible).nonzero()[0, 0])
            raise ValueError(
                f"y is {y[row].item():g} in row {row}, but {type(likelihood).__name__} produces only {kind}"
            )

    def start(self, y: Tensor) -> Tensor:
        """n x t latent values that would give about `y`."""
        if hasattr(self.likelihood, "start"):
            return self.likelihood.start(y)
        grid = torch.linspace(-28, 28, 2**14 + 1, dtype=y.dtype, device=y.device).sinh()
        means = self._moments_given(grid)[0].nan_to_num(0)
        if torch.equal(means, grid):
            return y
        sign = 1 if means[-1] >= means[0] else -1
        inside = 0.95 * y + 0.05 * y.mean()  # A value at the edge of the support would be infinitely far out.
        margin = (0.02 * (means[-1] - means[0]).abs()).clamp_max(0.02)
        inside = inside.clamp(means.min() + margin, means.max() - margin)
        return grid[torch.searchsorted((sign * means).cummax(0).values, sign * inside).clamp_max(len(grid) - 1)]

    def tilted(self, y: Tensor, mean: Tensor, variance: Tensor, guess: tuple[Tensor, Tensor] | None = None) -> Tilted:
        """`guess` is a mean and a variance near the result's, where the nodes begin."""
        nodes, weights = _normal_nodes(NODES, mean)
        centre, spread = (part.detach().clone() for part in guess or (mean, variance))

        def weigh(rows: Tensor | slice) -> tuple[Tensor, Tensor, Tensor]:
            latent = centre[rows] + spread[rows].sqrt() * nodes
            belief = nodes.square() - (latent - mean[rows]).square() / variance[rows] + (spread / variance)[rows].log()
            logs = weights.log() + belief / 2 + self._given(latent).log_prob(y[rows]).nan_to_num(-1e300, 1e300, -1e300)
            shares = logs.softmax(1)
            moved = (shares * latent).sum(1, keepdim=True)
            return logs.logsumexp(1), moved, (shares * (latent - moved).square()).sum(1, keepdim=True)

        rows = torch.arange(len(y), device=y.device)
        with torch.no_grad():
            density, moved, width = found = weigh(slice(None))
            for _ in range(ZOOMS):
                step = (moved - centre).abs() / spread.sqrt()
                rows = ((step > SETTLED) | ((width / spread).log().abs() > 2 * SETTLED))[:, 0].nonzero()[:, 0]
                if not len(rows):
                    break
                # At the last node the likelihood lies beyond, and the nodes widen to find it.
                least = torch.where(step > nodes[-2], 4 * spread, spread / MOST_NARROWING)
                centre[rows], spread[rows] = moved[rows], torch.maximum(width, least)[rows]
                for whole, part in zip(found, weigh(rows), strict=True):
                    whole[rows] = part
        if torch.is_grad_enabled():
            density = weigh(slice(None))[0]
        return Tilted(
            density, (moved - mean) / variance, 1 / torch.maximum(width, spread / MOST_NARROWING) - 1 / variance
        )

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of y, the variance of its mean given the latent function, and the variance that y adds."""
        nodes, weights = _normal_nodes(2 * NODES, mean)
        means, variances = self._moments_given(mean + variance.sqrt() * nodes)
        overall = means @ weights[:, None]
        return overall, (means - overall).square() @ weights[:, None], variances @ weights[:, None]

    def draw(self, latent: Tensor, random: Random) -> Tensor:
        """From ... x t to ... x 1."""
        with random.globally():
            return self._given(latent).sample().to(latent.dtype)

    def cdf(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """For n x k values."""
        nodes = torch.linspace(-GRID[0], GRID[0], GRID[1], dtype=mean.dtype, device=mean.device)
        latent, y = (mean + variance.sqrt() * nodes)[:, None], y[..., None]
        if hasattr(self.likelihood, "cdf"):
            whole = self.is_whole(mean)
            below = self.likelihood.cdf(y.clamp_min(0), latent) * (y >= 0) if whole else self.likelihood.cdf(y, latent)
        else:
            with Random(0, mean.device).globally():
                draws = self._given(latent).sample(torch.Size([QUANTILE_DRAWS]))
            below = (draws <= y).double().mean(0)
        return below @ (-nodes.square() / 2).softmax(0)

    def quantiles(self, levels: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """n x k, by bisection on a scale that is logarithmic far from the latent median's y."""
        middle, unit = self._moments_given(mean)
        overall, *parts = self.moments(mean, variance)
        reach = (sum(parts) / torch.minimum(levels, 1 - levels)).nan_to_num(1e100, 1e100).sqrt()
        unit = unit.nan_to_num(1, 1).sqrt().clamp_min(1e-100)
        low, high = (((overall + side * reach - middle) / unit).asinh() + side for side in (-1, 1))
        for _ in range(BISECTIONS):
            between = (low + high) / 2
            above = self.cdf(middle + unit * between.sinh(), mean, variance) >= levels
            low, high = low.where(above, between), between.where(above, high)
        found = middle + unit * high.sinh()
        return found.floor().clamp_min(0) if self.is_whole(mean) else found

    def is_whole(self, like: Tensor) -> bool:
        return self._given(like[:1]).support.is_discrete

    def _given(self, latent: Tensor) -> Any:
        return self.likelihood.forward(latent)

    def _moments_given(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        given = self._given(latent)
        if not isinstance(given, torch.distributions.Categorical):
            return given.mean, given.variance
        values = torch.arange(given.probs.shape[-1], dtype=latent.dtype, device=latent.device)
        mean = given.probs @ values
        return mean.view_as(latent), (given.probs @ values.square() - mean.square()).view_as(latent)


class BinaryObserver(Observer):
    """The probit model has closed forms."""

    has_classes = True

    def start(self, y: Tensor) -> Tensor:
        return CLASS_START * (2 * y - 1)

    def tilted(self, y: Tensor, mean: Tensor, variance: Tensor, guess: tuple[Tensor, Tensor] | None = None) -> Tilted:
        signed = (2 * y - 1) / (1 + variance).sqrt()
        ratio = _mills(z := signed * mean)
        return _from_curvature(log_ndtr(z)[:, 0], signed * ratio, ratio * (z + ratio) / (1 + variance), variance)

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        chance = ndtr(mean / (1 + variance).sqrt())
        own = torch.minimum(super().moments(mean, variance)[1], chance * (1 - chance))
        return chance, own, chance * (1 - chance) - own

    def cdf(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return torch.where(y >= 1, 1, ndtr(-mean / (1 + variance).sqrt()) * (y >= 0))


class ClassObserver(Observer):
    """The multinomial probit, by one-dimensional quadrature over the winning class's value.

    All classes of a row share one site precision, the true class's, so that one factorization serves them all. The
    means are matched for every class.
    """

    has_classes = True

    def __init__(self, likelihood: Categorical) -> None:
        super().__init__(likelihood)
        self.width = likelihood.classes

    def start(self, y: Tensor) -> Tensor:
        return 2 * CLASS_START * (self.one_hot(y) - 1 / self.width)

    def one_hot(self, y: Tensor) -> Tensor:
        return (y == torch.arange(self.width, device=y.device)).double()

    def tilted(self, y: Tensor, mean: Tensor, variance: Tensor, guess: tuple[Tensor, Tensor] | None = None) -> Tilted:
        nodes, weights = _normal_nodes(CLASS_NODES, mean)
        own, scale = self.one_hot(y), (1 + variance).sqrt()
        leads = ((mean * own).sum(1, keepdim=True) - mean) / scale
        # A class that is behind wins only by drawing high, so the nodes move up to where it does.
        shift = (-leads.detach().amin(1, keepdim=True) / 2).clamp_min(0)
        values = shift + nodes
        margins, others = values[..., None] + leads[:, None], (1 - own)[:, None]
        logs = weights.log() + (nodes.square() - values.square()) / 2 + (log_ndtr(margins) * others).sum(2)
        shares = logs.softmax(1)
        pushes = (shares[..., None] * _mills(margins) * others).sum(1)
        drawn = (shares * values).sum(1, keepdim=True)
        curvature = (1 - (shares * (values - drawn).square()).sum(1, keepdim=True)) / (1 + variance)
        return _from_curvature(
            logs.logsumexp(1), (own * pushes.sum(1, keepdim=True) - pushes) / scale, curvature, variance
        )

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of the one-hot y. The variance of the probabilities themselves is that of a binary model with this mean."""
        scaled = mean / (1 + variance).sqrt()
        scaled = scaled - scaled.amax(1, keepdim=True)
        tops = torch.linspace(-7, 5, GRID[1] // 2, dtype=mean.dtype, device=mean.device)[:, None] - scaled[:, None]
        below = log_ndtr(tops)
        chance = (below.sum(2, keepdim=True) - below - tops.square() / 2).logsumexp(1).softmax(1)
        latent = torch.special.ndtri(chance.clamp(1e-15, 1 - 1e-15)) * (1 + variance).sqrt()
        binary = BinaryObserver(Bernoulli()).moments(latent.reshape(-1, 1), variance.expand_as(mean).reshape(-1, 1))
        own = torch.minimum(binary[1].view_as(mean), chance * (1 - chance))
        return chance, own, chance * (1 - chance) - own

    def draw(self, latent: Tensor, random: Random) -> Tensor:
        return (latent + random.normal(*latent.shape)).argmax(-1, keepdim=True).to(latent.dtype)

    def quantiles(self, levels: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        raise NotImplementedError("classes have no order, so no quantiles; predict gives their probabilities")


def _from_curvature(log_density: Tensor, slope: Tensor, curvature: Tensor, variance: Tensor) -> Tilted:
    return Tilted(log_density, slope, curvature / (1 - variance * curvature).clamp_min(1e-12))


def observer_of(likelihood: nn.Module, device: torch.device) -> Observer:
    """At the likelihood's present values, with their gradients."""
    kind = {Categorical: ClassObserver, Bernoulli: BinaryObserver, BernoulliLikelihood: BinaryObserver}
    return kind.get(type(likelihood), Observer)(Snapshot.of(likelihood, device).module)
