"""Landmarks, and the feature map `k(x, landmarks) @ whitening` that compresses training and test rows alike."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._kernels.covariance import Covariance
from .._linalg.factor import NUGGET, cholesky, identity_like, require_sound, solve_lower
from .._linalg.interpolative import decompose
from .._runtime import require_memory, row_chunks
from .._selection.selectors import SelectorLike, choose, is_auto

CANDIDATES = 2**16  # Landmarks come from a uniform sample of at most this many rows.


@torch.no_grad()
def choose_landmarks(covariance: Covariance, x: Tensor, rank: int, selector: SelectorLike, seed: int) -> Tensor:
    """Rows of `x`, chosen in the kernel's metric."""
    rank = min(rank, len(x))
    require_rank_fits(rank, x.device)
    return x[choose(covariance.coordinates(x), rank, "d2" if is_auto(selector) else selector, seed)]


def require_rank_fits(rank: int, device: torch.device) -> None:
    require_memory(16 * rank**2, f"a model of rank {rank}", "lower rank", device)


@torch.no_grad()
def independent(covariance: Covariance, landmarks: Tensor) -> Tensor:
    """The landmarks, in order, less those that the others determine to within rounding."""
    gram = covariance.gram(covariance.embed(landmarks))
    require_sound(gram, "the kernel matrix of the landmarks")
    sizes = gram.diagonal().clamp_min(1e-300).sqrt()
    correlation = gram / sizes / sizes[:, None]
    if cholesky(correlation).diagonal().square().min() > 100 * NUGGET:
        return landmarks
    rows = decompose(correlation, len(gram), eps=NUGGET / len(gram) ** 0.5)[1]
    return landmarks[rows.sort().values] if len(rows) else landmarks[:1]


@torch.no_grad()
def choose_skeleton(covariance: Covariance, x: Tensor, landmarks: Tensor) -> Tensor:
    """The rows I of the interpolative form: those that the decomposition of `k(x, landmarks)` keeps."""
    x = torch.cat([landmarks, x[:: max(1, len(x) // (16 * len(landmarks)))]])
    block = covariance.cross(covariance.embed(x), covariance.embed(landmarks))
    require_sound(block, "the kernel matrix of the landmarks")
    return x[decompose(block, len(landmarks), eps=NUGGET)[1]]


def replace_points(old: Tensor, new: Tensor) -> Tensor:
    """`new`, as a parameter if `old` is one; as the same one if it fits, since an optimizer may hold it."""
    if not isinstance(old, nn.Parameter):
        return new
    if old.shape != new.shape:
        return nn.Parameter(new, old.requires_grad)
    old.data.copy_(new)
    return old


def resize_like(landmarks: Tensor | None, loaded: Tensor | None) -> None:
    """Make room for a state dict whose number of landmarks differs."""
    if (
        landmarks is not None
        and loaded is not None
        and landmarks.shape[1:] == loaded.shape[1:]
        and len(landmarks) != len(loaded)
    ):
        landmarks.data, landmarks.grad = landmarks.new_zeros(loaded.shape), None


@dataclass(frozen=True)
class FeatureMap:
    """Features whose inner products are the Nystrom approximation on `points`.

    For the interpolative form, `mixing` turns them into that form's features, and `onto_skeleton` into Nystrom
    features on the skeleton alone.
    """

    points: Tensor  # m x d', embedded
    factor: Tensor  # m x m, the Cholesky factor of their kernel matrix
    whitening: Tensor  # m x m, its inverse transposed
    mixing: Tensor | None = None  # m x r
    onto_skeleton: Tensor | None = None  # m x r

    @classmethod
    def of(cls, covariance: Covariance, landmarks: Tensor, skeleton: Tensor | None = None) -> "FeatureMap":
        points = covariance.embed(landmarks if skeleton is None else torch.cat([skeleton, landmarks]))
        gram = covariance.gram(points)
        # As noise on the landmarks' values, the nugget leaves the bound a bound.
        factor = cholesky(gram + torch.diag_embed(NUGGET * gram.diagonal(dim1=-2, dim2=-1) + 1e-300))
        whitening = solve_lower(factor, identity_like(factor)).mT
        if skeleton is None:
            return cls(points, factor, whitening)
        rank = len(skeleton)
        between = gram[rank:, :rank]
        ridge = NUGGET * between.detach().norm() * identity_like(between)
        q, r = torch.linalg.qr(torch.cat([between, ridge]))
        # k(x, S) K_IS^+ L_II, and k(x, S) is the features times the rows S of the factor.
        mixing = factor[rank:].T @ q[: len(between)] @ solve_lower(r.T, factor[:rank, :rank])
        return cls(points, factor, whitening, mixing, identity_like(factor)[:, :rank])

    def __call__(self, covariance: Covariance, points: Tensor) -> Tensor:
        """n x m for embedded points."""
        chunks = row_chunks(len(points), 2 * len(self.points), points.device, least=512)
        parts = points.split(chunks[0].stop) if chunks else [points]
        return torch.cat([covariance.cross(part, self.points) @ self.whitening for part in parts])

    def explained(self, gram: Tensor) -> Tensor:
        """From the Gram matrix of some rows' features, their prior variance less the variance of their error."""
        if self.mixing is None or self.onto_skeleton is None:
            return gram.trace()
        return (self.mixing * (gram @ (2 * self.onto_skeleton - self.mixing))).sum()
