"""Asking a model about samples of its rows, so that the cost does not grow with them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.observations import Observations
from .._data.tables import Column, Table
from .._likelihoods.observers import ClassObserver
from .._model.answers import Query, latent_at, left_out, moments_of_y
from .._model.outputs import GroupedModel
from .._prediction.propagation import tilt
from .._runtime import Random

CHECKED_ROWS = 10_000
RANKED_ROWS = 3000  # Their distribution functions are sums over a grid, so fewer rows get them.
IMPORTANCE_PREDICTIONS = 8000
LEAST_IMPORTANCE_ROWS = 32


class Checks(NamedTuple):
    """Left-out predictions of some training rows, each k x t. A missing or wild y is NaN."""

    y: Tensor  # One-hot for several classes.
    mean: Tensor
    variance: Tensor
    log_density: Tensor
    noise: Tensor
    ranks: Tensor | None  # Where y lies in its distribution, evenly from 0 to 1 if that is right. None for classes.


def table_of(model: GroupedModel, table: Table | None) -> Table:
    return table or Table.of_array(model.reference)


def label_of(column: Column) -> str:
    return "x" if column.name is None else f"x{column.name}" if isinstance(column.name, int) else str(column.name)


@torch.no_grad()
def left_out_checks(model: GroupedModel) -> Checks:
    given, observer = model.given, model.observer
    random = Random(model.setup.seed, given.x.device)
    rows = random.subset(len(given), CHECKED_ROWS if observer is None or observer.has_classes else RANKED_ROWS)
    latent, y = left_out(model, rows), given.y[rows].double()
    mean, variance = moments_of_y(model, latent, True)
    noise = variance - moments_of_y(model, latent, False)[1]
    counted = [
        torch.ones_like(y[:, group.outputs], dtype=torch.bool) & (group.kept is None or group.kept[rows, None])
        for group in model.groups
    ]
    unknown = ~model.side_by_side(counted)
    ranks: Tensor | None = None
    if observer is None:
        z = (y - mean) / variance.sqrt()
        density, ranks = -(z.square() + (2 * math.pi * variance).log()) / 2, torch.special.ndtr(z)
    else:
        belief = latent.mean, latent.variance[:, :1].clamp_min(1e-100)
        density = tilt(observer, Observations(y, y), *belief).log_density[:, None]
        if isinstance(observer, ClassObserver):
            y = observer.one_hot(y)
        elif not observer.has_classes:
            ends = observer.cdf(torch.cat([y - 1 if observer.is_whole(y) else y, y], 1), *belief)
            ranks = torch.lerp(ends[:, :1], ends[:, 1:], random.uniform(len(y), 1))  # A count covers a range of ranks.
    y, density = (part.masked_fill(unknown, torch.nan) for part in (y, density))
    return Checks(y, mean, variance, density, noise, None if ranks is None else ranks.masked_fill(unknown, torch.nan))


@torch.no_grad()
def response(model: GroupedModel, table: Table, cells: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of y and the deviation of that mean, each ... x t, at ... x columns `cells`."""
    flat = cells.flatten(0, -2).to(model.reference.device)
    mean, variance = moments_of_y(model, latent_at(model, Query(*table.expand(flat))), False)
    return mean.unflatten(0, cells.shape[:-1]), variance.sqrt().unflatten(0, cells.shape[:-1])


def importances(model: GroupedModel, table: Table) -> list[float]:
    """Each column's share of the change in the predictions, when the columns are shuffled one at a time."""
    count = len(table.columns)
    rows = table.examples[: max(LEAST_IMPORTANCE_ROWS, IMPORTANCE_PREDICTIONS // count)]
    shuffled = rows[Random(model.setup.seed, rows.device).permutation(len(rows))]
    swapped = torch.eye(count + 1, count, dtype=torch.bool, device=rows.device)[:, None]
    means = response(model, table, shuffled.where(swapped, rows))[0]
    unit = means[-1].var(0, correction=0).clamp_min(1e-300) if len(model.given.y.T) > 1 else 1
    changes = ((means[:-1] - means[-1]).square() / unit).mean((1, 2))
    return (changes / changes.sum().clamp_min(1e-300)).tolist()
