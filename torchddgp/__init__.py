"""Large kernel matrices and Gaussian processes at linear cost, from points chosen by geometry."""

from typing import TYPE_CHECKING, Any

from . import diagnostics
from ._compression.compress import compress
from ._compression.factorization import Factorization
from ._errors import AccuracyWarning, NumericalError
from ._gp.compressed_kernel import CompressedKernel
from ._gp.exact import predict_compressed
from ._gp.model import SparseGP
from ._linalg.interpolative import interpolative_decomposition
from ._selection.selectors import D2, AnchorNet, FarthestPoint, Mixed, Uniform, covering_radius, select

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
    "Mixed",
    "NumericalError",
    "SparseGP",
    "Uniform",
    "compress",
    "covering_radius",
    "diagnostics",
    "interpolative_decomposition",
    "predict_compressed",
    "select",
]


def __getattr__(name: str) -> Any:
    # scikit-learn is optional, so its estimators load on first use.
    if name not in ("GPRegressor", "CompressedFeatures"):
        raise AttributeError(f"module 'torchddgp' has no attribute {name!r}")
    try:
        from .integrations import sklearn
    except ImportError as error:
        raise ImportError(f"{name} needs scikit-learn 1.6.1 or later; install the 'sklearn' extra") from error
    return getattr(sklearn, name)
