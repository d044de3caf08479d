"""The steps of `SparseGP.fit`, in order."""

from collections.abc import Callable

from .._model.model import Model
from .._model.sizes import first_choices
from .fitter import Fitter, sample_pool
from .tuning import tune


def fit_model(model: Model, effort: float, tick: Callable[[], object]) -> None:
    """`tick` is called after each small piece of work."""
    if any(parameter.is_inference() and parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("a module was made under torch.inference_mode, so it cannot be trained; make it outside")
    pool = sample_pool(model, effort)
    choices = first_choices(model.setup.options, model.row_count, effort)
    try:
        Fitter(model, pool, choices.rank, choices.neighbors, effort, tick).run()
    finally:
        model.fix_neighbor_metric()
    model.sizes, sums = tune(model, pool, model.setup.options, choices, effort, tick)
    if sums is not None:
        model.predictor(sums)
