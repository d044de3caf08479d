"""The warning and the error that users may want to catch by name."""

import sys
import warnings
from pathlib import Path
from types import FrameType


class AccuracyWarning(UserWarning):
    """A result is usable, but less accurate than was asked for. The message says what to change."""


class NumericalError(ValueError):
    """The kernel gave NaN or infinity, or is not positive semi-definite where it has to be."""


def warn_accuracy(message: str) -> None:
    """Warn at the caller's own line."""
    frame: FrameType | None = sys._getframe()
    level, package = 1, str(Path(__file__).parent)
    while frame and (frame.f_code.co_filename.startswith(package) or "contextlib" in frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
