"""Detail finer than the spacing of a uniform sample passes for noise in it. Patches at full density can show it."""

from collections.abc import Callable

import torch

from .._data.observations import Observations
from .._model.model import Model
from .._progress import LOGGER
from .._runtime import Random, row_chunks
from .._selection.neighbors import search_among
from .additions import can_grow, on_trial
from .settings import LEAST_DETAIL_GAIN, LEAST_THINNING, PATCH_COLUMNS, PATCH_ROWS, PATCHES
from .trial import gains, pays, quick_errors


def try_detail(model: Model, pool: Observations, fit_on: Callable[[Observations], list[str]]) -> list[str] | None:
    """Fit the default kernel again on some patches, and judge it on others. Returns that fit's doubts if it is kept."""
    dense = pool.x.shape[1] <= PATCH_COLUMNS and model.row_count >= LEAST_THINNING * len(pool)
    if not (dense and can_grow(model)) or model.landmarks.requires_grad:
        return None
    both = [dense_patches(model, pool, model.setup.seed + place) for place in (1, 2)]
    distinct = [rows.merged() if len(rows) else rows for rows in both]
    if min(map(len, distinct)) < PATCH_ROWS:
        return None  # The inputs are repeats of a few, which the sample has shown.
    trained, judged = both[0], distinct[1].shuffled(model.setup.seed)
    old = quick_errors(model, judged)
    with on_trial(model) as keep:
        doubts = fit_on(trained)
        new = quick_errors(model, judged)
        LOGGER.debug("detail: gains %s", [round(float(part.mean()), 3) for part in gains(new, old)])
        return doubts if keep(pays([new], [old], LEAST_DETAIL_GAIN)) else None


@torch.no_grad()
def dense_patches(model: Model, pool: Observations, seed: int) -> Observations:
    """All the rows around a few random ones, the same on every process. The `pool` shows how far to reach."""
    covariance, rows = model.covariance(), model.rows
    sample = covariance.coordinates(pool.x)
    centres = sample[Random(seed, sample.device).subset(len(sample), PATCHES)]
    count = max(2, round(PATCH_ROWS * len(pool) / model.row_count))
    # Halfway between two rows, so that rounding does not decide about either.
    radii = (sample[search_among(sample, 0)(centres, count + 1)[:, -2:]] - centres[:, None]).norm(dim=2).mean(1)
    inside = torch.empty(len(rows), dtype=torch.bool, device=sample.device)
    for part in row_chunks(len(rows), PATCHES, sample.device):
        inside[part] = (torch.cdist(covariance.coordinates(rows.x[part]), centres) <= radii).any(1)
    columns = [part.detach()[inside] for part in rows.columns]
    return rows.with_columns(model.processes.sample(columns, 2 * PATCHES * PATCH_ROWS, seed))
