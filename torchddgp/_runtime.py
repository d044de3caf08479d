"""What depends on the machine: chunk sizes, memory, precision and random numbers."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

# Entries in one chunk: within the cache on a CPU, enough to fill a GPU.
CPU_CHUNK = 2**19
ACCELERATOR_CHUNK = 2**25


def row_chunks(rows: int, width: int, device: torch.device, least: int = 1) -> list[slice]:
    """Slices that cover `rows`, sized for work on `width` entries a row."""
    step = max(least, (CPU_CHUNK if device.type == "cpu" else ACCELERATOR_CHUNK) // max(width, 1))
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def require_float64(device: torch.device, name: str) -> None:
    if not _has_float64(device):
        raise TypeError(f"{name} is on {device}, which has no float64; move the data to the CPU or to CUDA")


@functools.cache
def _has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def require_memory(entries: int, what: str, remedy: str, device: torch.device) -> None:
    """Refuse work that needs more float64 `entries` than fit, before any of it is done."""
    needed = 8 * entries
    if needed > 2**26 and needed > (limit := _memory_limit(device)):
        raise MemoryError(f"{what} needs {needed / 2**30:.1f} GiB, but {limit / 2**30:.1f} GiB are available; {remedy}")


def _memory_limit(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if sys.platform == "win32":
        return float("inf")
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    mapped = _first_number("/proc/self/statm") or 0
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space - page * mapped)
    if container := _first_number("/sys/fs/cgroup/memory.max"):
        limits.append(container)
    return min(limits)


def _first_number(path: str) -> int | None:
    try:
        return int(Path(path).read_text().split()[0])
    except (OSError, ValueError):
        return None


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Suspend autocast, TF32 and bfloat16 products. Also a decorator."""
    backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    reduced = [(backend, backend.fp32_precision) for backend in backends if backend.fp32_precision in ("tf32", "bf16")]
    with contextlib.ExitStack() as stack:
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        for backend, precision in reduced:
            stack.callback(setattr, backend, "fp32_precision", precision)
            backend.fp32_precision = "ieee"
        yield


class Random:
    """A private stream of random numbers. Drawn on the CPU, so one seed gives one result on every device."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self._generator = torch.Generator("cpu").manual_seed(seed)
        self._device = device

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64, device="cpu").to(self._device)

    def integers(self, high: int, count: int) -> Tensor:
        return torch.randint(high, (count,), generator=self._generator, device="cpu").to(self._device)

    def permutation(self, size: int) -> Tensor:
        return torch.randperm(size, generator=self._generator, device="cpu").to(self._device)

    def subset(self, size: int, count: int) -> Tensor:
        """`count` distinct integers below `size` (all, if fewer), in random order and in O(count) memory."""
        if size <= 64 * count:
            return self.permutation(size)[:count]
        drawn = self.integers(size, 2 * count + 64).unique()
        return drawn[self.permutation(len(drawn))[:count]]
