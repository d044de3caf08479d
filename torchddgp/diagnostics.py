"""The paper's subset quality indicators, discrete Lipschitz constants and error bounds.

Every function takes a kernel and points as `compress` does, with `rows` indexing `x` (m x d) and `columns` indexing
`y` (n x d, or `None` for `x`). Distances are Euclidean in the given coordinates, and the bounds are on the largest
entry of the error. Memory is linear in the rows throughout; time is as stated.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ._compression.matrix import KernelLike, KernelMatrix
from ._inputs import Array, as_indices
from ._runtime import entry_point, row_chunks
from ._selection.distances import centre_of, centred, nearest_centre, squared_distances
from ._selection.selectors import covering_radius

__all__ = [
    "Bounds",
    "Indicators",
    "LipschitzConstants",
    "indicators",
    "lipschitz_constants",
    "one_sided_bounds",
    "projection_bounds",
    "two_sided_bounds",
]


class Indicators(NamedTuple):
    """The five indicators in the paper's order, for S1 = `x[rows]` and S2 = `y[columns]`. Smaller is better.

    Attributes:
        entry_gap: The farthest that an entry of K is from every entry of K_S1S2, if it was asked for.
        row_gap: The farthest that a row of K_XS2 is from every row of K_S1S2.
        row_radius: The covering radius of S1 in X.
        column_radius: The covering radius of S2 in Y.
        inverse_norm: The spectral norm of the pseudo-inverse of K_S1S2.
    """

    entry_gap: float | None
    row_gap: float
    row_radius: float
    column_radius: float
    inverse_norm: float


class LipschitzConstants(NamedTuple):
    """The discrete Lipschitz constants.

    Attributes:
        joint: L(X x Y, S1 x S2), if it was asked for.
        in_x: L(X, S1) over S2.
        in_y: L(Y, S2) over S1.
    """

    joint: float | None
    in_x: float
    in_y: float


class Bounds(NamedTuple):
    """Two bounds on one error.

    Attributes:
        algebraic: The tighter one, from entries of the matrix.
        geometric: The one from Lipschitz constants and covering radii.
    """

    algebraic: float
    geometric: float


@torch.no_grad()
@entry_point
def indicators(
    kernel: KernelLike, x: Array, y: Array | None, rows: Array, columns: Array, *, quadratic: bool = False
) -> Indicators:
    """How well two subsets suit a factorization, in linear time. `quadratic` adds the first, in O(m n) time."""
    matrix, rows, columns = _checked(kernel, x, y, rows, columns)
    tall = matrix.transpose().rows(columns).T
    entry_gap = None
    if quadratic:
        known, entry_gap = tall[rows].flatten().sort().values, 0.0
        for _, block in _row_blocks(matrix, _all(matrix.x), 1):
            above = torch.searchsorted(known, block).clamp_max_(len(known) - 1)
            gaps = torch.minimum((known[above] - block).abs(), (known[(above - 1).clamp_min_(0)] - block).abs())
            entry_gap = max(entry_gap, float(gaps.max()))
    profiles = centred(tall)
    row_gap = float(nearest_centre(profiles, profiles[rows])[0].max().sqrt())
    return Indicators(
        entry_gap, row_gap, _radius(matrix.x, rows), _radius(matrix.y, columns), _inverse_norm(tall[rows])
    )


@torch.no_grad()
@entry_point
def lipschitz_constants(
    kernel: KernelLike, x: Array, y: Array | None, rows: Array, columns: Array, *, quadratic: bool = False
) -> LipschitzConstants:
    """The constants of two subsets, in linear time. `quadratic` adds the joint one, in O(m n |S1| |S2|) time."""
    matrix, rows, columns = _checked(kernel, x, y, rows, columns)
    joint = _joint_constant(matrix, _all(matrix.x), rows, columns) if quadratic else None
    return LipschitzConstants(
        joint, _constant_in_y(matrix.transpose(), columns, rows), _constant_in_y(matrix, rows, columns)
    )


@torch.no_grad()
@entry_point
def two_sided_bounds(kernel: KernelLike, x: Array, y: Array | None, rows: Array, columns: Array) -> Bounds:
    """Bounds for `K_XS2 K_S1S2^+ K_S1Y` with no truncation, in O(m n |S1| |S2|) time."""
    matrix, rows, columns = _checked(kernel, x, y, rows, columns)
    tall, wide = matrix.transpose().rows(columns).T, matrix.rows(rows).T
    core, inverse_norm = tall[rows], _inverse_norm(tall[rows])
    row_gaps, column_gaps = _distances(tall, tall[rows]), _distances(wide, wide[columns])
    algebraic = 0.0
    for part, block in _row_blocks(matrix, _all(matrix.x), len(columns)):
        best = torch.full_like(block, torch.inf)
        for place in range(len(rows)):
            gap = row_gaps[part, place, None, None]
            terms = (block[..., None] - core[place]).abs() + gap + column_gaps * (1 + inverse_norm * gap)
            best = torch.minimum(best, terms.amin(2))
        algebraic = max(algebraic, float(best.max()))

    joint = _joint_constant(matrix, _all(matrix.x), rows, columns)
    in_x = len(columns) ** 0.5 * _constant_in_y(matrix.transpose(), columns, rows)
    in_y = len(rows) ** 0.5 * _constant_in_y(matrix, rows, columns)
    delta_x, delta_y = _radius(matrix.x, rows), _radius(matrix.y, columns)
    geometric = (joint + in_x) * delta_x + (joint + in_y) * delta_y + inverse_norm * in_x * in_y * delta_x * delta_y
    return Bounds(algebraic, geometric)


@torch.no_grad()
@entry_point
def projection_bounds(
    kernel: KernelLike, x: Array, y: Array | None, rows: Array, columns: Array
) -> tuple[float, float]:
    """Bounds for projecting K on the span of its `columns`, and on that of its `rows`, in O(m n |S|) time."""
    matrix, rows, columns = _checked(kernel, x, y, rows, columns)
    return float(_projection_gaps(matrix, columns).max()), float(_projection_gaps(matrix.transpose(), rows).max())


@torch.no_grad()
@entry_point
def one_sided_bounds(kernel: KernelLike, x: Array, y: Array | None, rows: Array, columns: Array) -> Bounds:
    """Bounds for `U K_IY`, where `rows` is the skeleton I of the sampled `columns`, in O(m^2 n |S|) time.

    They hold if the decomposition of the sampled columns is exact, as with `oversample=1` and a named selector.
    """
    matrix, rows, columns = _checked(kernel, x, y, rows, columns)
    gaps, spread, everyone = _projection_gaps(matrix, columns), 2 * len(rows), _all(matrix.x)
    constant = (
        _joint_constant(matrix, everyone, everyone, columns)
        + (1 + spread) * len(everyone) ** 0.5 * _constant_in_y(matrix, everyone, columns)
        + spread * _joint_constant(matrix, rows, rows, columns)
    )
    return Bounds(float(gaps.max() + spread * gaps[rows].max()), constant * _radius(matrix.y, columns))


def _checked(
    kernel: KernelLike, x: Array, y: Array | None, rows: Array, columns: Array
) -> tuple[KernelMatrix, Tensor, Tensor]:
    matrix = KernelMatrix(kernel, x, y)
    rows = as_indices(rows, "rows", matrix.shape[0], matrix.device)
    return matrix, rows, as_indices(columns, "columns", matrix.shape[1], matrix.device)


def _all(points: Tensor) -> Tensor:
    return torch.arange(len(points), device=points.device)


def _row_blocks(matrix: KernelMatrix, rows: Tensor, depth: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Whole rows a few at a time, leaving room for `depth` numbers an entry."""
    for part in row_chunks(len(rows), matrix.shape[1] * depth, matrix.device):
        yield rows[part], matrix.rows(rows[part])


