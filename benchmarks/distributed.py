"""Single-threaded processes against one: `torchrun --standalone --nproc-per-node 2 benchmarks/distributed.py`."""

import os

import torch
import torch.distributed as dist
from common import parse, parser, regression_set, row, scores, timed

import torchddgp as dd


def shard(*columns):
    return [column.tensor_split(dist.get_world_size())[dist.get_rank()] for column in columns]


def step(arguments):
    generator = torch.Generator().manual_seed(0)
    x, y = (torch.randn(shape, generator=generator).to(arguments.device) for shape in ((160_000, 8), (160_000,)))
    # Smaller shards would keep their forward pass, where the whole data cannot, and so flatter the ratio.
    for rank, neighbors, rows in ((512, 0, 160_000), (64, 16, 80_000)):

        def seconds(x, y, group=None, rank=rank, neighbors=neighbors):
            gp = dd.SparseGP(x, y, rank=rank, neighbors=neighbors, process_group=group)
            return timed(lambda: gp.loss().backward(), 3)[0]

        many = seconds(*shard(x[:rows], y[:rows]), dist.group.WORLD)
        if dist.get_rank() == 0:
            one = seconds(x[:rows], y[:rows])
            row(f"{rows} rows, rank {rank}, {neighbors} neighbors", f"one {one:.2f} s", f"all {many:.2f} s", one / many)
        dist.barrier()


def accuracy(arguments):
    """Contiguous shards. Compare with the rows for "ours" from regression.py."""
    for name in ("protein", "heaton_modis") if arguments.data else ():
        x, y, x_test, y_test = shard(*regression_set(arguments, name))
        mean, variance = dd.SparseGP(x, y, process_group=dist.group.WORLD).fit(progress=False).predict(x_test)
        totals = torch.tensor([scores(mean, variance, y_test)[0] ** 2, 1], device=x.device) * len(y_test)
        dist.all_reduce(totals)
        if dist.get_rank() == 0:
            row(name, f"RMSE {(totals[0] / totals[1]).sqrt():.4f}")


if __name__ == "__main__":
    parts = {"step": step, "accuracy": accuracy}
    arguments = parse(parser(__doc__, parts), parts)
    if arguments.device == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    torch.set_num_threads(1)
    dist.init_process_group("nccl" if arguments.device == "cuda" else "gloo")
    for name in arguments.parts:
        parts[name](arguments)
    dist.destroy_process_group()
