"""The pass with no neighbours: three matrix products a chunk, two of them triangular."""

import torch
from torch import Tensor

from .._kernels.covariance import Covariance
from .._linalg.factor import effective_noise
from .._runtime import row_chunks
from .features import FeatureMap
from .stream import Pass, Piece, Pullback

PANEL = 128  # Products skip the zero or repeated half of a matrix in panels this wide.
FLOAT32_ERROR = 0.02


class LowRankPass(Pass):
    def __init__(self, x: Tensor, features: FeatureMap, dtype: torch.dtype) -> None:
        rank = len(features.points)
        self.pieces = row_chunks(len(x), max(rank, x.shape[1]), x.device, least=1024)
        self._dtype = dtype
        self._whitening = features.whitening.detach().to(dtype).contiguous()
        panel = max(PANEL, rank // 4) if x.device.type == "cpu" else rank
        self._panels = [slice(start, min(start + panel, rank)) for start in range(0, rank, panel)]

    def sums(self, piece: Piece) -> tuple[Tensor, Tensor]:
        entries, weights, scalars = self._evaluate(piece)
        rank = entries.shape[1]
        whitened = entries.new_empty(len(entries), rank + piece.residual.shape[1])
        for panel in self._panels:
            torch.mm(entries[:, : panel.stop], self._whitening[: panel.stop, panel], out=whitened[:, panel])
        whitened[:, rank:] = piece.residual
        whitened.mul_(weights.sqrt().to(self._dtype)[:, None])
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
        # The gradient by the Gram matrix of the raw kernel entries and residuals.
        raw = torch.cat([whitening @ both[:rank], both[rank:]])
        raw = torch.cat([raw[:, :rank] @ whitening.T, raw[:, rank:]], 1).to(self._dtype)
        by_entries, mixed, by_residual = raw[:rank, :rank].contiguous(), raw[rank:, :rank], raw[rank:, rank:]

        def pull(piece: Piece) -> tuple[list[Tensor], list[Tensor]]:
            entries, weights, scalars = self._evaluate(piece)
            with torch.no_grad():
                residual, scale = piece.residual.to(self._dtype), weights.to(self._dtype)[:, None]
                grad_entries = (entries @ by_entries).addmm_(residual, mixed)
                grad_residual = torch.addmm(residual @ by_residual, entries, mixed.T)
                grad_weights = (torch.linalg.vecdot(grad_entries, entries) + (grad_residual * residual).sum(1)) / 2
                grads = [grad_entries.mul_(scale), (grad_residual * scale).double(), grad_weights.double()]
            return [entries, piece.residual, weights, scalars], [*grads, grad_scalars]

        return pull, features.factor @ (gram[:rank] @ both[:, :rank])

    def _evaluate(self, piece: Piece) -> tuple[Tensor, Tensor, Tensor]:
        points = piece.covariance.embed(piece.x)
        prior = piece.covariance.diagonal(points)
        noise = effective_noise(piece.noise, prior)
        entries = piece.covariance.cross(points.to(self._dtype), piece.features.points.to(self._dtype))
        return entries, 1 / noise, torch.stack([noise.log().sum(), (prior / noise).sum()])


@torch.no_grad()
def working_dtype(covariance: Covariance, features: FeatureMap, x: Tensor, noise: Tensor) -> torch.dtype:
    """float32 for float32 data, where whitening and the noise cannot blow its rounding up; else float64."""
    if x.dtype == torch.float64 or covariance.nu in (None, 0.5) or not len(x):
        return torch.float64
    scale = covariance.diagonal(features.points)[0]
    inverse_trace = scale * features.whitening.square().sum()
    reach = 1 + features.points.square().sum(1).mean()
    growth = torch.maximum(inverse_trace, 30 * reach * scale / noise.min())
    safe = (torch.finfo(torch.float32).eps * growth < FLOAT32_ERROR) & (scale.log().abs() < 20)
    return torch.float32 if safe else torch.float64
