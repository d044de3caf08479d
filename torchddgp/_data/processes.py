"""Work shared among processes. With no process group, every operation is the identity."""

import contextlib
import itertools
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._pickling import pickled_by_name
from .._runtime import Random


@pickled_by_name
class Processes:
    """The processes of one model, and every collective operation among them."""

    def __init__(self, group: "dist.ProcessGroup | None" = None) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise TypeError(f"process_group must be a torch.distributed group that holds this process; got {group!r}")
        self.size = 1 if group is None else group.size()
        self.rank = 0 if group is None else group.rank()
        self.group = group if self.size > 1 else None
        if self.group is not None:
            # Let go at exit. A held group keeps its threads even after `destroy_process_group`, and one of them that
            # frees a tensor while Python shuts down aborts the process.
            weakref.finalize(self, vars(self).pop, "group")

    def __deepcopy__(self, memo: dict) -> "Processes":
        return self

    def __getstate__(self) -> dict:
        if self.group is not None:
            raise TypeError("a model with a process_group cannot be pickled; keep its state_dict")
        return vars(self)

    def gather(self, value: Any) -> list[Any]:
        """Every process's small Python value."""
        values = [value] * self.size
        if self.group is not None:
            dist.all_gather_object(values, value, group=self.group)
        return values

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails on one process it fails on all, so that none is left waiting. Hold no collective in it."""
        try:
            yield
        except Exception as error:
            self.gather(f"{type(error).__name__}: {error}")
            raise
        for rank, message in enumerate(self.gather(None)):
            if message is not None:
                raise ValueError(f"process {rank} failed with {message}")

    def require_same(self, **facts: object) -> None:
        """Raise the same error on all processes if they differ in any of these small values."""
        everyone = self.gather(facts)
        for name in facts:
            if any(other[name] != everyone[0][name] for other in everyone):
                raise ValueError(f"the processes differ in {name}: {[other[name] for other in everyone]}")

    def total(self, value: Tensor) -> Tensor:
        """The sum over processes. All use it alike afterwards, so its gradient passes straight through."""
        if self.group is None:
            return value
        summed = value.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(summed, group=self.group)
        return summed + (value - value.detach()) if value.requires_grad else summed

    def share(self, values: Sequence[Tensor]) -> list[Tensor]:
        """Values that all processes hold alike and each uses on its own rows: their gradients are summed."""
        if self.group is None:
            return list(values)
        trainable = [value for value in values if value.requires_grad]
        shared = iter(_Shared.apply(self, *trainable) if trainable else ())
        return [next(shared) if value.requires_grad else value for value in values]

    def from_first(self, value: Tensor) -> Tensor:
        """The first process's value, so that rounding can never part the processes' decisions."""
        return self.total(value if self.rank == 0 else torch.zeros_like(value))

    def sample(self, columns: Sequence[Tensor], count: int, seed: int) -> list[Tensor]:
        """Up to `count` rows of the whole data, in their order, the same however it is sharded."""
        size = sum(self.gather(len(columns[0])))
        if size <= count and self.group is None:
            return list(columns)
        return self.take(columns, Random(seed, columns[0].device).subset(size, count).sort().values)

    def take(self, columns: Sequence[Tensor], rows: Tensor) -> list[Tensor]:
        """The `rows` of the whole data, numbered through the shards in rank order."""
        if self.group is None:
            return [column[rows] for column in columns]
        local = rows - sum(self.gather(len(columns[0]))[: self.rank])
        mine = (local >= 0) & (local < len(columns[0]))
        blanks = [column.new_zeros(len(rows), *column.shape[1:]) for column in columns]
        return [
            self.total(blank.index_put_((mine,), part[local[mine]]))
            for blank, part in zip(blanks, columns, strict=True)
        ]

    def exchange(self, columns: Sequence[Tensor], owners: Tensor) -> list[Tensor]:
        """Send each row to its owner, and return the rows received, in rank order."""
        order = owners.argsort(stable=True)
        sent = torch.bincount(owners, minlength=self.size).tolist()
        received = [counts[self.rank] for counts in self.gather(sent)]
        results = [column.new_empty(sum(received), *column.shape[1:]) for column in columns]
        for result, column in zip(results, columns, strict=True):
            dist.all_to_all_single(result, column[order], received, sent, group=self.group)
        return results

    def split(self, count: int) -> slice:
        """This process's part of `count` pieces of work."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)


class _Shared(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, processes: Processes, *values: Tensor) -> tuple[Tensor, ...]:
        ctx.processes = processes
        return tuple(value.clone() for value in values)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        flat = ctx.processes.total(torch.cat([grad.flatten() for grad in grads]))
        parts = flat.tensor_split(list(itertools.accumulate(grad.numel() for grad in grads))[:-1])
        return None, *(part.view(grad.shape) for part, grad in zip(parts, grads, strict=True))


def owners_by_cell(points: Tensor, sample: Tensor, processes: int) -> Tensor:
    """Cut space into one box for each process, with equal shares of `sample`, and name each point's box."""
    owners = torch.zeros(len(points), dtype=torch.long, device=points.device)
    if processes > 1 and len(sample) > 1:
        lower = processes // 2
        axis = int(sample.var(0).argmax())
        cut = sample[:, axis].quantile(lower / processes)
        below, sample_below = points[:, axis] <= cut, sample[:, axis] <= cut
        owners[below] = owners_by_cell(points[below], sample[sample_below], lower)
        owners[~below] = lower + owners_by_cell(points[~below], sample[~sample_below], processes - lower)
    return owners
