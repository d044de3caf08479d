"""scikit-learn estimators. Needs the `sklearn` extra."""

import copy
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, RegressorMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from .._approximation.features import FeatureMap
from .._approximation.landmarks import candidate_rows, landmarks_among
from .._data.moments import Moments
from .._data.processes import Processes
from .._inputs import Array, as_count, as_points
from .._kernels.covariance import Covariance, require_plain_kernel
from .._linalg.factor import require_sound, semidefinite_root
from .._model.defaults import default_kernel
from .._runtime import full_precision, require_memory, row_chunks
from .._selection.selectors import SelectorLike
from .._sparse_gp import SparseGP

__all__ = ["CompressedFeatures", "GPRegressor"]

_FLOATS = [np.float64, np.float32]


def _seed(random_state: Any) -> int:
    return int(random_state if isinstance(random_state, int) else check_random_state(random_state).randint(2**31))


class GPRegressor(RegressorMixin, BaseEstimator):
    """`SparseGP` as a scikit-learn regressor.

    Args:
        kernel: A GPyTorch kernel, which is copied. By default Matern 3/2 with a lengthscale for each column.
        rank: As in `SparseGP`.
        neighbors: As in `SparseGP`.
        selector: As in `SparseGP`.
        effort: As in `SparseGP.fit`.
        include_noise: Whether deviations, covariances and samples are those of a new `y`, or of the latent function.
        random_state: An integer, a `RandomState` or `None`.

    Attributes:
        gp_ (SparseGP): The fitted model.
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        rank: int | None = None,
        neighbors: int | None = None,
        selector: SelectorLike = "auto",
        effort: float = 1.0,
        include_noise: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.kernel = kernel
        self.rank = rank
        self.neighbors = neighbors
        self.selector = selector
        self.effort = effort
        self.include_noise = include_noise
        self.random_state = random_state

    def fit(self, X: Array, y: Array) -> Self:
        """`X` is n x d, and `y` is n or n x t."""
        X, y = validate_data(self, X, y, dtype=_FLOATS, multi_output=True, y_numeric=True)
        kernel, seed = copy.deepcopy(self.kernel), _seed(self.random_state)
        model = SparseGP(
            X, y, kernel=kernel, rank=self.rank, neighbors=self.neighbors, selector=self.selector, seed=seed
        )
        self.gp_ = model.fit(effort=self.effort, progress=False)
        return self

    def predict(self, X: Array, return_std: bool = False, return_cov: bool = False) -> Any:
        """Means (q or q x t), and on request deviations of that shape, or covariances (q x q or q x q x t)."""
        check_is_fitted(self)
        if return_std and return_cov:
            raise ValueError("ask for at most one of return_std and return_cov")
        X = validate_data(self, X, dtype=_FLOATS, reset=False)
        mean, variance = self.gp_.predict(X, noise=self.include_noise)
        if not return_cov:
            return (mean.numpy(), variance.sqrt().numpy()) if return_std else mean.numpy()
        outputs = mean.numel() // len(X)
        covariance = self.gp_(X).covariance_matrix.diagonal_scatter(variance.flatten())
        covariance = covariance.view(len(X), outputs, len(X), outputs).diagonal(dim1=1, dim2=3)
        return mean.numpy(), covariance.squeeze(2).numpy()

    def sample_y(self, X: Array, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Joint draws, q x n_samples or q x t x n_samples."""
        mean, covariance = self.predict(X, return_cov=True)
        roots = semidefinite_root(torch.from_numpy(np.atleast_3d(covariance)).permute(2, 0, 1)).numpy()
        normal = check_random_state(random_state).standard_normal((*roots.shape[:2], as_count(n_samples, "n_samples")))
        return mean[..., None] + (roots @ normal).transpose(1, 0, 2).reshape(*mean.shape, n_samples)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class CompressedFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Features whose inner products approximate a kernel, like scikit-learn's `Nystroem` on geometric landmarks.

    Args:
        kernel: A GPyTorch kernel, which is copied and not trained. By default Matern 3/2 on standardized columns,
            with lengthscale `sqrt(d)`.
        n_components: The most features. Landmarks that are numerically dependent are dropped.
        selector: As in `SparseGP`.
        random_state: An integer, a `RandomState` or `None`.

    Attributes:
        components_ (ndarray): The landmarks, features x d.
        kernel_ (Kernel): The kernel in use.
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        n_components: int = 100,
        selector: SelectorLike = "auto",
        random_state: Any = 0,
    ) -> None:
        self.kernel = kernel
        self.n_components = n_components
        self.selector = selector
        self.random_state = random_state

    @full_precision()
    def fit(self, X: Array, y: Array = None) -> Self:
        """Choose the landmarks among the rows of `X` (n x d)."""
        x = as_points(validate_data(self, X, dtype=_FLOATS), "X")
        count, seed = as_count(self.n_components, "n_components"), _seed(self.random_state)
        spread = Moments.of(x, Processes()).spread
        self.kernel_ = (
            default_kernel(spread, spread.new_ones(())) if self.kernel is None else copy.deepcopy(self.kernel)
        )
        require_plain_kernel(self.kernel_, "kernel")
        candidates = candidate_rows(x, count, self.selector, seed, Processes())
        covariance = Covariance(self.kernel_, candidates)
        self.components_ = landmarks_among(covariance, candidates, count, self.selector, seed).numpy()
        self._n_features_out = len(self.components_)
        return self

    @torch.no_grad()
    @full_precision()
    def transform(self, X: Array) -> np.ndarray:
        """n x features."""
        check_is_fitted(self)
        x = as_points(validate_data(self, X, dtype=_FLOATS, reset=False), "X")
        landmarks = as_points(self.components_, "components_")
        require_memory(len(x) * len(landmarks) * x.element_size() // 8, "the features", "lower n_components", x.device)
        covariance = Covariance(self.kernel_, landmarks)
        features, result = FeatureMap.of(covariance, landmarks), x.new_empty(len(x), len(landmarks))
        for rows in row_chunks(len(x), len(landmarks), x.device):
            result[rows] = features(covariance, covariance.embed(x[rows]))
        require_sound(result.sum(), "a feature")
        return result.numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
