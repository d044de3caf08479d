"""The sums with neighbours: a Vecchia approximation of what the landmarks leave out, differentiated by hand.

With R the residual covariance of a term's set, the last row a of the inverse of R's Cholesky factor whitens the
term's own row given its neighbours, and its last entry is `1 / sqrt(d)`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels.covariance import Covariance
from .._linalg.factor import cholesky, effective_noise, solve_lower, solve_transposed
from .._runtime import row_chunks
from .features import FeatureMap
from .neighbor_sets import NeighborSets
from .summation import RowChunk, Summation, as_leaves, first_order_only, gradients

KEPT_ENTRIES = 2**23  # Sets this small keep their graph, to save recomputing it.


class EmbeddedRows(NamedTuple):
    """Rows, or batches of sets of rows, ready to be conditioned on."""

    points: Tensor  # ... x d', embedded
    vectors: Tensor  # ... x (m + t), features and then residuals
    noise: Tensor  # ...

    @classmethod
    def of(
        cls, covariance: Covariance, features: FeatureMap, x: Tensor, residual: Tensor, noise: Tensor
    ) -> "EmbeddedRows":
        points = covariance.embed(x)
        noise = effective_noise(noise, covariance.diagonal(points))
        return cls(points, torch.cat([features(covariance, points), residual], 1), noise)

    def take(self, sets: Tensor) -> "EmbeddedRows":
        return EmbeddedRows(*(part.index_select(0, sets.flatten()).unflatten(0, sets.shape) for part in self))

    def factor(self, gram: Tensor, rank: int) -> Tensor:
        """The Cholesky factor of these rows' kernel matrix `gram`, less its low-rank part, plus the noise."""
        features = self.vectors[..., :rank]
        residual = (torch.baddbmm if gram.ndim == 3 else torch.addmm)(gram, features, features.mT, alpha=-1)
        residual.diagonal(dim1=-2, dim2=-1).add_(self.noise)
        return cholesky(residual.mT)


class NeighborSummation(Summation):
    """`dtype` is that of the terms' algebra. Kernel entries, features, the head and all sums are made in float64."""

    def __init__(self, sets: NeighborSets, dtype: torch.dtype) -> None:
        self._dtype = dtype
        self._sets: list[Tensor | None] = [None] * (sets.head > 0) + sets.places
        self.chunks = [slice(sets.head)] * (sets.head > 0) + sets.tables
        self._small = 0 < sum(places.numel() * places.shape[1] for places in sets.places) + sets.head <= KEPT_ENTRIES

    def run(
        self, covariance: Covariance, features: FeatureMap, x: Tensor, residual: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        return (self.add_up if self._small else super().run)(covariance, features, x, residual, noise)

    def sums(self, chunk: RowChunk) -> tuple[Tensor, Tensor]:
        covariance, rank, sets = chunk.covariance, len(chunk.features.points), self._sets[chunk.number]
        table = EmbeddedRows.of(covariance, chunk.features, chunk.x, chunk.residual, chunk.noise)
        if sets is None:
            gram, log_variance = _Head.apply(rank, covariance.gram(table.points), *table)
        else:
            keep = self._small and torch.is_grad_enabled()
            parts = (table.points, table.vectors.to(self._dtype), table.noise.to(self._dtype))
            gram, log_variance = _Terms.apply(covariance, rank, sets, keep, *parts, *covariance.values)
        return gram, torch.stack([log_variance, torch.zeros_like(log_variance)])


class _Head(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rank: int, gram: Tensor, *parts: Tensor) -> tuple[Tensor, Tensor]:
        table = EmbeddedRows(*parts)
        factor = table.factor(gram, rank)
        whitened = solve_lower(factor, table.vectors)
        ctx.save_for_backward(factor, whitened, table.vectors[:, :rank])
        return whitened.T @ whitened, 2 * factor.diagonal().log().sum()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad_gram: Tensor, grad_log: Tensor) -> tuple[Tensor | None, ...]:
        factor, whitened, features = ctx.saved_tensors
        solved = solve_transposed(factor, whitened)
        grad_vectors = solved @ (grad_gram + grad_gram.T)
        grad_residual = (
            torch.cholesky_inverse(factor.nan_to_num(1)).mT.mul_(grad_log).addmm_(grad_vectors, solved.T, alpha=-0.5)
        )
        grad_vectors[:, : features.shape[1]].addmm_(grad_residual, features, alpha=-2)
        return None, grad_residual, None, grad_vectors, grad_residual.diagonal().clone()


