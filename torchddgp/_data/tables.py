"""From a table to the tensor that a model sees.

`read` gives one number for each cell, and `expand` turns those into the model's columns: first one for each of the
table's, in its order and units, and then any further ones that empty cells, text and the sphere need.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import warn_accuracy
from .._inputs import Array, as_points
from .._pickling import pickled_by_name
from .._runtime import Random
from .columns import Cells, as_levels, is_table, level_name, read_cells, require_real_text, series_of
from .positions import additive_effects, binned, directions, target_scores

EXAMPLE_ROWS = 512
SAMPLED_ROWS = 2**14  # Enough for the effects of numeric columns.
LEAST_DOUBT = 0.02  # Of the variance of y.
NAMED_LEVELS = 5
RADIUS = 180 / math.pi  # So that short distances on the sphere are in degrees.


@pickled_by_name
@dataclass(frozen=True)
class Column:
    name: Any
    kind: str = "number"  # As in `Cells`.
    levels: tuple[str, ...] = ()
    fill: float = 0.0  # For an empty cell, but for text.
    had_empty: bool = False
    doubt: float = 0.0  # The share of y's variance that is added where its value is new to the model.
    positions: Tensor | None = None  # For text: each level's, then an empty cell's, and then an unseen level's.


class Points(NamedTuple):
    x: Tensor
    doubt: Tensor | None = None  # For each row, the sum of its cells'.


@pickled_by_name
@dataclass(frozen=True)
class Table:
    """What is known of the training table. It is plain data."""

    columns: tuple[Column, ...]
    examples: Tensor  # Some training rows, as `read` gives them.
    sphere: tuple[int, int] | None = None
    compact: bool = False  # No further columns but the sphere's, for modules that the user has sized.
    single: bool = False  # Whether it was all float32.
    target_names: tuple[str, ...] = ()

    @classmethod
    def of_array(cls, x: Tensor) -> "Table":
        return cls(tuple(Column(place) for place in range(x.shape[1])), x[:: max(1, len(x) // EXAMPLE_ROWS)].double())

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Table":
        return cls(**{**data, "columns": tuple(Column(**column) for column in data["columns"])})

    @property
    def is_numeric(self) -> bool:
        return all(column.kind == "number" for column in self.columns)

    def read(self, table: Any, name: str) -> Tensor:
        """q x columns, matched by name. A text cell gives its level's number, -1 if that is new, or NaN."""
        given = series_of(table)
        if list(given) == [None] and len(self.columns) == 1:
            given = {self.columns[0].name: given[None]}
        loosely = {level_name(key): series for key, series in given.items()}
        found = [given.get(column.name, loosely.get(level_name(column.name))) for column in self.columns]
        if missing := [column.name for column, series in zip(self.columns, found, strict=True) if series is None]:
            raise ValueError(f"{name} lacks the columns {missing}; it has {list(given)}")
        news: list[str] = []
        parts = [_values(column, series, news) for column, series in zip(self.columns, found, strict=True)]
        if news:
            warn_accuracy(f"{name} has what training did not: {'; '.join(news)}. Those rows get wider intervals")
        return _checked(parts, self.columns, name).to(torch.float32 if self.single else torch.float64)

    def expand(self, cells: Tensor) -> Points:
        """Differentiable in the numeric cells."""
        plain = self.is_numeric and self.sphere is None and not any(column.had_empty for column in self.columns)
        if plain and not cells.isnan().any():
            return Points(cells)
        firsts, further, doubt = [], [], cells.new_zeros(len(cells))
        for column, values in zip(self.columns, cells.unbind(1), strict=True):
            empty = values.isnan()
            new = (empty & (not column.had_empty)) | ((values < 0) & bool(column.levels))
            doubt = doubt + column.doubt * (new | (empty & self.compact & (column.positions is None)))
            if column.positions is not None:
                places = values.nan_to_num(len(column.levels)).masked_fill(new, -1).long()
                first, *rest = column.positions.to(cells)[places].unbind(1)
            else:
                first, rest = values.masked_fill(empty | new, column.fill), [empty.to(cells)] * column.had_empty
            firsts.append(first)
            further += [] if self.compact else rest
        if self.sphere is not None:
            east, north = (firsts[place] for place in self.sphere)
            if (north.abs() > 90).any():
                raise ValueError(
                    f"column {self.columns[self.sphere[1]].name!r} is the latitude, but has values beyond 90"
                )
            east, north = (east % 360).deg2rad(), north.deg2rad()
            firsts[self.sphere[0]], firsts[self.sphere[1]] = (
                RADIUS * north.cos() * wave(east) for wave in (torch.cos, torch.sin)
            )
            further.insert(0, RADIUS * north.sin())
        return Points(torch.stack(firsts + further, 1), doubt if doubt.any() else None)


