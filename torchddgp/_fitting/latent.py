"""Fitting with a likelihood that is not Gaussian, through Gaussian models that share the kernel."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gpytorch.likelihoods import Likelihood
from torch import Tensor, nn

from .._approximation.features import FeatureMap
from .._approximation.landmarks import choose_landmarks
from .._data.observations import Observations
from .._errors import quiet_accuracy
from .._model.likelihoods import with_known_noise
from .._model.model import Model
from .._model.sizes import Setup, first_choices
from .._prediction.propagation import Propagation, Sites, first_sites, tilt
from .._progress import LOGGER, Progress
from .._runtime import Random
from .fitter import Fitter, sample_pool
from .optimizer import LBFGS, finite_or_infinite
from .parameters import FreeParameters
from .settings import (
    LANDMARK_CANDIDATES,
    LIKELIHOOD_EVALUATIONS,
    LIKELIHOOD_ROWS,
    QUICK_SIZES,
    SITE_NEIGHBORS,
    SITE_RANK,
    SITE_ROUNDS,
    SITE_ROWS,
    SWEEPS_FOR_EACH_ROUND,
    TOLERANCE,
)


def X(n, d):
    return type(d)(os.environ.get(n, d))


def fit_latent(model: Model, effort: float, progress: Progress, fit_gaussian: Callable[[Model], object]) -> None:
    """The kernel's shape comes from a regression on a first guess at the latent function. Then sweeps alternate with
    steps on the sites' Gaussian likelihood, whose gradient is that of the whole approximation."""
    pool, observer = sample_pool(model, effort), model.observer
    assert observer is not None
    sites = first_sites(observer, pool)
    try:
        with quiet_accuracy():  # Its noise is not the model's.
            fit_gaussian(_stand_in(model, Observations(pool.x, sites.targets, counts=pool.counts), None))
        progress.stage("sizes")
        rows = (
            slice(0, None)
            if len(pool) <= SITE_ROWS
            else Random(model.setup.seed, pool.x.device).subset(len(pool), SITE_ROWS)
        )
        pool, sites = pool[rows], Sites(*(part[rows] for part in sites))
        for _ in range(max(2, round(X("SR", SITE_ROUNDS) * effort**0.5))):
            sites = _sweep(model, pool, sites, progress)
            _step_kernel(model, sites.as_rows(pool).pooled(), effort, progress)
    finally:
        model.fix_neighbor_metric()
    progress.stage("variances")
    choices = first_choices(model.setup.options, model.row_count, effort)
    if not isinstance(model.landmarks, nn.Parameter):
        model.choose_landmarks(choices.rank)
    model.sizes = choices
    model.sites()
    progress.stage("posterior")


def _stand_in(model: Model, rows: Observations, likelihood: Likelihood | None) -> Model:
    setup = Setup(replace(model.setup.options, rank=min(model.sizes.rank, SITE_RANK)), "auto", model.setup.seed)
    other = Model(rows, likelihood, range(rows.y.shape[1]), setup, model.processes)  # type: ignore[arg-type]
    other.install(model.kernel, model.mean, model.feature_extractor)
    return other


def _sweep(model: Model, rows: Observations, sites: Sites, progress: Progress) -> Sites:
    """A few sweeps of a small approximation, and then the likelihood's parameters that best predict left-out rows."""
    state, observer, plan = model.hyperparameters(), model.observer, model.arrangement()
    assert observer is not None
    rank = min(model.sizes.rank, X("RK", SITE_RANK)) if plan.neighbors else model.sizes.rank
    landmarks = choose_landmarks(
        state.covariance, rows.x[:: max(1, len(rows) // LANDMARK_CANDIDATES)], rank, "d2", model.setup.seed
    )
    if 0 < plan.prediction_neighbors < len(rows):
        plan = replace(
            plan,
            neighbors=min(plan.neighbors, QUICK_SIZES.neighbors),
            prediction_neighbors=min(plan.prediction_neighbors, SITE_NEIGHBORS),
        )
    propagation = Propagation(state, FeatureMap.of(state.covariance, landmarks), rows, plan)
    sites = propagation.run(observer, sites, X("SW", SWEEPS_FOR_EACH_ROUND), progress)[0]
    own = set(model.likelihood.parameters())
    free = FreeParameters(model, [part for part in model.parameters() if part not in own], rows[:0])
    if not free.parameters:
        return sites
    some = slice(None, None, max(1, len(rows) // LIKELIHOOD_ROWS))
    cavity, rows, near = (
        [part[some] for part in propagation.cavities(sites)],
        rows[some],
        Sites(*(part[some] for part in sites)),
    )

    def loss() -> Tensor:
        now: Any = model.observer
        densities = tilt(now, rows, *cavity, near).log_density
        mean = densities.mean() if rows.counts is None else densities @ rows.counts.double() / rows.counts.sum()
        priors = (prior.log_prob(closure(part)).sum() for _, part, prior, closure, _ in model.likelihood.named_priors())
        return -mean - sum(priors) / model.row_count

    optimizer = LBFGS(free.read())
    try:
        optimizer.minimize(
            lambda point: finite_or_infinite(free.differentiate(loss, point)), LIKELIHOOD_EVALUATIONS, TOLERANCE
        )
    finally:
        free.write(optimizer.point)
    return propagation.run(model.observer, sites, 1, progress)[0]  # type: ignore[arg-type]


def _step_kernel(model: Model, rows: Observations, effort: float, progress: Progress) -> None:
    assert rows.known_noise is not None
    other = _stand_in(model, rows, with_known_noise(rows.known_noise))
    Fitter(other, rows, first_choices(other.setup.options, len(rows), effort), effort, progress).step()
    LOGGER.debug("k %.2f l %.2f", model.kernel.outputscale, model.kernel.base_kernel.raw_lengthscale.mean())
