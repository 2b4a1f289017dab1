"""Imports the two slow libraries on first use, without the notices that they print."""

import warnings
from typing import Any

from tqdm import TqdmWarning


def arviz() -> Any:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    return arviz


def numpyro() -> Any:
    with warnings.catch_warnings(action="ignore", category=TqdmWarning):
        import numpyro
    return numpyro
