"""The steps of `SparseGP.fit`, in order."""

import torch

from .._model.defaults import is_default
from .._model.model import Model
from .._model.outputs import GroupedModel, warn_of_wild_rows
from .._model.sizes import first_choices
from .._progress import Progress
from .additions import try_geometry, try_smoothness
from .fitter import Fitter, sample_pool
from .tuning import tune

STAGES = {
    "outputs": 0,
    "starts": 2,
    "geometry": 4,
    "smoothness": 1,
    "hyperparameters": 2,
    "sizes": 2,
    "variances": 1,
    "posterior": 0,
}


@torch.no_grad()
def fit_model(model: GroupedModel, effort: float, shown: bool) -> None:
    if any(parameter.is_inference() and parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("a module was made under torch.inference_mode, so it cannot be trained; make it outside")
    for group in model.groups:
        if is_default(group.likelihood.noise_covar, "noise"):
            group.leave_out_wild_rows()
    warn_of_wild_rows(model.groups)
    with Progress("Fitting", shown, STAGES) as progress:
        for place, group in enumerate(model.groups):
            progress.part(place, len(model.groups))
            _fit_group(group, effort, progress)


def _fit_group(model: Model, effort: float, progress: Progress) -> None:
    pool, choices = sample_pool(model, effort), first_choices(model.setup.options, model.row_count, effort)
    try:
        fitter = Fitter(model, pool, choices, effort, progress)
        progress.stage("starts")
        fitter.start()
        fitter.refine()
        progress.stage("geometry")
        try_geometry(model, fitter, effort, progress)
        progress.stage("smoothness")
        try_smoothness(model, fitter)
        progress.stage("hyperparameters")
        fitter.finish()
    finally:
        model.fix_neighbor_metric()
    progress.stage("sizes")
    sums = tune(model, pool, choices, effort, progress)
    progress.stage("posterior")
    if sums is not None:
        model.predictor(sums)
