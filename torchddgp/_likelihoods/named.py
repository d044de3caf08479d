"""The likelihoods that have names. Each is a GPyTorch likelihood, with what else we know about it."""

from typing import Any

import gpytorch
import scipy.special
import torch
from gpytorch.likelihoods import _OneDimensionalLikelihood as OneDimensionalLikelihood
from torch import Tensor, distributions, nn

from .._data.moments import Moments
from .._data.processes import Processes
from .._inputs import require_choice
from .._pickling import pickled_by_name

LARGEST_LOG = 200.0  # Quadrature reaches far into the tails, where a mean must stay finite.
HALF_COUNT = 0.5  # Added before taking the log of a count, for a start.


def _betainc(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """torch has none."""
    return torch.from_numpy(scipy.special.betainc(*(part.cpu().numpy() for part in (a, b, x)))).to(x.device)


def _positive_mean(latent: Tensor) -> Tensor:
    return latent.clamp(-LARGEST_LOG, LARGEST_LOG).exp()


class Counts(OneDimensionalLikelihood):
    produces = "whole numbers from 0"

    def possible(self, y: Tensor) -> Tensor:
        return (y >= 0) & (y == y.round())

    def start(self, y: Tensor) -> Tensor:
        return (y + HALF_COUNT).log()


class Dispersed(OneDimensionalLikelihood):
    """The more `concentration`, the less y varies about its mean."""

    def __init__(self) -> None:
        super().__init__()
        self.raw_concentration = nn.Parameter(torch.ones((), device="cpu"))

    @property
    def concentration(self) -> Tensor:
        return self.raw_concentration.clamp_max(20).exp()


@pickled_by_name
class Poisson(Counts):
    """The mean is `exp(f)`."""

    def forward(self, latent: Tensor, *args: Any, **kwargs: Any) -> distributions.Poisson:
        return distributions.Poisson(_positive_mean(latent), validate_args=False)

    def cdf(self, y: Tensor, latent: Tensor) -> Tensor:
        return torch.special.gammaincc(y.floor() + 1, _positive_mean(latent))


@pickled_by_name
class NegativeBinomial(Counts, Dispersed):
    """The mean m is `exp(f)`, and the variance `m + m^2 / concentration`."""

    def forward(self, latent: Tensor, *args: Any, **kwargs: Any) -> distributions.NegativeBinomial:
        logits = latent.clamp(-LARGEST_LOG, LARGEST_LOG) - self.concentration.log()
        return distributions.NegativeBinomial(self.concentration, logits=logits, validate_args=False)

    def cdf(self, y: Tensor, latent: Tensor) -> Tensor:
        return _betainc(self.concentration, y.floor() + 1, (self.concentration.log() - latent).sigmoid())


@pickled_by_name
class Gamma(Dispersed):
    """The mean m is `exp(f)`, and the variance `m^2 / concentration`."""

    produces = "positive numbers"

    def forward(self, latent: Tensor, *args: Any, **kwargs: Any) -> distributions.Gamma:
        return distributions.Gamma(self.concentration, self.concentration / _positive_mean(latent), validate_args=False)

    def possible(self, y: Tensor) -> Tensor:
        return y > 0

    def start(self, y: Tensor) -> Tensor:
        return y.log()

    def cdf(self, y: Tensor, latent: Tensor) -> Tensor:
        return torch.special.gammainc(self.concentration, y.clamp_min(0) * self.concentration / _positive_mean(latent))


@pickled_by_name
class StudentT(OneDimensionalLikelihood):
    """f plus `scale` times Student's noise, whose `degrees` stay above 2 so that it has a variance."""

    unit: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("unit", torch.ones((), device="cpu"))
        self.raw_scale = nn.Parameter(-torch.ones((), device="cpu"))
        self.raw_degrees = nn.Parameter(torch.ones((), device="cpu"))

    @property
    def scale(self) -> Tensor:
        return self.unit * (self.raw_scale.exp() + 1e-4)

    @property
    def degrees(self) -> Tensor:
        return 2.1 + self.raw_degrees.clamp_max(6).exp()

    def forward(self, latent: Tensor, *args: Any, **kwargs: Any) -> distributions.StudentT:
        return distributions.StudentT(self.degrees, latent, self.scale, validate_args=False)

    def start(self, y: Tensor) -> Tensor:
        """With the outer tails pulled in."""
        sample = y[:: max(1, len(y) // 2**16)]
        low, high = sample.quantile(sample.new_tensor([0.1, 0.9]))
        return y.clamp(1.5 * low - high / 2, 1.5 * high - low / 2) if high > low else y

    def cdf(self, y: Tensor, latent: Tensor) -> Tensor:
        z = (y - latent) / self.scale
        tail = _betainc(self.degrees / 2, z.new_tensor(0.5), self.degrees / (self.degrees + z.square())) / 2
        return torch.where(z > 0, 1 - tail, tail)


@pickled_by_name
class Bernoulli(OneDimensionalLikelihood):
    """y is 1 if f plus standard normal noise is positive: a probit model."""

    produces = "0 and 1"

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("sharpness", torch.ones((), device="cpu"))  # On the predicted latent means.

    def forward(self, latent: Tensor, *args: Any, **kwargs: Any) -> distributions.Bernoulli:
        return distributions.Bernoulli(torch.special.ndtr(latent), validate_args=False)

    def possible(self, y: Tensor) -> Tensor:
        return (y == 0) | (y == 1)


@pickled_by_name
class Categorical(gpytorch.Module):
    """Each class has a latent function, and y is the largest after standard normal noise: a multinomial probit."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.classes = classes
        self.register_buffer("sharpness", torch.ones((), device="cpu"))  # On the predicted latent means.

    @property
    def produces(self) -> str:
        return f"the class numbers 0 to {self.classes - 1}; GPClassifier takes labels of any kind"

    def possible(self, y: Tensor) -> Tensor:
        return (y >= 0) & (y < self.classes) & (y == y.round())


NAMED_LIKELIHOODS: dict[str, Any] = {
    "bernoulli": Bernoulli,
    "categorical": Categorical,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "student_t": StudentT,
}
MOST_CLASSES = 1000


def named_likelihood(name: str, y: Tensor) -> nn.Module:
    """For targets n x 1."""
    require_choice(name, "likelihood", ["gaussian", *NAMED_LIKELIHOODS])
    arguments = [min(max(2, int(y.max()) + 1), MOST_CLASSES)] if name == "categorical" else []
    likelihood = NAMED_LIKELIHOODS[name](*arguments).to(y.device, torch.float64)
    if isinstance(likelihood, StudentT):
        likelihood.unit = Moments.of(likelihood.start(y.double()), Processes()).spread[0]
    return likelihood


def is_latent(likelihood: object) -> bool:
    """Whether it needs approximate inference."""
    return isinstance(likelihood, OneDimensionalLikelihood | Categorical)
