"""Large kernel matrices and Gaussian processes at linear cost, from points chosen by geometry."""

from typing import TYPE_CHECKING, Any

from . import diagnostics
from ._compiled.library import cpu_backend
from ._compression.compress import compress
from ._compression.factorization import Factorization
from ._errors import AccuracyWarning, NumericalError
from ._kernels.flexible import FlexibleMatern, Smoothness
from ._kernels.geometry import Geometry
from ._linalg.interpolative import interpolative_decomposition
from ._pickling import provide_old_modules as _provide_old_modules
from ._selection.selectors import D2, AnchorNet, FarthestPoint, Mixed, Uniform, covering_radius, select
from ._solve import solve
from ._sparse_gp import SparseGP
from .integrations.gpytorch._exact import predict_compressed
from .integrations.gpytorch._kernel import CompressedKernel

if TYPE_CHECKING:
    from .integrations.sklearn import CompressedFeatures as CompressedFeatures
    from .integrations.sklearn import GPRegressor as GPRegressor

__all__ = [
    "D2",
    "AccuracyWarning",
    "AnchorNet",
    "CompressedKernel",
    "Factorization",
    "FarthestPoint",
    "FlexibleMatern",
    "Geometry",
    "Mixed",
    "NumericalError",
    "Smoothness",
    "SparseGP",
    "Uniform",
    "compress",
    "covering_radius",
    "cpu_backend",
    "diagnostics",
    "interpolative_decomposition",
    "predict_compressed",
    "select",
    "solve",
]

_provide_old_modules()


def __getattr__(name: str) -> Any:
    # scikit-learn is optional, so its estimators load on first use.
    if name not in ("GPRegressor", "CompressedFeatures"):
        raise AttributeError(f"module 'torchddgp' has no attribute {name!r}")
    try:
        from .integrations import sklearn
    except ImportError as error:
        raise ImportError(f"{name} needs scikit-learn 1.6.1 or later; install the 'sklearn' extra") from error
    return getattr(sklearn, name)
