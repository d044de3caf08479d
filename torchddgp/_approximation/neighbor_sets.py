"""Which rows each row is conditioned on."""

from dataclasses import dataclass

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
            found = earlier_neighbors(points, terms, neighbors) if found is None else found[terms - head]
            groups = [torch.arange(len(terms), device=points.device)]
            if min(len(points), len(terms) * (neighbors + 1)) * rank > TABLE_ENTRIES:
                # Nearby terms share most of their neighbours, whose features are then computed once.
                cells = split_evenly(points[terms], max(2, 2 * TABLE_ENTRIES // (rank * (neighbors + 1))))
                groups = [cell[cell < len(terms)] for cell in cells]
            for group in groups:
                table, places = torch.cat([found[group], terms[group, None].int()], 1).unique(return_inverse=True)
                tables.append(table)
                sets.append(places.int())
        return cls(len(first), neighbors, tables, sets, torch.cat([first, terms]))
