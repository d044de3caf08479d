"""The experiments of Cai, Chow and Xi (arXiv 2212.12674). Tests 2 to 5 and 7 need --data; the rest are synthetic."""

import math

import matplotlib.pyplot as plt
import torch
from baselines import aca, by_proxies, gaussian, ours, proxy_points, randomized_svd, spectral_norm
from common import cloud, in_new_process, peak_mib, row, run_parts, timed
from plots import draw

import torchddgp as dd

RANKS = (10, 50, 130, 250)


def uniform(rows, columns, seed=0):
    return torch.rand(rows, columns, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def log_kernel(a, b):
    return torch.cdist(a, b).log_()


def inverse_kernel(a, b):
    return 1 / torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


def indicator_ratios(kernel, x, y, ranks, seeds):
    """FPS over uniform, for each indicator and for the largest error: geometric means over the seeds."""

    def measure(rank, selector, seed):
        rows, columns = (dd.select(points, rank, selector=selector, seed=seed) for points in (x, y))
        factors = dd.compress(kernel, x, y, method="two_sided", selector=(rows, columns))
        error = (kernel(x, y) - factors.left @ factors.right).abs().max().item()
        return torch.tensor([*dd.diagnostics.indicators(kernel, x, y, rows, columns, quadratic=True), error]).log()

    ratios = [
        sum(measure(rank, "fps", seed) - measure(rank, "uniform", seed) for seed in range(seeds)) for rank in ranks
    ]
    names = [*(f"indicator {number}" for number in range(1, 6)), "error"]
    return {
        name: [(rank, math.exp(logs[place] / seeds)) for rank, logs in zip(ranks, ratios, strict=True)]
        for place, name in enumerate(names)
    }


def experiments(arguments):
    x, y, z = (points.to(arguments.device) for points in (uniform(50, 2), uniform(100, 2, 1) + 1.2, uniform(100, 2, 2)))
    panels = {
        "Experiment 1: log kernel, two sets": indicator_ratios(log_kernel, x, y, range(3, 13), 10),
        "Experiment 2: Gaussian kernel, one set": indicator_ratios(gaussian(0.3), z, z, range(5, 45, 5), 10),
    }
    report(panels)
    draw(arguments.out / "experiments.png", panels, 2, "rank", "FPS / uniform")


def compare(kernel, x, y, ranks, methods):
    """Relative spectral errors. A method is a function of the rank, options for `compress`, "ACA" or "SVD"."""
    matrix = kernel(x, y)
    norm, curves = spectral_norm(matrix), {}
    for name, method in methods.items():
        if method == "SVD" and min(matrix.shape) <= 2000:
            values = torch.linalg.svdvals(matrix)
            curves[name] = [(rank, values[rank].item() / norm) for rank in ranks]
            continue
        # Both of these are nested, so one run serves every rank.
        if method in ("ACA", "SVD"):
            left, right = (
                aca(kernel, x, y, max(ranks))[:2] if method == "ACA" else randomized_svd(matrix, max(ranks) + 30)
            )
            factors = [(left[:, :rank], right[:rank]) for rank in ranks]
        else:
            factors = (method(rank) if callable(method) else ours(kernel, x, y, rank, **method) for rank in ranks)
        curves[name] = [(rank, spectral_norm(matrix, *pair) / norm) for rank, pair in zip(ranks, factors, strict=True)]
    return curves


def report(panels):
    for title, curves in panels.items():
        row(title, *(pair[0] for pair in next(iter(curves.values()))))
        for name, pairs in curves.items():
            row(name, *(f"{pair[1]:.1e}" for pair in pairs))


def publish(arguments, name, panels, columns):
    report(panels)
    draw(arguments.out / f"{name}.png", panels, columns, "rank", "relative error")


def manifold(scale=1.0):
    """Two small cubes under a hemisphere, laid out from the paper's description."""
    on_cube, on_dome = int(400 * scale), int(600 * scale)
    dome = torch.randn(on_dome, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    dome[:, 2].abs_()
    cubes = [
        0.4 * uniform(on_cube, 3, seed) + torch.tensor([shift, -0.2, -0.7]) for seed, shift in enumerate((-1, 0.6))
    ]
    return torch.cat([*cubes, dome / dome.norm(dim=1, keepdim=True)])


def geometry(x, shift, ranks, counts=(2000, 10_000)):
    y = x + x.new_tensor([0, 0, shift])
    proxies = proxy_points(inverse_kernel, x, y, counts)
    methods = {
        "DD-FPS": {"selector": "fps"},
        "ACA": "ACA",
        "proxy": lambda rank: by_proxies(inverse_kernel, x, y, proxies, rank),
    }
    return compare(inverse_kernel, x, y, ranks, {**methods, "default": {}, "SVD": "SVD"})


def test1(arguments):
    x = manifold().to(arguments.device)
    publish(
        arguments,
        "test1",
        {f"Shift {shift}": geometry(x, shift, (10, 30, 60, 90, 120)) for shift in (2.7, 2.0, 0.5)},
        3,
    )


def two_sets(arguments, name):
    points = cloud(arguments, name)
    # As in the paper, X has 8,000 points and Y 10,000, so in the gas set they overlap.
    return points[:8000], points[-10_000:], points.norm(dim=1).max().item()


def tests2and3(arguments):
    x, y, radius = two_sets(arguments, "gas_drift")
    named = {"ANC": "anchor_net", "FPS": "fps", "Unif": "uniform"}
    mixed = {f"{share:.0%} FPS": dd.Mixed(share) for share in (0.05, 0.1, 0.5)}
    two = {
        f"DD2-{name}": {"selector": selector, "method": "two_sided"} for name, selector in {**named, **mixed}.items()
    }
    one = {f"DD1-{name}": {"selector": selector} for name, selector in named.items()}
    curves = compare(gaussian(radius), x, y, RANKS, {**two, **one})
    sides = {name: curve for name, curve in curves.items() if "%" not in name}
    publish(
        arguments,
        "tests2and3",
        {"Test 2: selectors": {name: curves[name] for name in two}, "Test 3: one side or two": sides},
        2,
    )


AGAINST_ACA = {"ACA": "ACA", "DD-FPS": {"selector": "fps"}, "DD-ANC": {"selector": "anchor_net"}}


def test4(arguments):
    panels = {}
    for name in ("covertype", "gas_drift"):
        x, y, radius = two_sets(arguments, name)
        for share in (1.0, 0.5, 0.2):
            panels[f"{name}, width {share} R"] = compare(gaussian(share * radius), x, y, RANKS, AGAINST_ACA)
    publish(arguments, "test4", panels, 3)
    row("seconds at rank 250, gas_drift", "ACA", timed(lambda: aca(gaussian(radius), x, y, 250))[0])
    for selector in ("fps", "anchor_net"):
        row("", selector, timed(lambda selector=selector: ours(gaussian(radius), x, y, 250, selector=selector))[0])


def three_clusters():
    """100, 200 and 100 points from left to right, with the errors of ACA and the anchor net, and their 25 points."""
    x = torch.cat([uniform(rows, 2, seed) + torch.tensor([3.0 * seed, 0]) for seed, rows in enumerate((100, 200, 100))])
    methods = {"ACA": "ACA", "DD1-ANC": {"selector": "anchor_net"}}
    picks = {"ACA": aca(gaussian(0.5), x, x, 25)[2], "Anchor net": dd.select(x, 25, selector="anchor_net")}
    return x, compare(gaussian(0.5), x, x, (5, 15, 25, 40, 60, 90), methods), picks


def clusters(arguments):
    x, curves, picks = three_clusters()
    publish(arguments, "clusters_error", {"Three clusters": curves}, 1)
    figure, axes = plt.subplots(2, 1, figsize=(7, 3), layout="constrained")
    for axis, (name, rows) in zip(axes, picks.items(), strict=True):
        axis.scatter(*x.T, s=4)
        axis.scatter(*x[rows].T, s=22, color="C3")
        axis.set(title=f"{name}: 25 points", aspect="equal")
    figure.savefig(arguments.out / "clusters_points.png", dpi=80)


def test5(arguments):
    x, y, radius = two_sets(arguments, "gas_drift")
    kernel, panels = gaussian(0.2 * radius), {}
    for title, other in (("Symmetric", x), ("Rectangular", y)):
        pivots = aca(kernel, x, other, max(RANKS))[2]
        methods = {
            "ACA": "ACA",
            "DD1-ACA": lambda rank, other=other, pivots=pivots: ours(kernel, x, other, rank, selector=pivots[:rank]),
            "DD1-ANC": {"selector": "anchor_net"},
            "DD1-ANC, r samples": {"selector": "anchor_net", "oversample": 1},
        }
        panels[title] = compare(kernel, x, other, RANKS, methods)
    publish(arguments, "test5", panels, 2)


def growth(rows, columns, device="cpu"):
    """Seconds, MiB beyond the start, and the estimated error."""
    before = peak_mib()
    x, y = uniform(rows, columns).to(device), 2 + uniform(rows, columns, 1).to(device)
    seconds, factors = timed(lambda: dd.compress(log_kernel, x, y, rank=20, selector="fps"))
    return seconds, peak_mib() - before, factors.estimate_error()


def test6(arguments):
    sizes = (20_000, 200_000)
    row("d", "rows", "seconds", "MiB", "error")
    for columns in (3, 10, 50, 100):
        for rows in sizes:
            row(columns, rows, *in_new_process(growth, rows, columns, arguments.device))


def test7(arguments):
    x = cloud(arguments, "har")
    radius = x.norm(dim=1).max()
    y = x + 2 * radius / x.shape[1] ** 0.5
    bump = 0.8 / torch.cdist(x, y).max() ** 2
    kernels = {
        "1: distance": torch.cdist,
        "2: log": log_kernel,
        "3: inverse quadratic": lambda a, b: 1 / (1 + (torch.cdist(a, b) / radius).square()),
        "4: bump": lambda a, b: torch.exp(-1 / (1 - bump * torch.cdist(a, b).square())),
        "5: non-symmetric": lambda a, b: a[:, :1] / torch.cdist(a, b),
        "6: cubic": lambda a, b: (dot := a @ b.T) + dot**2 + dot**3,
    }
    # One selection serves all six kernels.
    chosen = {(name, rank): dd.select(y, 2 * rank, selector=name) for name in ("fps", "anchor_net") for rank in RANKS}
    panels = {}
    for title, kernel in kernels.items():
        methods = {
            label: lambda rank, kernel=kernel, name=name: ours(kernel, x, y, rank, selector=chosen[name, rank])
            for label, name in (("DD-FPS", "fps"), ("DD-ANC", "anchor_net"))
        }
        panels[title] = compare(kernel, x, y, RANKS, {"ACA": "ACA", **methods, "default": {}})
    publish(arguments, "test7", panels, 3)


if __name__ == "__main__":
    parts = (experiments, test1, tests2and3, test4, test5, clusters, test6, test7)
    run_parts(__doc__, {part.__name__: part for part in parts})
