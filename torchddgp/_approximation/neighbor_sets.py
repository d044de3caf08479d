"""Which rows each row is conditioned on."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._runtime import require_memory
from .._selection.cells import split_evenly
from .._selection.neighbors import earlier_neighbors

TABLE_ENTRIES = 2**25  # The most features held at once.


@dataclass(frozen=True)
class NeighborSets:
    """The first `head` rows are conditioned on all before them, in one factorization. Each other term has a set."""

    head: int
    neighbors: int
    tables: list[Tensor]  # For each group of terms, the rows that it reads.
    places: list[Tensor]  # For each group, terms x (neighbors + 1) places in its table; the term's own row is last.
    terms: Tensor  # All rows that have a term, the head's too.

    @classmethod
    def of(
        cls,
        points: Tensor,
        neighbors: int,
        rank: int,
        terms: Tensor | None = None,
        head: int = 0,
        found: Tensor | None = None,
        portable: bool = False,
    ) -> "NeighborSets":
        """For ascending `terms` (by default all rows). Those within the head, or `neighbors` of the start, join it.

        `found` holds the neighbours of all rows past the head, if they are known.
        """
        terms = torch.arange(len(points), device=points.device) if terms is None else terms
        head = max(head, neighbors + 1)
        first, terms = terms[terms < head], terms[terms >= head]
        entries = 6 * len(first) ** 2 + (len(terms) * (neighbors + 1) + 8 * neighbors**2 if len(terms) else 0)
        require_memory(entries, f"conditioning on {neighbors} neighbors", "lower neighbors", points.device)
        tables, sets = [], []
        if len(terms):
            found = earlier_neighbors(points, terms, neighbors, portable) if found is None else found[terms - head]
            groups = [torch.arange(len(terms), device=points.device)]
            if min(len(points), len(terms) * (neighbors + 1)) * rank > TABLE_ENTRIES:
                # Nearby terms share most of their neighbours, whose features are then computed once.
                cells = split_evenly(points[terms], max(2, 2 * TABLE_ENTRIES // (rank * (neighbors + 1))))
                groups = [cell[cell < len(terms)] for cell in cells]
            for group in groups:
                table, places = renumbered(torch.cat([found[group], terms[group, None].int()], 1), len(points))
                tables.append(table)
                sets.append(places.int())
        return cls(len(first), neighbors, tables, sets, torch.cat([first, terms]))

    def compacted(self, rows: int) -> tuple[Tensor, "NeighborSets"]:
        """The rows that these sets read, of all `rows`, and the same sets for those rows alone."""
        used, places = renumbered(torch.cat([self.terms, *self.tables]), rows)
        terms, *tables = places.split([len(self.terms), *map(len, self.tables)])
        return used, replace(self, tables=tables, terms=terms)


def renumbered(sets: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """The distinct entries of `sets`, which are below `rows`, and each entry's place among them."""
    if rows > 16 * sets.numel():
        return sets.unique(return_inverse=True)
    used = torch.zeros(rows, dtype=torch.bool, device=sets.device).index_fill_(0, sets.flatten().long(), True)
    return used.nonzero()[:, 0], (used.cumsum(0, dtype=torch.int32) - 1)[sets]
