"""The errors and warnings that ipmbook raises, for catching or filtering by kind."""

import functools
import os
import sys
import warnings
from types import FrameType

__all__ = [
    "ConvergenceError",
    "DataError",
    "EvictionWarning",
    "FitWarning",
    "InputWarning",
    "IpmbookWarning",
    "MeshWarning",
    "ModelError",
    "ReadWarning",
    "ReplicateWarning",
    "SeparationError",
    "SurvivalWarning",
    "SyntheticDataWarning",
    "TooLargeError",
    "UndefinedWarning",
]


class ModelError(ValueError):
    """A model, or a request made of it, does not make sense as written."""


class TooLargeError(ModelError, MemoryError):
    """The computation would not fit in memory, and was not started."""


class DataError(ValueError):
    """A table or file cannot be used as asked."""


class SeparationError(DataError):
    """The predictors tell some outcomes apart perfectly, so an estimate is infinite."""


class ConvergenceError(RuntimeError):
    """An iteration ended without an answer that passes its own check."""


class IpmbookWarning(UserWarning):
    """The base of every warning here."""


class MeshWarning(IpmbookWarning):
    """The bins are too wide for a transition."""


class EvictionWarning(IpmbookWarning):
    """A transition sends a noticeable share of individuals past the trait's limits."""


class SurvivalWarning(IpmbookWarning):
    """A state's survival is above 1."""


class UndefinedWarning(IpmbookWarning):
    """A quantity is infinite, not unique or has no value for this model."""


class FitWarning(IpmbookWarning):
    """A fit has an answer, but one that needs care."""


class InputWarning(IpmbookWarning):
    """Something that was given has no effect, or could be meant in two ways."""


class ReadWarning(IpmbookWarning):
    """A file was read, but in a way that is worth checking."""


class ReplicateWarning(IpmbookWarning):
    """Some replicates raised an error, and have no result."""


class SyntheticDataWarning(IpmbookWarning):
    """A synthetic stand-in was returned because the real file is absent."""


def _warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's line however deep in the package this is."""
    # functools stands between the frames of a cached property.
    inside = (os.path.dirname(__file__) + os.sep, functools.__file__)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
