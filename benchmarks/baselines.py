"""Other ways to a low-rank matrix. Each returns `left` and `right`."""

import torch

import torchddgp as dd


def aca(kernel, x, y, rank):
    """Adaptive cross approximation with partial pivoting (Bebendorf and Rjasanow, 2003), and its pivot columns.

    A row with no residual left is passed over for the next unused one, so it never stops early by accident.
    """
    left, right = x.new_zeros(rank, len(x)), x.new_zeros(rank, len(y))
    unused, columns, pivot = torch.ones_like(x[:, 0], dtype=torch.bool), [], 0
    while len(columns) < rank and unused.any():
        done = len(columns)
        unused[pivot] = False
        residual = kernel(x[pivot, None], y)[0] - left[:done, pivot] @ right[:done]
        residual[columns] = 0
        column = int(residual.abs().argmax())
        if residual[column] == 0:
            pivot = int(unused.byte().argmax())
            continue
        right[done] = residual / residual[column]
        left[done] = kernel(x, y[column, None])[:, 0] - right[:done, column] @ left[:done]
        columns.append(column)
        pivot = int(left[done].abs().masked_fill(~unused, -1).argmax())
    return left.T, right, torch.tensor(columns, device=x.device)


def proxy_points(kernel, x, y, counts=(2000, 10_000)):
    """Points that stand in for Y's bounding box (Xing and Chow, 2020), with the paper's sample sizes."""
    generator = torch.Generator().manual_seed(0)
    inside_x, inside_y = (
        points.amin(0) + (points.amax(0) - points.amin(0)) * torch.rand(count, x.shape[1], generator=generator).to(x)
        for points, count in zip((x, y), counts, strict=True)
    )
    return inside_y[dd.interpolative_decomposition(kernel(inside_x, inside_y).T, rank=600, tol=1e-14)[1]]


def by_proxies(kernel, x, y, proxies, rank):
    basis, rows = dd.interpolative_decomposition(kernel(x, proxies), rank=rank)
    return basis, kernel(x[rows], y)


def randomized_svd(matrix, rank):
    torch.manual_seed(0)
    u, values, v = torch.svd_lowrank(matrix, q=rank + 10, niter=2)
    return u[:, :rank] * values[:rank], v[:, :rank].T


def ours(kernel, x, y, rank, **options):
    factors = dd.compress(kernel, x, y, rank=rank, **options)
    return factors.left, factors.right


def spectral_norm(matrix, left=None, right=None):
    """Of `matrix - left @ right`, by block power iteration."""
    left, right = (matrix[:, :0], matrix[:0]) if left is None else (left, right)
    vectors = torch.randn(matrix.shape[1], 6, generator=torch.Generator().manual_seed(0)).to(matrix)
    for _ in range(3):
        image = matrix @ vectors - left @ (right @ vectors)
        vectors = torch.linalg.qr((image.T @ matrix - image.T @ left @ right).T).Q
    return torch.linalg.matrix_norm(matrix @ vectors - left @ (right @ vectors), 2).item()


def gaussian(width):
    return lambda a, b: torch.cdist(a, b).square_().div_(-(width**2)).exp_()
