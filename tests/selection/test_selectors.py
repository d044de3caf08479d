import pytest
import torch

import torchddgp as dd
from tests.support import Largest, close, distance, points

NAMES = ["auto", "fps", "anchor_net", "uniform", "mixed", "d2"]


def plain_fps(x, start, count):
    x, picks = x.double(), [start]
    gaps = torch.full((len(x),), torch.inf, dtype=torch.float64, device=x.device)
    while len(picks) < count:
        gaps = torch.minimum(gaps, (x - x[picks[-1]]).square().sum(1))
        gaps[picks[-1]] = -1
        picks.append(int(gaps.argmax()))
    return picks


CLOUDS = {
    "cube": lambda: points(40_000, 3),
    "high": lambda: torch.randn(20_000, 30),
    "grid": lambda: torch.cartesian_prod(torch.arange(150.0), torch.arange(130.0)),
    "repeats": lambda: torch.randint(5, (20_000, 3)).float(),
    "one_hot": lambda: torch.eye(40).repeat(20, 1),
    "offset": lambda: 500 + torch.rand(500, 1),
    "outlier": lambda: torch.cat([points(2000), torch.full((1, 2), 1e9)]),
}


@pytest.mark.parametrize("cloud", CLOUDS)
def test_fps_makes_the_plain_loops_picks(cloud, device):
    x = CLOUDS[cloud]().to(device)
    assert dd.select(x, 200, selector=dd.FarthestPoint(start=7)).tolist() == plain_fps(x, 7, 200)


@pytest.mark.parametrize("selector", NAMES)
@pytest.mark.parametrize("cloud", ["high", "repeats", "offset"])
def test_selection_is_distinct_repeatable_and_linear(selector, cloud, device):
    x = CLOUDS[cloud]().to(device)
    state = torch.get_rng_state()
    with Largest() as largest:
        picks = dd.select(x, 150, selector=selector, seed=3)
    assert picks.dtype == torch.long and picks.device.type == device.type
    assert len(picks.unique()) == len(picks) == 150
    assert torch.equal(picks, dd.select(x, 150, selector=selector, seed=3))
    assert torch.equal(state, torch.get_rng_state())
    assert largest.entries <= max(150 * len(x), 2**19)


@pytest.mark.parametrize("selector", NAMES)
def test_all_rows_of_a_set_with_repeats(selector):
    x = torch.tensor([[0.0], [1.0], [0.0], [1.0]])
    assert sorted(dd.select(x, 9, selector=selector).tolist()) == [0, 1, 2, 3]
    assert dd.select(x[:1], 1, selector=selector).tolist() == [0]


def test_d2_draws_in_proportion_to_squared_distance():
    x = torch.tensor([[0.0], [1.0], [3.0], [7.0]])
    draws = torch.stack([dd.select(x, 3, selector="d2", seed=seed) for seed in range(1200)])
    squared, expected = distance(x, x).square(), torch.zeros(4)
    for first in range(4):
        for second, chance in enumerate(squared[first] / squared[first].sum()):
            gaps = torch.minimum(squared[first], squared[second])
            expected += chance * gaps / gaps.sum() / 4
    assert (torch.bincount(draws[:, 2]) / len(draws) - expected).abs().max() < 0.04


def test_mixed_starts_with_its_share_of_fps():
    x = points(500)
    assert torch.equal(dd.Mixed(0.25)(x, 40)[:10], dd.select(x, 10, selector="fps"))


@pytest.mark.parametrize("columns", [2, 561])
def test_anchor_net_reaches_a_small_cluster(columns):
    x = torch.cat([torch.randn(3000, columns), torch.randn(10, columns) + 30])
    assert (dd.select(x, 30, selector="anchor_net") >= 3000).any()


def test_callables_and_indices_are_selectors():
    x = points(50)
    assert (
        dd.select(x, 3, selector=lambda x, count: x[:, 0].argsort()[:count]).tolist() == x[:, 0].argsort()[:3].tolist()
    )
    assert dd.select(x, 2, selector=torch.tensor([4, 9, 1])).tolist() == [4, 9]


@pytest.mark.parametrize(
    ("selector", "message"),
    [
        ("kmeans", "choose from 'auto', 'fps'"),
        (lambda x, count: [1, 1, 2], "distinct"),
        (lambda x, count: [1, 2], "returned 2"),
        (torch.tensor([1, 2, 50]), "0 to 49"),
        (torch.tensor([1.0, 2, 3]), "integer"),
    ],
)
def test_bad_selectors_are_named(selector, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dd.select(points(50), 3, selector=selector)


def test_covering_radius_equals_its_definition(device):
    x = points(3000, 4, device=device)
    close(dd.covering_radius(x + 1e6, torch.arange(20)), distance(x, x[:20]).amin(1).max(), 1e-8)
