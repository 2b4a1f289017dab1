"""Imports libraries that are slow to load, or that the package does not install, on first use."""

import functools
import importlib
import warnings
from typing import Any

from tqdm import TqdmWarning


def optional(module: str, package: str, call: str) -> Any:
    """Import a module that only `call` needs, or name the `package` to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(f"{call} needs {package}. Get it with: pip install {package}") from error


def array_stats() -> Any:
    """Import ArviZ's diagnostics for arrays, which work beside any version of ArviZ, or none."""
    from arviz_stats.base import array_stats

    return array_stats


@functools.cache
def numpyro() -> Any:
    """Import NumPyro, without its notice that a notebook lacks widgets."""
    with warnings.catch_warnings(action="ignore", category=TqdmWarning):
        import numpyro
    return numpyro
