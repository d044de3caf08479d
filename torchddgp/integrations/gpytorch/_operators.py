"""What a `CompressedKernel` evaluates to: a matrix that is not formed, and that knows its sum with the noise."""

import functools
import math
from typing import Any, NoReturn

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.lazy.lazy_evaluated_kernel_tensor import recall_grad_state
from gpytorch.utils.memoize import cached
from linear_operator import LinearOperator
from linear_operator.operators import AddedDiagLinearOperator, DenseLinearOperator, DiagLinearOperator
from torch import Tensor

from ..._approximation.features import FeatureMap
from ..._approximation.products import kernel_product
from ..._kernels.covariance import Covariance
from ..._linalg.autograd import is_recorded
from ..._linalg.operators import LowRankOperator
from ..._linalg.symmetric import refuse_dense_cholesky
from ..._runtime import entry_point, require_memory

NOT_OUTERMOST = (
    "CompressedKernel must be the model's whole covariance, or lie in a ScaleKernel that is, with "
    "lazily_evaluate_kernels on: anything else around it would escape its loss and its posterior. Put the sum or "
    "product inside it, as its base_kernel"
)
NO_BATCHES = "CompressedKernel cannot train or condition a batch of models; use one for each"


class LazyKernelTensor(LazyEvaluatedKernelTensor):
    """GPyTorch's own switches a global setting while it evaluates, which threads cannot share."""

    @cached(name="kernel_eval")
    @recall_grad_state
    def evaluate_kernel(self) -> LinearOperator:
        return self.kernel.forward(self.x1, self.x2, last_dim_is_batch=self.last_dim_is_batch, **self.params)

    def __add__(self, other: Any) -> LinearOperator:
        return self.evaluate_kernel() + other if isinstance(other, DiagLinearOperator) else super().__add__(other)


class KernelOperator(LinearOperator):
    """`scale` times the matrix of `x1` against `x2`, in the `form` "nystrom", "exact" or "refused".

    Operators are rebuilt from their tensors, so the covariance's `values` come as keywords, to keep their gradients.
    """

    def __init__(
        self, x1: Tensor, x2: Tensor, *, kernel: Any, covariance: Covariance, form: str, **tensors: Tensor
    ) -> None:
        super().__init__(x1, x2, kernel=kernel, covariance=covariance, form=form, **tensors)
        self.x1, self.x2, self.kernel, self._form = x1, x2, kernel, form
        self.scale, self.landmarks = tensors["scale"], tensors["landmarks"]
        self._covariance, self._values = covariance, [tensors[f"value{place}"] for place in range(len(tensors) - 2)]

    @classmethod
    def of(cls, kernel: Any, x1: Tensor, x2: Tensor, form: str) -> "KernelOperator":
        covariance = Covariance(kernel.base_kernel, kernel.landmarks.detach())
        tensors = {f"value{place}": value for place, value in enumerate(covariance.values)}
        tensors.update(scale=x1.new_ones(()), landmarks=kernel.landmarks.clone())
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], kernel.batch_shape)
        x1, x2 = (x.expand(*batch, -1, -1) for x in (x1, x2))
        return cls(x1, x2, kernel=kernel, covariance=covariance, form=form, **tensors)

    @functools.cached_property
    def covariance(self) -> Covariance:
        return self._covariance.with_values(self._values)

    @entry_point
    def formed(self) -> LinearOperator:
        if self._form == "refused":
            raise NotImplementedError(NOT_OUTERMOST)
        covariance = self.covariance
        rows, columns = covariance.embed(self.x1), covariance.embed(self.x2)
        if self._form == "exact":
            require_memory(2 * self.shape.numel(), "the kernel matrix", "ask for fewer rows", self.device)
            return DenseLinearOperator((self.scale * covariance.cross(rows, columns)).to(self.dtype))
        features = FeatureMap.of(covariance, self.landmarks)
        left, right = (covariance.cross(points, features.points) @ features.whitening for points in (rows, columns))
        return LowRankOperator((self.scale * left).to(self.dtype), right.mT.to(self.dtype))

    def to_dense(self) -> Tensor:
        return self.formed().to_dense()

    def __add__(self, other: Any) -> LinearOperator:
        return NoisyKernelOperator(self, other) if isinstance(other, DiagLinearOperator) else super().__add__(other)

    def _size(self) -> torch.Size:
        return torch.Size([*self.x1.shape[:-1], self.x2.shape[-2]])

    def _matmul(self, rhs: Tensor) -> Tensor:
        if self._form != "exact" or self.batch_shape or rhs.ndim > 2 or is_recorded(rhs, *self.representation()):
            return self.formed() @ rhs
        rows, columns = self.covariance.embed(self.x1), self.covariance.embed(self.x2)
        product = kernel_product(self.covariance, rows, columns, rhs.double().reshape(len(rhs), -1))
        return (self.scale * product).to(self.dtype).reshape(-1, *rhs.shape[1:])

    def _diagonal(self) -> Tensor:
        if self._form == "nystrom" or not torch.equal(self.x1, self.x2):
            return self.formed().diagonal()
        return (self.scale * self.covariance.prior_at(self.x1)).to(self.dtype)

    def _transpose_nonbatch(self) -> "KernelOperator":
        return KernelOperator(self.x2, self.x1, **self._kwargs)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if other.ndim:
            return self.formed() * other[..., None, None]
        return KernelOperator(self.x1, self.x2, **{**self._kwargs, "scale": self.scale * other})

    def _getitem(self, *index: Any) -> LinearOperator:
        return self.formed()._getitem(*index)

    def _get_indices(self, *index: Tensor) -> Tensor:
        return self.formed()._get_indices(*index)


class NoisyKernelOperator(AddedDiagLinearOperator):
    """The training covariance. Its density is streamed over the rows."""

    def log_density(self, residual: Tensor) -> Tensor:
        if self.batch_shape or residual.ndim != 1:
            raise NotImplementedError(NO_BATCHES)
        prior = self._linear_op
        return prior.kernel.log_density(prior, residual, self._diag_tensor.diagonal())[0].to(self.dtype)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        if self.batch_shape:
            raise NotImplementedError(NO_BATCHES)
        if not logdet or inv_quad_rhs is None or inv_quad_rhs.shape[1:] != (1,) or not reduce_inv_quad:
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        prior = self._linear_op
        density, quadratic = prior.kernel.log_density(prior, inv_quad_rhs[:, 0], self._diag_tensor.diagonal())
        determinant = -2 * density - quadratic - len(inv_quad_rhs) * math.log(2 * math.pi)
        return quadratic.to(self.dtype), determinant.to(self.dtype)

    def repeat(self, *sizes: Any) -> NoReturn:
        raise NotImplementedError(NO_BATCHES)

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        refuse_dense_cholesky(self.shape[-1])
        return super()._cholesky(upper)
