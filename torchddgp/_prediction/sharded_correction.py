"""The neighbour correction when the training rows are spread over processes."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._approximation.features import FeatureMap
from .._approximation.hyperparameters import Hyperparameters
from .._data.observations import Observations
from .._data.processes import Processes
from .._selection.neighbors import search_among
from .corrections import Correction, NoCorrection
from .neighbor_correction import GAP_NEIGHBORS, Reach, correction_for


class ShardedCorrection:
    """Fetches from every process its rows nearest to this process's points."""

    def __init__(
        self, state: Hyperparameters, features: FeatureMap, rows: Observations, reach: Reach, processes: Processes
    ) -> None:
        self._state, self._features, self.reach, self.processes = state, features, reach, processes
        ones = rows.y.new_ones(len(rows), dtype=torch.float64)
        known = ones * 0 if rows.known_noise is None else rows.known_noise.double()
        self._columns = [rows.x, rows.y.double(), known, ones if rows.counts is None else rows.counts.double()]
        self.search = search_among(state.covariance.coordinates(rows.x)) if len(rows) else None

    def near(self, x: Tensor) -> Correction:
        processes, size = self.processes, len(self._columns[0])
        everyone = torch.arange(processes.size, device=x.device)
        asked = self._state.covariance.coordinates(x).repeat(processes.size, 1)
        askers = torch.full((len(asked),), processes.rank, device=x.device)
        queries, askers = processes.exchange([asked, askers], everyone.repeat_interleave(len(x)))
        # One more than a point needs, for when it is a training row and is left out.
        pairs, count = askers[:0], 1 + (self.reach.count if self.reach.gap == math.inf else GAP_NEIGHBORS)
        if self.search is not None and count >= size:
            pairs = (everyone[:, None] * size + torch.arange(size, device=x.device)).flatten()
        elif self.search is not None and len(queries):
            pairs = (askers[:, None] * size + self.search(queries, count)).unique()
        found = processes.exchange([column[pairs % max(size, 1)] for column in self._columns], pairs // max(size, 1))
        if not len(x):
            return NoCorrection(self._state.covariance, self._features, len(self._state.scales))
        return correction_for(
            self._state, self._features, Observations(*found), replace(self.reach, exhaustive=math.inf)
        )
