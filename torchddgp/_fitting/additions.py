"""What the default model may grow, each kept only if it pays on held-back rows."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch

from .._kernels.covariance import Covariance
from .._kernels.flexible import FlexibleMatern, Smoothness
from .._kernels.fused import unscaled
from .._kernels.geometry import Geometry
from .._kernels.snapshot import twin_of
from .._model.defaults import is_default
from .._model.model import Model
from .._progress import LOGGER, Progress
from .fitter import Fitter
from .geometry import GeometryTraining
from .settings import LEAST_GEOMETRY_ROWS, LEAST_LIKELIHOOD_GAIN, NEGLIGIBLE, SMOOTHNESS_NATS
from .trial import kept_count, pays, quick_errors


@contextlib.contextmanager
def _on_trial(model: Model) -> Iterator[Callable[[], None]]:
    """The model's parameters and parts return to what they were, unless the block calls what this yields."""
    base = unscaled(model.kernel)
    parts = {name: getattr(base, name) for name in ("geometry", "smoothness") if type(base) is FlexibleMatern}
    values = [(part, part.detach().clone()) for part in model.parameters() if part is not model.landmarks]
    kept: list[bool] = []
    try:
        yield lambda: kept.append(True)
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


def try_geometry(model: Model, fitter: Fitter, effort: float, progress: Progress) -> None:
    """The default kernel's, or one that the user has put in the kernel or before it."""
    base, rows = unscaled(model.kernel), fitter.rows
    before = isinstance(model.feature_extractor, Geometry)
    geometry = model.feature_extractor if before else getattr(base, "geometry", None)
    if len(rows) < LEAST_GEOMETRY_ROWS or not (isinstance(geometry, Geometry) or can_grow(model)):
        return
    if geometry is not None and not any(part.requires_grad for part in geometry.parameters()):
        return
    old = quick_errors(model, rows)
    if (old.squares.mean(0).sqrt() < NEGLIGIBLE * model.target_moments.spread).all():
        return
    with _on_trial(model) as keep:
        kept = rows[: kept_count(len(rows))]
        if geometry is None:
            geometry = base.geometry = Geometry(kept.x, base.lengthscale[0].detach().double()).to(base.lengthscale)
        twin = copy.deepcopy(geometry).to(rows.x.device, torch.float64)
        plain = twin_of(model.kernel, {} if before else {id(geometry): None})
        state = replace(model.hyperparameters(), covariance=Covariance(plain, model.reference))
        training = GeometryTraining(twin, state, kept, model.setup.seed)
        training.run(effort, progress)
        for parameter, value in zip(geometry.parameters(), twin.parameters(), strict=True):
            parameter.copy_(model.processes.from_first(value.detach()))
        fitter.refine(afresh=True)
        new = quick_errors(model, rows)
        LOGGER.debug(
            f"geometry {old.squares.mean().sqrt() / model.target_moments.spread.mean():.4f} {new.squares.mean().sqrt() / model.target_moments.spread.mean():.4f} dens {(old.density() - new.density()).mean():.3f} {pays(new, old)}"
        )
        if pays(new, old):
            keep()
            return
    fitter.resume()


def try_smoothness(model: Model, fitter: Fitter) -> None:
    """Judged by the likelihood of fresh terms, which unlike scattered test rows also span the gaps."""
    base = unscaled(model.kernel)
    if not can_grow(model) or base.smoothness is not None or len(fitter.rows) < LEAST_GEOMETRY_ROWS:
        return
    loss, terms = fitter.fresh_loss()
    old = float(model.processes.from_first(loss()))
    with _on_trial(model) as keep:
        base.smoothness = Smoothness(base.nu).to(base.lengthscale)
        fitter.refine(afresh=True)
        gain = old - float(model.processes.from_first(loss()))
        LOGGER.debug(f"smooth {gain:.4f} {base.smoothness.shares.tolist()} {base.smoothness.ratio.item()}")
        if gain > max(LEAST_LIKELIHOOD_GAIN, SMOOTHNESS_NATS / terms):
            keep()
            return
    fitter.resume()
