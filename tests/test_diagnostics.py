import pytest
import torch

import torchddgp as dd
from tests.support import distance, gaussian, points
from torchddgp import diagnostics


@pytest.fixture(params=[gaussian, lambda a, b: (1 + a[:, :1]) * distance(a, b + 2).log()], ids=["gaussian", "log"])
def case(request, small_chunks, device):
    x, y = points(25, device=device), points(35, device=device)
    return request.param, x, y, dd.select(x, 4, selector="fps"), dd.select(y, 6, selector="fps")


def test_indicators_equal_their_definitions(case):
    kernel, x, y, rows, columns = case
    matrix = kernel(x, y)
    core = matrix[rows][:, columns]
    expected = [
        (matrix[..., None] - core.flatten()).abs().amin(2).max(),
        distance(matrix[:, columns], core).amin(1).max(),
        distance(x, x[rows]).amin(1).max(),
        distance(y, y[columns]).amin(1).max(),
        torch.linalg.matrix_norm(torch.linalg.pinv(core), 2),
    ]
    assert list(diagnostics.indicators(*case, quadratic=True)) == pytest.approx([value.item() for value in expected])
    assert diagnostics.indicators(*case).entry_gap is None


def test_lipschitz_constants_equal_their_definitions(case):
    kernel, x, y, rows, columns = case
    matrix, down, across = kernel(x, y), distance(x, x[rows]), distance(y, y[columns])
    core = matrix[rows][:, columns]
    slopes = [
        (matrix[:, :, None, None] - core) / torch.hypot(down[:, None, :, None], across[None, :, None]),
        (matrix[:, None, columns] - core) / down[..., None],
        (matrix[rows][..., None] - core[:, None]) / across,
    ]
    expected = [slope.abs().nan_to_num(0).max().item() for slope in slopes]
    assert list(diagnostics.lipschitz_constants(*case, quadratic=True)) == pytest.approx(expected)


def test_the_two_sided_and_projection_bounds_hold(case):
    kernel, x, y, rows, columns = case
    matrix = kernel(x, y)
    tall, wide, core = matrix[:, columns], matrix[rows], matrix[rows][:, columns]
    bounds = diagnostics.two_sided_bounds(*case)
    assert (matrix - tall @ torch.linalg.pinv(core) @ wide).abs().max() <= bounds.algebraic <= bounds.geometric
    first, second = distance(tall, core)[:, None, :, None], distance(wide.T, core.T)[None, :, None]
    terms = (matrix[..., None, None] - core).abs() + first + second + first * second / torch.linalg.svdvals(core)[-1]
    assert bounds.algebraic == pytest.approx(terms.amin((2, 3)).max().item())
    by_columns, by_rows = diagnostics.projection_bounds(*case)
    assert (matrix - tall @ torch.linalg.pinv(tall) @ matrix).abs().max() <= by_columns
    assert (matrix - matrix @ torch.linalg.pinv(wide) @ wide).abs().max() <= by_rows
    terms = (matrix[..., None] - tall[:, None]).abs() + distance(matrix.T, tall.T)
    assert by_columns == pytest.approx(terms.amin(2).max().item())


def test_the_one_sided_bounds_hold_and_vanish_with_all_columns(case):
    kernel, x, y, _, columns = case
    factors = dd.compress(kernel, x, y, selector=columns)
    bounds = diagnostics.one_sided_bounds(kernel, x, y, factors.rows, factors.columns)
    assert (kernel(x, y) - factors.left @ factors.right).abs().max() <= bounds.algebraic <= bounds.geometric
    assert diagnostics.one_sided_bounds(kernel, x, y, factors.rows, torch.arange(len(y))) == (0, 0)