def _radius(points: Tensor, indices: Tensor) -> float:
    return float(covering_radius(points.double(), indices))


def _distances(a: Tensor, b: Tensor) -> Tensor:
    centre = centre_of(b)
    return squared_distances(a - centre, b - centre).sqrt_()


def _inverse_norm(core: Tensor) -> float:
    values = torch.linalg.svdvals(core)
    values = values[values > max(core.shape) * torch.finfo(core.dtype).eps * values[0]]
    return 1 / float(values[-1]) if len(values) else 0.0


def _steepest(change: Tensor, distance: Tensor) -> float:
    return float(torch.where(distance > 0, change.abs() / distance, 0).max())


def _constant_in_y(matrix: KernelMatrix, rows: Tensor, columns: Tensor) -> float:
    distance = _distances(matrix.y, matrix.y[columns])
    blocks = _row_blocks(matrix, rows, len(columns))
    return max(_steepest(block[..., None] - block[:, None, columns], distance) for _, block in blocks)


def _joint_constant(matrix: KernelMatrix, among: Tensor, rows: Tensor, columns: Tensor) -> float:
    """L(among x Y, rows x columns)."""
    core, across, steepest = matrix.entries(rows, columns), _distances(matrix.y, matrix.y[columns]), 0.0
    for part, block in _row_blocks(matrix, among, len(columns)):
        down = _distances(matrix.x[part], matrix.x[rows])
        for place in range(len(rows)):
            distance = torch.hypot(down[:, place, None, None], across)
            steepest = max(steepest, _steepest(block[..., None] - core[place], distance))
    return steepest


def _projection_gaps(matrix: KernelMatrix, columns: Tensor) -> Tensor:
    """For each row x: max over y of min over v of `|k(x, y) - k(x, v)| + |K_Xy - K_Xv|`."""

    def differences() -> Iterator[Tensor]:
        return (
            block[..., None] - block[:, None, columns] for _, block in _row_blocks(matrix, _all(matrix.x), len(columns))
        )

    apart = torch.as_tensor(sum(difference.square().sum(0) for difference in differences())).sqrt()
    return torch.cat([(difference.abs() + apart).amin(2).amax(1) for difference in differences()])
