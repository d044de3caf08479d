"""What `compress` returns."""

from collections.abc import Callable

from linear_operator import LinearOperator
from torch import Tensor

from .._linalg.operators import LowRankOperator
from .._linalg.symmetric import SymmetricLowRankOperator
from .._pickling import pickled_by_name
from .._runtime import entry_point
from .estimate import ErrorEstimator
from .matrix import KernelMatrix
from .methods import Factors


@pickled_by_name
class Factorization:
    """An m x n kernel matrix as `left @ right`. Made by `compress`."""

    def __init__(self, factors: Factors, matrix: KernelMatrix, seed: int) -> None:
        self._factors, self._matrix, self._seed = factors, matrix, seed

    @property
    def left(self) -> Tensor:
        """m x rank."""
        return self._factors.left

    @property
    @entry_point
    def right(self) -> Tensor:
        """rank x n."""
        return self._factors.full_right()

    @property
    def rows(self) -> Tensor:
        """Indices into `x`: the skeleton if the columns were sampled, else the sample."""
        return self._factors.rows

    @property
    def columns(self) -> Tensor:
        """Indices into `y`: the sample if the columns were sampled, else the skeleton."""
        return self._factors.columns

    @property
    def rank(self) -> int:
        """The factors' inner size: less than was asked for if the matrix has a lower numerical rank."""
        return self.left.shape[1]

    @property
    def operator(self) -> LinearOperator:
        """The m x n product as a LinearOperator. If it is symmetric, adding a diagonal gives Woodbury solves."""
        kind: Callable[..., LinearOperator] = SymmetricLowRankOperator if self._factors.symmetric else LowRankOperator
        return kind(self._factors.left, self._factors.right)

    @entry_point
    def estimate_error(self) -> float:
        """The relative Frobenius error, estimated at linear cost from rows and columns spread over the data."""
        return ErrorEstimator(self._matrix, self._seed)(self._factors)

    def __repr__(self) -> str:
        return f"Factorization(shape={self._matrix.shape}, rank={self.rank}, dtype={self.left.dtype})"
