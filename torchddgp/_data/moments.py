"""The centre and the spread of columns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._pickling import pickled_by_name
from .._runtime import row_chunks
from .processes import Processes


@pickled_by_name
@dataclass(frozen=True)
class Moments:
    """The mean and standard deviation of each column. A constant column gets its own size, or 1."""

    centre: Tensor
    spread: Tensor

    @classmethod
    def of(cls, values: Tensor, processes: Processes) -> "Moments":
        count = sum(processes.gather(len(values)))
        first = processes.take([values], torch.zeros(1, dtype=torch.long, device=values.device))[0][0].double()
        sums = first.new_zeros(2, values.shape[1])
        for rows in row_chunks(len(values), values.shape[1], values.device):
            offsets = values[rows] - first
            sums += torch.stack([offsets.sum(0), offsets.square().sum(0)])
        shift, squares = processes.total(sums) / count
        variance = squares - shift.square()
        return cls(first + shift, torch.where(variance > 0, variance.sqrt(), torch.where(first != 0, first.abs(), 1)))
