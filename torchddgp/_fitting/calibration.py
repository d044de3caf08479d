"""Making the default model's variances honest: overall, and then from place to place."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._model.defaults import is_default
from .._model.likelihoods import noise_model
from .._model.local_variance import LocalVariance
from .._model.model import Model
from .._prediction.local_scale import COUNTS, FLOOR, LocalScale
from .._prediction.posterior import Posterior
from .parameters import propose
from .settings import (
    ADDITION_EVIDENCE,
    ANCHOR_NEIGHBORS,
    ANCHORS,
    CALIBRATION_EVIDENCE,
    CALIBRATION_PAIRS,
    COEFFICIENT_RIDGE,
    GAIN_BOUND,
    GAP_MARGIN,
    GAPS_MATTER,
    LEAST_GAIN,
    MOST_SHRINKING,
    NEWTON_STEPS,
    NOISE_BINS,
    NOISE_COLUMNS,
    NOISE_EVIDENCE,
    NOISE_STRETCH,
    SCORED_ROWS,
    SMALL_SQUARE,
)
from .trial import Trial, quick_errors, with_gaps_held_back


def is_all_default(model: Model) -> bool:
    return is_default(model.kernel, "outputscale") and is_default(noise_model(model.likelihood), "noise")


@torch.no_grad()
def calibrate(model: Model, trial: Trial, posterior: Posterior) -> float:
    """Returns the factor by which the kernel and the noise were scaled together, which moves no mean.

    The hyperparameters come from a coarser approximation than the predictions do, and that undoes its bias.
    """
    model.local_variance = None
    noise = model.likelihood.noise_covar
    if not (model.kernel.raw_outputscale.requires_grad and noise.raw_noise.requires_grad):
        return 1.0
    count = None if trial.exact else max(SCORED_ROWS, CALIBRATION_PAIRS // model.sizes.prediction_neighbors**2)
    held = trial.errors(posterior, count).z_squares
    mean = float(held.mean())
    if not mean > 0:
        return 1.0
    factor, doubt = mean, float(held.mean(1).std()) / mean / len(held) ** 0.5
    # Local variances fade in a gap, so where there are gaps the overall size is theirs. Those that we cut cannot stand
    # for every size of gap, so they may only raise it.
    if (gapped := with_gaps_held_back(model, trial.kept)) is not None:
        in_gaps = quick_errors(model, gapped)
        if in_gaps.variance.mean() > GAPS_MATTER * (trial.state.noise * trial.state.scales.square()).mean():
            factor, doubt = GAP_MARGIN * max(1.0, float(in_gaps.z_squares.mean())), 0.0
    factor = max(factor, MOST_SHRINKING)
    if abs(math.log(factor)) < CALIBRATION_EVIDENCE * doubt or not scale_variances(model, factor):
        factor = 1.0
    model.local_variance = _local_variance(model, trial, posterior, held / factor)
    return factor


def _local_variance(model: Model, trial: Trial, posterior: Posterior, held: Tensor) -> LocalVariance | None:
    """If it pays for the squared z-scores of the first `held` back rows."""
    squares = trial.left_out_errors(trial.with_count(posterior, ANCHOR_NEIGHBORS), ANCHORS).z_squares
    squares = squares / squares.mean(0).clamp_min(1e-300)
    x, held_x = trial.kept.x[: len(squares)], trial.held.x[: len(held)]
    stretch = held.new_zeros(x.shape[1])
    scale = LocalScale(trial.state.covariance, x, squares, stretch, held.new_zeros(0))
    coefficients, logs = _coefficients(scale.terms(held_x), held)
    if len(columns := _noisy_columns(held_x, held / logs.exp())):
        radius = scale.radius(COUNTS[-1], SCORED_ROWS).median()
        wider = stretch.index_copy(0, columns, NOISE_STRETCH * radius / model.input_moments.spread[columns])
        found = _coefficients(replace(scale, stretch=wider).terms(held_x), held)
        if (_log_density(held, found[1]) - _log_density(held, logs)).mean() > LEAST_GAIN:
            stretch, coefficients = wider, found[0]
    stretch, coefficients = (model.processes.from_first(part) for part in (stretch, coefficients))
    if not coefficients.any():
        return None
    squares = torch.cat([squares, held / held.mean(0).clamp_min(1e-300)])
    return LocalVariance(torch.cat([x, held_x]), squares.float(), stretch, coefficients)


def _noisy_columns(x: Tensor, squares: Tensor) -> Tensor:
    """The few columns along which the squared z-scores (q x t) clearly change, by an analysis of variance."""
    count = len(x) - len(x) % NOISE_BINS
    sizes = (squares[:count] + SMALL_SQUARE).log().mean(1)
    means = sizes[x[:count].argsort(dim=0, stable=True)].unflatten(0, (NOISE_BINS, -1)).mean(1)
    evidence, columns = (count * means.var(0, correction=0) / sizes.var()).topk(min(NOISE_COLUMNS, x.shape[1]))
    return columns[evidence > NOISE_EVIDENCE]


def scale_variances(model: Model, factor: float) -> bool:
    """Of the default kernel and noise together, unless one is frozen or the noise would pass its floor."""
    noise = model.likelihood.noise_covar
    if not (is_all_default(model) and model.kernel.raw_outputscale.requires_grad and noise.raw_noise.requires_grad):
        return False
    if not noise.raw_noise_constraint.offset < factor * noise.noise < math.inf:
        return False
    propose(model.kernel, "outputscale", factor * model.kernel.outputscale)
    propose(noise, "noise", factor * noise.noise)
    return True


def _coefficients(terms: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """For each output, those under which the held-back rows' `squares` (q x t) are likeliest, or zeros if that does not
    pay; and the rows' log factors. The problem is a gamma regression on the `terms` (q x t x k), which is convex."""
    terms, squares = terms.transpose(0, 1), squares.T[..., None] + FLOOR
    ridge = COEFFICIENT_RIDGE * torch.eye(terms.shape[2], dtype=terms.dtype, device=terms.device)
    coefficients = terms.new_zeros(len(terms), terms.shape[2], 1)
    for _ in range(NEWTON_STEPS):
        ratio = squares / (terms @ coefficients).exp()
        curvature = terms.mT @ ((ratio + 1) / 2 * terms) + ridge
        step = torch.linalg.solve_ex(curvature, terms.mT @ (ratio - 1) - ridge @ coefficients).result
        coefficients += step / (terms @ step).abs().amax(1, keepdim=True).clamp_min(1)
    logs = terms @ coefficients
    gains = (_log_density(squares, logs) + squares / 2)[..., 0]
    # One wild row can make a real gain look doubtful, so the evidence is read from gains within bounds.
    doubt = gains.clamp(-GAIN_BOUND, GAIN_BOUND).std(1) / gains.shape[1] ** 0.5
    useful = gains.mean(1) > (ADDITION_EVIDENCE * doubt).clamp_min(LEAST_GAIN) + terms.shape[2] / gains.shape[1]
    return coefficients[..., 0] * useful[:, None], logs[..., 0].T * useful


def _log_density(squares: Tensor, logs: Tensor) -> Tensor:
    """Up to a constant, of z-scores whose variances have the factors `exp(logs)`."""
    return -(logs + squares / logs.exp()) / 2
