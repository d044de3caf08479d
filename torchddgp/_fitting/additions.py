"""What the default model may grow, each kept only if it pays on held-back rows."""

import contextlib
import copy
from collections.abc import Callable, Iterator

import torch
from torch import nn

from .._data.observations import Observations
from .._kernels.covariance import Covariance
from .._kernels.flexible import FlexibleMatern, Smoothness
from .._kernels.fused import unscaled
from .._kernels.geometry import Geometry
from .._kernels.snapshot import twin_of
from .._model.defaults import is_default
from .._model.likelihoods import noise_model
from .._model.model import Model
from .._progress import LOGGER, Progress
from .calibration import scale_variances
from .error_training import LocalErrors, train_geometry, train_smoothness
from .fitter import Fitter
from .parameters import propose
from .settings import LEAST_ROWS_TO_GROW, LEAST_SMOOTHNESS_GAIN, NEAR_FLOOR, NEGLIGIBLE
from .trial import Errors, gains, kept_count, pays, quick_errors, with_gaps_held_back


@contextlib.contextmanager
def on_trial(model: Model) -> Iterator[Callable[[bool], bool]]:
    """The model's parameters and parts return to what they were, unless the block passes `True` to what this yields."""
    base = unscaled(model.kernel)
    parts = {name: getattr(base, name) for name in ("geometry", "smoothness") if type(base) is FlexibleMatern}
    values = [(part, part.detach().clone()) for part in model.parameters() if part is not model.landmarks]
    kept = False

    def keep(verdict: bool) -> bool:
        nonlocal kept
        kept = verdict
        return verdict

    try:
        yield keep
    finally:
        if not kept:
            for name, part in parts.items():
                setattr(base, name, part)
            for parameter, value in values:
                parameter.data.copy_(value)


def can_grow(model: Model) -> bool:
    base = unscaled(model.kernel)
    default = type(base) is FlexibleMatern and is_default(base, "lengthscale") and base.raw_lengthscale.requires_grad
    return default and model.setup.options.neighbors != 0 and model.feature_extractor is None


def try_geometry(model: Model, fitter: Fitter, effort: float, progress: Progress) -> Errors | None:
    """The default kernel's, or one that the user has put in the kernel or before it. The model has been fitted without
    it, and is fitted again with it. Returns the held-back errors of the one that is kept, if there was a trial."""
    rows = fitter.rows
    base, before = unscaled(model.kernel), isinstance(model.feature_extractor, Geometry)
    geometry = model.feature_extractor if before else getattr(base, "geometry", None)
    trainable = geometry.log_slopes.requires_grad if isinstance(geometry, Geometry) else can_grow(model)
    if not trainable or len(rows) < LEAST_ROWS_TO_GROW:
        return None
    if _is_negligible(old := quick_errors(model, rows), model):
        return old
    with on_trial(model) as keep:
        kept = rows[: kept_count(len(rows))]
        if not isinstance(geometry, Geometry):
            geometry = base.geometry = Geometry(kept.x, base.lengthscale[0].double()).to(base.lengthscale)
        twin = copy.deepcopy(geometry).to(rows.x.device, torch.float64)
        plain = Covariance(twin_of(model.kernel, {} if before else {id(geometry): None}), model.reference)
        errors = LocalErrors(model.hyperparameters(), kept, model.setup.seed)
        train_geometry(errors, twin, plain, effort, progress)
        _take(model, geometry, twin, errors)
        fitter.resume()
        fitter.step()
        new = quick_errors(model, rows)
        LOGGER.debug("geometry: gains %s", [round(float(part.mean()), 3) for part in gains(new, old)])
        return new if keep(pays([new], [old])) else old


def try_smoothness(model: Model, rows: Observations, old: Errors | None, effort: float) -> None:
    """In few columns, data have gaps, so it is trained and judged on gaps as well as on scattered rows."""
    if old is None or not can_grow(model) or _is_negligible(old, model):
        return
    base, gapped = unscaled(model.kernel), with_gaps_held_back(model, rows)
    splits = [rows] if gapped is None else [rows, gapped]
    olds = [old, *(quick_errors(model, split) for split in splits[1:])]
    with on_trial(model) as keep:
        if base.smoothness is None:
            base.smoothness = Smoothness(base.nu).to(base.lengthscale)
        twin, state = copy.deepcopy(base.smoothness).double(), model.hyperparameters()
        errors = LocalErrors(state, rows[: kept_count(len(rows))], model.setup.seed)
        factor = train_smoothness(errors, twin, state.covariance, gapped is not None, effort)
        propose(base, "lengthscale", model.processes.from_first(factor) * base.lengthscale)
        _take(model, base.smoothness, twin, errors)
        news = [quick_errors(model, split) for split in splits]
        LOGGER.debug(
            "smoothness: gains %s",
            [[round(float(part.mean()), 3) for part in gains(*pair)] for pair in zip(news, olds, strict=True)],
        )
        scale_variances(model, float(news[0].z_squares.mean()))
        keep(pays(news, olds, LEAST_SMOOTHNESS_GAIN))


def _is_negligible(errors: Errors, model: Model) -> bool:
    return bool((errors.squares.mean(0).sqrt() < NEGLIGIBLE * model.target_moments.spread).all())


def _take(model: Model, part: nn.Module, trained: nn.Module, errors: LocalErrors) -> None:
    """Give the model what was trained: the first process's, since rounding may have parted them."""
    for parameter, value in zip(part.parameters(), trained.parameters(), strict=True):
        parameter.copy_(model.processes.from_first(value.detach()))
    if (learned := noise_model(model.likelihood)) is not None:
        noise = model.processes.from_first(errors.log_factors.detach())[1].exp() * learned.noise
        floor = learned.raw_noise_constraint.lower_bound
        propose(learned, "noise", torch.maximum(noise, NEAR_FLOOR * floor.to(noise)))
