"""Training rows, with repeated inputs merged and in the random order that the neighbour correction needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._runtime import Random, row_chunks


@dataclass(frozen=True)
class Observations:
    """Rows with one input are equivalent to their mean, with `1 / counts` of the noise, and their `scatter`."""

    x: Tensor  # n x d
    y: Tensor  # n x t
    known_noise: Tensor | None = None  # n
    counts: Tensor | None = None  # n
    scatter: Tensor | None = None  # n x t, squared deviations from `y`

    @classmethod
    def of(cls, columns: Sequence[Tensor]) -> "Observations":
        return cls(*columns)

    @property
    def columns(self) -> list[Tensor]:
        """The tensors of unmerged rows."""
        return [self.x, self.y] if self.known_noise is None else [self.x, self.y, self.known_noise]

    def joined(self, other: "Observations") -> "Observations":
        return Observations.of([torch.cat(pair) for pair in zip(self.columns, other.columns, strict=True)])

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor | slice) -> "Observations":
        return Observations.of([None if part is None else part[rows] for part in vars(self).values()])  # type: ignore[misc]

    def shuffled(self, seed: int) -> "Observations":
        return self[Random(seed, self.x.device).permutation(len(self))]

    def with_copies_counted_once(self) -> "Observations":
        """For estimating the noise. Rows that agree in y as well as x are more likely copies than measurements, and
        would drive it to its floor."""
        if self.counts is None or self.scatter is None:
            return self
        return replace(self, counts=torch.where(self.scatter.sum(1) > 0, self.counts, 1))

    def merged(self, resolution: Tensor | None = None) -> "Observations":
        """One row for each distinct input; inputs in one cell of size `resolution` count as equal."""
        if self.known_noise is not None or len(self) < 2:
            return self
        first = _first_equal_row(self.x, resolution)
        kept = first == torch.arange(len(self), device=first.device)
        if kept.all():
            return self
        group, distinct = (kept.cumsum(0) - 1)[first], self[kept]
        counts = torch.bincount(group).double()
        offsets = self.y.double() - self.y[first]
        blank = offsets.new_zeros(distinct.y.shape)
        shift = blank.index_add(0, group, offsets) / counts[:, None]
        scatter = blank.index_add(0, group, (offsets - shift[group]).square())
        return Observations(distinct.x, distinct.y + shift, None, counts, scatter)

    def pooled(self) -> "Observations":
        """One row for each distinct input, where the known noise is all the noise. Enough for a posterior."""
        assert self.known_noise is not None
        first = _first_equal_row(self.x, None)
        kept = first == torch.arange(len(self), device=first.device)
        if kept.all():
            return self
        group, precision = (kept.cumsum(0) - 1)[first], 1 / self.known_noise.double().clamp_min(1e-150)[:, None]
        terms = torch.cat([precision, precision * self.y], 1)
        totals = terms.new_zeros(terms[kept].shape).index_add_(0, group, terms)
        return Observations(self.x[kept], totals[:, 1:] / totals[:, :1], 1 / totals[:, 0])


def _first_equal_row(x: Tensor, resolution: Tensor | None) -> Tensor:
    """Sort by a hash, then compare: a collision can only leave two equal rows unmerged."""

    def cells(part: Tensor) -> Tensor:
        part = part.double()
        if resolution is not None:
            part = torch.where(resolution > 0, ((part - x[:1]) / resolution).round(), part)
        return (part + 0.0).contiguous().view(torch.long)  # Adding zero turns -0 into 0.

    multipliers = 2 * Random(0, x.device).integers(2**62, x.shape[1]) + 1
    chunks = row_chunks(len(x), x.shape[1], x.device)
    keys = torch.cat([((bits ^ (bits >> 32)) * multipliers).sum(1) for bits in (cells(x[rows]) for rows in chunks)])
    keys, order = keys.sort(stable=True)
    repeats = torch.cat([keys.new_zeros(1, dtype=torch.bool), keys[1:] == keys[:-1]])
    suspects = repeats.nonzero()[:, 0]
    for part in row_chunks(len(suspects), x.shape[1], x.device):
        place = suspects[part]
        repeats[place] = (cells(x[order[place]]) == cells(x[order[place - 1]])).all(1)
    return torch.empty_like(order).index_copy_(0, order, order[~repeats][(~repeats).cumsum(0) - 1])