class _Conditioned(NamedTuple):
    rows: EmbeddedRows
    gram: Tensor
    factor: Tensor
    weights: Tensor  # terms x (k + 1) x 1, the vectors a
    whitened: Tensor  # terms x (m + t)


def _whiten(covariance: Covariance, table: EmbeddedRows, sets: Tensor, rank: int, record: bool) -> _Conditioned:
    rows = table.take(sets)
    with torch.set_grad_enabled(record):
        gram = covariance.gram(rows.points.requires_grad_(record)).to(rows.vectors.dtype)
    factor = rows.factor(gram, rank)
    last = factor.new_zeros(*sets.shape, 1)
    last[:, -1] = 1
    weights = solve_transposed(factor, last)
    return _Conditioned(rows, gram, factor, weights, (weights.mT @ rows.vectors)[:, 0])


class _Terms(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, covariance: Covariance, rank: int, sets: Tensor, keep: bool, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        table = EmbeddedRows(*(part.detach() for part in inputs[:3]))
        ctx.covariance = covariance.with_values(as_leaves(inputs[3:], ctx.needs_input_grad[7:]))
        width = table.vectors.shape[1]
        entries = sets.shape[1] * max(sets.shape[1], width // 2, table.points.shape[1])
        ctx.chunks = row_chunks(len(sets), entries * table.vectors.element_size() // 4, sets.device)
        ctx.table, ctx.sets, ctx.rank, ctx.kept = table, sets, rank, {}
        gram = table.vectors.new_zeros(width, width, dtype=torch.float64)
        log_variance = gram.new_zeros(())
        for number, terms in enumerate(ctx.chunks):
            chunk = _whiten(ctx.covariance, table, sets[terms], rank, keep)
            whitened = chunk.whitened.double()
            gram.addmm_(whitened.T, whitened)
            log_variance += 2 * chunk.factor[:, -1, -1].double().log().sum()
            if keep:
                ctx.kept[number] = chunk
        return gram, log_variance

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad_gram: Tensor, grad_log: Tensor) -> tuple[Tensor | None, ...]:
        table, rank, values = ctx.table, ctx.rank, ctx.covariance.values
        grad_table = [torch.zeros_like(part) for part in table]
        grad_values = [torch.zeros_like(value) for value in values]
        both = grad_gram + grad_gram.T
        for number, terms in enumerate(ctx.chunks):
            sets = ctx.sets[terms]
            rows, gram, factor, weights, whitened = ctx.kept.pop(number, None) or _whiten(
                ctx.covariance, table, sets, rank, True
            )
            grad_whitened = (whitened.double() @ both).to(whitened.dtype)
            # The gradient by R is the symmetric part of `partner @ weights'`.
            pulled = solve_lower(factor, rows.vectors @ grad_whitened[..., None]).neg_()
            pulled[:, -1] = grad_log + pulled[:, -1] / 2
            partner = solve_transposed(factor, pulled)
            along = torch.stack([grad_whitened, whitened.neg()], 1)
            along[:, 0, :rank] -= (partner.mT @ rows.vectors)[:, 0, :rank]
            along[:, 1, rank:] = 0
            grad_vectors = torch.cat([weights, partner], 2) @ along
            grad_points, *more = gradients([gram], [partner * weights.mT], [rows.points, *values])
            places = sets.flatten().long()
            for total, grad in zip(grad_table, (grad_points, grad_vectors, (partner * weights)[..., 0]), strict=True):
                if grad is not None:
                    total.index_add_(0, places, grad.flatten(0, 1))
            for total, grad in zip(grad_values, more, strict=True):
                if grad is not None:
                    total += grad
        return None, None, None, None, *grad_table, *grad_values
