"""From the user's tables and arrays to training rows and queries."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._data.columns import is_table, read_cells, series_of
from .._data.observations import Observations
from .._data.processes import Processes
from .._data.tables import Points, Table, learn_table
from .._inputs import Array
from .._likelihoods.named import is_latent, named_likelihood
from .._likelihoods.observers import observer_of
from .._prediction.propagation import first_sites
from .arguments import check_column, check_inputs, check_new_points, check_noise, check_rows, check_targets
from .likelihoods import known_noise
from .outputs import GroupedModel, Modules


def first_rows(
    x: Array,
    y: Array,
    extras: Mapping[str, Array | None],
    modules: Modules,
    sphere: Sequence[Any] | None,
    seed: int,
    processes: Processes,
) -> tuple[Observations, Modules, Table | None]:
    """With the likelihood that a name stands for, and any table's layer. `extras` are the weights and the offset."""
    with processes.together():
        tabular = sphere is not None or (
            is_table(x) and (hasattr(x, "columns") or read_cells(series_of(x)[None], None).kind != "number")
        )
        points = None if is_table(x) and tabular else check_inputs(x, "x").detach()
        targets = check_targets(y, x if points is None else points, None if points is None else points.device)
        likelihood: Any = modules.likelihood
        if isinstance(likelihood, str):
            likelihood = None if likelihood == "gaussian" else named_likelihood(likelihood, targets)
        noise = known_noise(likelihood)
        rows = _with_extras(targets, targets, noise.T if noise is not None and noise.ndim == 2 else noise, **extras)
        scores = targets
        if is_latent(likelihood):
            if targets.shape[1] > 1 or processes.group is not None:
                raise NotImplementedError(f"{type(likelihood).__name__} takes one output, and no process_group")
            observer = observer_of(likelihood, targets.device)
            observer.require_possible(targets.double())
            scores = first_sites(observer, rows).targets.detach()
        table = None
        if tabular and len(targets):
            compact = any(part is not None for part in (modules.kernel, modules.mean, modules.feature_extractor))
            table, points = learn_table(x, scores, rows.counts, sphere, compact, seed)
            table = replace(
                table,
                target_names=tuple(str(part.name or "y") for part in series_of(y).values()) if is_table(y) else (),
            )
            if processes.group is not None and (
                not table.is_numeric or any(column.had_empty for column in table.columns)
            ):
                raise NotImplementedError("with a process_group, a table may hold only numbers and no empty cells")
    tables = [found for found in processes.gather(table) if found is not None]
    processes.require_same(columns=[column.name for column in (table or tables[0]).columns] if tables else None)
    rows = replace(rows, x=targets[:0] if points is None else points.to(targets.device))
    return (
        check_rows(rows, processes, None, True),
        modules._replace(likelihood=likelihood),
        tables[0] if tables else None,
    )


def later_rows(
    model: GroupedModel, table: Table | None, x: Array, y: Array, extras: Mapping[str, Array | None], whole: bool
) -> Observations:
    """Rows for a model that has some. They are its `whole` data, or more."""
    like = model.given
    with model.processes.together():
        points = points_of(x, "x", table, like.x)[0].x.detach()
        rows = _with_extras(points, check_targets(y, points, points.device), **extras)
        if (observer := model.observer) is not None and rows.y.shape[1] == 1:
            observer.require_possible(rows.y.double())
    return check_rows(rows, model.processes, like, whole)


def points_of(x: Array, name: str, table: Table | None, like: Tensor) -> tuple[Points, torch.Size]:
    """As one matrix, with the shape of their batches and rows."""
    if table is not None and is_table(x) and (hasattr(x, "columns") or len(table.columns) == 1):
        return table.expand(cells := table.read(x, name).to(like.device)), cells.shape[:1]
    if table is not None and not table.is_numeric:
        raise TypeError(f"{name} must be a table, since the model's columns include text or dates")
    like = like if table is None else table.examples.to(like.device)
    if name == "x":
        points = check_inputs(x, name, like)
        shape = points.shape[:1]
    else:
        points, shape = check_new_points(x, like)
    return Points(points) if table is None else table.expand(points), shape


def _with_extras(
    x: Tensor, y: Tensor, noise: Array | None = None, weights: Array | None = None, offset: Array | None = None
) -> Observations:
    known = None if noise is None else check_noise(noise, "noise", y)
    return Observations(x, y, known, check_column(weights, "weights", y, 0), offset=check_column(offset, "offset", y))
