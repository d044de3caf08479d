"""`solve`: its arguments, and its gradient."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ._approximation.products import LEAST_BLOCK, blocks
from ._compression.matrix import KernelLike, KernelMatrix
from ._errors import warn_accuracy
from ._inputs import Array, as_count, as_number, as_points, as_targets, as_tensor
from ._kernels.covariance import Covariance, require_plain_kernel
from ._linalg.autograd import as_leaves, first_order_only, gradients
from ._prediction.solver import MOST_PASSES, KernelSystem, Solution
from ._runtime import entry_point


@entry_point
def solve(
    kernel: KernelLike,
    x: Array,
    rhs: Array,
    *,
    noise: float | Array,
    tol: float = 1e-6,
    max_iterations: int = MOST_PASSES,
    progress: bool = True,
    seed: int = 0,
) -> Solution:
    """Solve `(K + noise) values = rhs` for the exact kernel matrix K of `x`, in memory linear in the rows.

    Each pass of conjugate gradients streams K, so takes quadratic time; landmarks and neighbours make the passes few.
    `values` carries gradients to the kernel's parameters, `x`, `rhs` and `noise`, at the cost of one more solve.

    Args:
        kernel: A positive semi-definite GPyTorch kernel; or, far slower, a callable as in `compress`.
        x: n x d.
        rhs: n, or n x t.
        noise: One variance, or n of them. Zero interpolates.
        tol: The relative residual to reach. Stopping short of it gives an `AccuracyWarning`.
        max_iterations: The most passes.
        progress: Show a progress bar in a terminal or a notebook, once the work has taken a few seconds.
        seed: Fixes the preconditioner.
    """
    points = as_points(x, "x")
    given = as_tensor(rhs, "rhs", points.device)
    sides, variances = as_targets(given, "rhs", points), as_tensor(noise, "noise", points.device)
    variances = variances.reshape(1).expand(len(points)) if variances.numel() == 1 else variances
    variances = as_targets(variances, "noise", points).double()
    if variances.shape[1] != 1 or (variances < 0).any():
        raise ValueError("noise must be one variance, or one for each row, and none of them negative")
    tol, most = as_number(tol, "tol", 0, 1), as_count(max_iterations, "max_iterations")
    if not isinstance(kernel, Kernel) and callable(kernel):
        kernel = _FunctionKernel(kernel, points)
    require_plain_kernel(kernel, "kernel")
    covariance = Covariance(kernel, points.detach())
    system = KernelSystem(covariance, points, variances[:, 0], as_count(seed, "seed", 0))
    run = functools.partial(system.solve, tol=tol, shown=progress, most_passes=most)
    found = run(sides.detach().double())
    values = _Solved.apply(run, covariance, found.values, points, sides.double(), variances, *covariance.values)
    values, residual = values.to(torch.promote_types(points.dtype, sides.dtype)), found.residual
    if values.dtype != torch.float64:
        residual = system.residual(values.detach().double(), sides.detach().double())
    _warn_if_short(found._replace(residual=residual), tol, rounded=found.residual <= tol)
    return Solution(values.reshape(given.shape), found.iterations, residual)


def _warn_if_short(found: Solution, tol: float, rounded: bool = False) -> None:
    if found.residual > tol:
        cure = "float32 holds no closer solution, so pass float64" if rounded else "raise noise or max_iterations"
        warn_accuracy(
            f"solve stopped after {found.iterations} passes at a relative residual of {found.residual:.1e}, above "
            f"tol={tol:g}; {cure}, or raise tol"
        )


class _Solved(torch.autograd.Function):
    """Gives the solution its gradient: with A u = grad, that of rhs is u, and that of A is `-u values'`."""

    @staticmethod
    def forward(ctx: Any, run: functools.partial, covariance: Covariance, values: Tensor, *inputs: Tensor) -> Tensor:
        ctx.run, ctx.covariance = run, covariance
        ctx.save_for_backward(values, *inputs)
        return values.clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (values, x, _, _, *parameters), needed = ctx.saved_tensors, ctx.needs_input_grad[3:]
        found = ctx.run(grad.contiguous())
        _warn_if_short(found, ctx.run.keywords["tol"])
        pulled, leaves = found.values, as_leaves([x, *parameters], [needed[0], *needed[3:]])
        covariance, totals = ctx.covariance.with_values(leaves[1:]), [torch.zeros_like(leaf) for leaf in leaves]
        parts = blocks(len(x), x.device) if any(leaf.requires_grad for leaf in leaves) else []
        for down, across in itertools.combinations_with_replacement(parts, 2):
            weights = pulled[down] @ values[across].T
            with torch.enable_grad():
                points = covariance.embed(leaves[0][down])
                if down == across:
                    block = covariance.gram(points)
                else:
                    block = covariance.cross(points, covariance.embed(leaves[0][across]))
                    weights += values[down] @ pulled[across].T
                more = gradients([block], [-weights], leaves)
            totals = [total if part is None else total + part for total, part in zip(totals, more, strict=True)]
        return None, None, None, totals[0], pulled, -(pulled * values).sum(1, keepdim=True), *totals[1:]


class _FunctionKernel(Kernel):
    """A callable on two matrices of points, given GPyTorch's batches and diagonals."""

    def __init__(self, function: Callable[[Tensor, Tensor], Array], points: Tensor) -> None:
        super().__init__()
        self._matrix = KernelMatrix(function, points.detach(), None)
        if self._matrix.requires_grad:
            raise NotImplementedError(
                "solve cannot reach the tensors inside a callable; use a GPyTorch kernel, or no_grad"
            )

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if x1.ndim > 2:
            return torch.stack([self.forward(a, b, diag) for a, b in zip(x1, x2, strict=True)])
        if diag:
            pairs = zip(x1.split(LEAST_BLOCK), x2.split(LEAST_BLOCK), strict=True)
            return torch.cat([self.forward(a, b).diagonal() for a, b in pairs])
        return self._matrix.evaluate(x1, x2).double()
