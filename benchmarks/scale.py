"""Time and peak memory as the rows grow, each size in a new process, on memory-mapped synthetic data."""

import math
import statistics
import tempfile
from pathlib import Path

import numpy as np
import torch
from common import in_new_process, parse, parser, peak_mib, row, timed

import torchddgp as dd


def signal(x):
    return torch.sin(6 * x[:, :4]).prod(1) + x[:, 4:].sum(1)


def write_data(folder, rows):
    torch.manual_seed(0)
    x = torch.rand(rows, 8)
    np.save(folder / "x.npy", x.numpy())
    np.save(folder / "y.npy", (signal(x) + 0.1 * torch.randn(rows)).numpy())


def compress(x, y, x_new):
    dd.compress(lambda a, b: torch.cdist(a, b + 2).log(), x, x, rank=64)


def step(x, y, x_new):
    dd.SparseGP(x, y, rank=512, neighbors=0).loss().backward()


def fit_and_predict(x, y, x_new, truth=signal, **options):
    fitting, gp = timed(lambda: dd.SparseGP(x, y, **options).fit(progress=False))
    error = (gp.predict(x_new)[0] - truth(x_new)).square().mean().sqrt()
    single = statistics.median(timed(lambda point=point: gp.predict(point))[0] for point in x_new[:100, None])
    return f"fit {fitting:.0f} s, RMSE {error:.4f}, {tuple(gp.choices)}, one point {1000 * single:.1f} ms"


def low_rank(x, y, x_new):
    return fit_and_predict(x, y, x_new, rank=512, neighbors=0)


def fine_detail(x, y, x_new):
    """Two of the columns, and waves at six scales, so that every further row has something to show."""

    def waves(points):
        turns = [(2 * 3**level, points[:, 0] * math.cos(level) + points[:, 1] * math.sin(level)) for level in range(6)]
        return sum(torch.sin(math.tau * count * along) / count**0.3 for count, along in turns)

    x, x_new = torch.as_tensor(x[:, :2].copy() if isinstance(x, np.ndarray) else x[:, :2]), x_new[:, :2]
    noise = 0.1 * torch.randn(len(x), generator=torch.Generator().manual_seed(2)).to(x)
    return fit_and_predict(x, waves(x) + noise, x_new, truth=waves)


def classes(x, y, x_new):
    gp = dd.SparseGP(x, y > 2, likelihood="bernoulli").fit(progress=False)
    return f"RMSE {(gp.predict(x_new)[0] - torch.special.ndtr(10 * (signal(x_new) - 2))).square().mean().sqrt():.3f}"


JOBS = {"compress": compress, "step": step, "low_rank": low_rank, "default": fit_and_predict}
JOBS |= {"detail": fine_detail, "classes": classes}


def measure(job, folder, device):
    x, y = (np.load(folder / f"{name}.npy", mmap_mode="r") for name in "xy")
    if device != "cpu":
        x, y = (torch.tensor(part, device=device) for part in (x, y))
    x_new = torch.rand(min(len(x) // 10, 100_000), 8, generator=torch.Generator().manual_seed(1)).to(device)
    seconds, note = timed(lambda: JOBS[job](x, y, x_new))
    return round(seconds, 1), round(peak_mib()), note or ""


if __name__ == "__main__":
    options = parser(__doc__, JOBS)
    options.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    arguments = parse(options, JOBS)
    row("job", "rows", "seconds", "peak MiB", "")
    for rows in arguments.rows:
        with tempfile.TemporaryDirectory(dir=arguments.out) as folder:
            in_new_process(write_data, Path(folder), rows)
            for job in arguments.parts:
                result = in_new_process(measure, job, Path(folder), arguments.device)
                row(job, f"{rows:,}", *map(str, result or ["failed"]))
