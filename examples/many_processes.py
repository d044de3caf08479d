"""Each process holds a shard: `torchrun --standalone --nproc-per-node 2 examples/many_processes.py`."""

import os

import torch
import torch.distributed as dist

import torchddgp as dd

device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if torch.cuda.is_available() else "cpu")
if device.type == "cuda":
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

torch.manual_seed(dist.get_rank())
x, x_new = torch.rand(3000, 2, device=device), torch.rand(200, 2, device=device)
y = torch.sin(6 * x[:, 0]) * x[:, 1] + 0.1 * torch.randn(3000, device=device)

mean, _ = dd.SparseGP(x, y, process_group=dist.group.WORLD).fit().predict(x_new)
if dist.get_rank() == 0:
    print(f"RMSE {(mean - torch.sin(6 * x_new[:, 0]) * x_new[:, 1]).square().mean().sqrt():.3f}")
dist.destroy_process_group()
