"""The warnings that lqreg gives. Its errors are plain ``ValueError`` and ``TypeError``."""

import sys
import warnings
from pathlib import Path
from types import FrameType

from sklearn.exceptions import ConvergenceWarning

__all__ = [
    "AliasedColumnsWarning",
    "ConvergenceWarning",
    "DataWarning",
    "DegenerateFitWarning",
    "MissingGroupsWarning",
]

_PACKAGE = str(Path(__file__).parent)


class MissingGroupsWarning(UserWarning):
    """A model for grouped data was given no groups, or not the times that it was fitted with."""


class AliasedColumnsWarning(UserWarning):
    """Some columns are linear combinations of earlier ones, and got a coefficient of 0."""


class DataWarning(UserWarning):
    """The input is usable, but looks like a mistake."""


class DegenerateFitWarning(UserWarning):
    """Part of a result rests on too little: an empty class, say, or a failed resample."""


def _warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