def learn_table(
    x: Array, y: Tensor, weights: Tensor | None, sphere: Sequence[Any] | None, compact: bool, seed: int
) -> tuple[Table, Tensor]:
    """The layer for a training table (or an array, with `sphere`), and its rows' tensor. `y` (n x t) places levels."""
    if is_table(x):
        read = {name: read_cells(series, name) for name, series in series_of(x).items()}
    else:
        points = as_points(x, "x")
        read = {place: Cells("number", values) for place, values in enumerate(points.double().cpu().numpy().T)}
    if not read or not len(y):
        raise ValueError("x has no rows" if read else "x has no columns")
    columns = [_column(name, cells) for name, cells in read.items()]
    cells = _checked([part.values for part in read.values()], columns, "x")
    texts = [place for place, column in enumerate(columns) if column.kind == "text"]
    rows = slice(None, None, 1 if texts else max(1, len(cells) // SAMPLED_ROWS))
    groups = [
        values.nan_to_num(len(column.levels)).long() if column.kind == "text" else binned(values)
        for column, values in zip(columns, cells[rows].unbind(1), strict=True)
    ]
    counted = torch.ones_like(cells[:, 0]) if weights is None else weights.to(cells)
    scores, own = target_scores(y[rows])[:, : 1 if compact else None], {}
    for place, effects in enumerate(additive_effects(groups, scores, counted[rows], seed)):
        column, size = columns[place], len(effects.of_groups)
        doubt = max(LEAST_DOUBT, float(effects.of_groups[groups[place]].square().mean()))
        positions = None
        if place in texts:
            parts = [directions(size)] if size > 1 else [cells.new_zeros(1, 1)]
            if size > 2:  # Two levels need only be apart.
                parts, own[place] = [effects.of_groups, *parts], effects.of_rows
            positions = pad(torch.cat(parts, 1), (0, 0, 0, len(column.levels) + 2 - size))
        columns[place] = replace(column, doubt=doubt, positions=positions)
    single = all(part.single for part in read.values())
    examples = cells[Random(seed, cells.device).subset(len(cells), EXAMPLE_ROWS)]
    table = Table(tuple(columns), examples, _sphere_places(sphere, columns), compact, single)
    points, start = table.expand(cells).x, len(columns) + (sphere is not None)
    for place, column in enumerate(columns):
        if place in own:
            points[:, [place, *range(start, start + own[place].shape[1] - 1)]] = own[place]
        start += column.had_empty if column.positions is None else column.positions.shape[1] - 1
    return table, points.float() if single else points


def _column(name: Any, cells: Cells) -> Column:
    empty = np.isnan(cells.values)
    if cells.kind == "text":
        require_real_text(cells, name)
    fill = 0.0 if empty.all() else float(np.median(cells.values[~empty]))
    name = name if isinstance(name, str | int | float | None) else str(name)
    return Column(name, cells.kind, cells.levels, fill, bool(empty.any()))


def _checked(parts: Sequence[np.ndarray], columns: Sequence[Column], name: str) -> Tensor:
    for values, column in zip(parts, columns, strict=True):
        if (infinite := np.isinf(values)).any():
            raise ValueError(
                f"{name} holds NaN or infinity, first in row {infinite.argmax()} of column {column.name!r}"
            )
    return torch.from_numpy(np.stack(parts, 1))


def _values(column: Column, series: Any, news: list[str]) -> np.ndarray:
    cells = read_cells(series, column.name)
    empty = np.isnan(cells.values)
    if empty.any() and not column.had_empty:
        news.append(f"empty cells in column {column.name!r}")
    if empty.all():
        return cells.values
    if column.kind not in ("text", "ordered"):
        if cells.kind != column.kind:
            raise ValueError(
                f"column {column.name!r} held {column.kind}s in training, but now holds {cells.kind}; convert it"
            )
        return cells.values
    if not cells.levels:  # Codes, which a file gave back as numbers.
        cells = as_levels(series.to_list(), empty)
    places = {level: place for place, level in enumerate(column.levels)}
    numbers = np.array([*(places.get(level, -1) for level in cells.levels), np.nan])
    codes = np.nan_to_num(cells.values, nan=-1).astype(np.int64)
    if unseen := [cells.levels[code] for code in np.unique(codes) if numbers[code] < 0]:
        news.append(
            f"the levels {unseen[:NAMED_LEVELS]}{' and more' * (len(unseen) > NAMED_LEVELS)} in column {column.name!r}"
        )
    return numbers[codes]


def _sphere_places(sphere: Sequence[Any] | None, columns: Sequence[Column]) -> tuple[int, int] | None:
    if sphere is None:
        return None
    names = [column.name if column.kind == "number" else () for column in columns]
    if (
        isinstance(sphere, str)
        or len(sphere) != 2
        or sphere[0] == sphere[1]
        or any(name not in names for name in sphere)
    ):
        raise ValueError(f"sphere must name two numeric columns, the longitude and the latitude; got {sphere!r}")
    return names.index(sphere[0]), names.index(sphere[1])
