"""The sums with no neighbours: three matrix products a chunk, two of them triangular."""

import torch
from torch import Tensor

from .._kernels.covariance import Covariance
from .._linalg.factor import effective_noise
from .._runtime import row_chunks
from .features import FeatureMap
from .summation import Pullback, RowChunk, Summation

LEAST_ROWS = 2048  # In a chunk; shorter products run slower.
PANEL = 128  # Products skip the zero or repeated half of a matrix in panels this wide.
KEPT_BYTES = 2**27


class LowRankSummation(Summation):
    def __init__(self, x: Tensor, features: FeatureMap, dtype: torch.dtype) -> None:
        rank = len(features.points)
        self.chunks = row_chunks(len(x), max(rank, x.shape[1]), x.device, LEAST_ROWS)
        self._dtype = dtype
        self._whitening = features.whitening.detach().to(dtype).contiguous()
        panel = max(PANEL, rank // 4) if x.device.type == "cpu" else rank
        self._panels = [slice(start, min(start + panel, rank)) for start in range(0, rank, panel)]
        # Whitened rows wait for the backward pass if they are few enough, and are otherwise computed again.
        self._keeps = torch.is_grad_enabled() and len(x) * rank * dtype.itemsize <= KEPT_BYTES
        self._kept: dict[int, Tensor] = {}

    def sums(self, chunk: RowChunk) -> tuple[Tensor, Tensor]:
        entries, weights, scalars = self._evaluate(chunk)
        whitened = self._whiten(entries, chunk.residual, weights)
        if self._keeps:
            self._kept[chunk.number] = whitened
        rank = entries.shape[1]
        lower = whitened.new_zeros(whitened.shape[1], whitened.shape[1])
        for panel in [*self._panels, slice(rank, None)]:
            torch.mm(whitened[:, panel].T, whitened[:, : panel.stop], out=lower[panel, : panel.stop])
        return lower, scalars

    def add_up(
        self, covariance: Covariance, features: FeatureMap, x: Tensor, residual: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        lower, scalars = super().add_up(covariance, features, x, residual, noise)
        return lower.tril() + lower.tril(-1).T, scalars

    def pullback(
        self, features: FeatureMap, gram: Tensor, grad_gram: Tensor, grad_scalars: Tensor
    ) -> tuple[Pullback, Tensor]:
        rank = len(features.points)
        whitening, both = features.whitening.detach(), grad_gram + grad_gram.T
        # Going through the whitened rows loses the root of the condition number; raw entries would lose all of it.
        to_entries, to_residual = (both[:, :rank] @ whitening.T).to(self._dtype), both[:, rank:].to(self._dtype)

        def pull(chunk: RowChunk) -> tuple[list[Tensor], list[Tensor]]:
            entries, weights, scalars = self._evaluate(chunk)
            with torch.no_grad():
                whitened = self._kept.pop(chunk.number, None)
                whitened = self._whiten(entries, chunk.residual, weights) if whitened is None else whitened
                root = weights.sqrt()[:, None]
                grad_entries = (whitened @ to_entries).mul_(root.to(self._dtype))
                grad_residual = (whitened @ to_residual) * root
                grad_weights = torch.linalg.vecdot(grad_entries, entries) + (grad_residual * chunk.residual).sum(1)
                grads = [grad_entries, grad_residual, grad_weights / weights / 2]
            return [entries, chunk.residual, weights, scalars], [*grads, grad_scalars]

        return pull, features.factor @ (gram[:rank] @ both[:, :rank])

    def _whiten(self, entries: Tensor, residual: Tensor, weights: Tensor) -> Tensor:
        rank = entries.shape[1]
        whitened = entries.new_empty(len(entries), rank + residual.shape[1])
        for panel in self._panels:
            torch.mm(entries[:, : panel.stop], self._whitening[: panel.stop, panel], out=whitened[:, panel])
        whitened[:, rank:] = residual
        return whitened.mul_(weights.sqrt().to(self._dtype)[:, None])

    def _evaluate(self, chunk: RowChunk) -> tuple[Tensor, Tensor, Tensor]:
        points = chunk.covariance.embed(chunk.x)
        prior = chunk.covariance.diagonal(points)
        noise = effective_noise(chunk.noise, prior)
        entries = chunk.covariance.cross(points.to(self._dtype), chunk.features.points.to(self._dtype))
        return entries, 1 / noise, torch.stack([noise.log().sum(), (prior / noise).sum()])
