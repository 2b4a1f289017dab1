"""The argument ``metrics``, and the settings that bear on only one metric."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import finite, one_of
from ipmbook.errors import ModelError

Metrics = str | Sequence[str] | None


def chosen(metrics: Metrics, usual: list[str], more: list[str]) -> list[str]:
    if metrics is None or (isinstance(metrics, str) and metrics == "all"):
        return usual if metrics is None else usual + more
    names = metrics if np.iterable(metrics) and not isinstance(metrics, str) else [metrics]
    return [one_of(name, usual + more, "A metric") for name in names]


@functools.lru_cache(maxsize=32)
def _index(labels: tuple[str, ...], name: str | None) -> pd.Index:
    return pd.Index(labels, name=name)


def labelled(values: Mapping[str, Any], name: str | None, axis: str | None = None) -> pd.Series:
    """A Series of numbers. To make its index anew would take longer than many an analysis."""
    index = _index(tuple(values), axis).view()
    return pd.Series(np.array(list(values.values()), float), index, name=name, copy=False)


def check_share(value: float, what: str) -> None:
    if not 0 < finite(value, what) < 1:
        raise ModelError(f"{what} must be a proportion between 0 and 1, not {value}.")
