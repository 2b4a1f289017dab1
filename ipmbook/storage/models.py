"""What `save` keeps beyond a life cycle: the fits behind its rates, and matrix models."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._batch import ignored_warnings
from ipmbook._fields import Each, check, field, require
from ipmbook.analysis.growth.collapse import Collapsed
from ipmbook.errors import SurvivalWarning
from ipmbook.fit.fitted import Fitted
from ipmbook.fit.results import SampledFit, fit_of
from ipmbook.model.coefficients import values_of
from ipmbook.model.definition import Definition
from ipmbook.model.interface import (
    definition_of,
    kernels_of,
    rate_from,
    whole_matrix,
)
from ipmbook.model.ipm import Model
from ipmbook.model.kernels import Undivided
from ipmbook.model.matrix import MatrixModel
from ipmbook.model.rates import Part
from ipmbook.model.saved import CycleReader, CycleWriter
from ipmbook.storage.fits import describe_fit, restore_fit


def _matrix_from(saved: dict[str, Any]) -> MatrixModel:
    if "undivided" in check(saved, {"states": pd.Index}):
        check(saved, {"K": np.ndarray, "undivided": str})
        return whole_matrix(saved["K"], saved["states"], saved["undivided"])
    check(saved, {"P": np.ndarray, "F": np.ndarray})
    with ignored_warnings(SurvivalWarning):  # It was, when made.
        model = MatrixModel(saved["P"], saved["F"], saved["states"])
    if "collapsed" not in saved:
        return model
    with field("collapsed"):
        names, forms = ["boundaries", "_shares", "_source"], [np.ndarray, np.ndarray, Model]
        extras = {k: check(x, y) for k, x, y in zip(names, saved["collapsed"], forms, strict=True)}
    return object.__new__(Collapsed)._set(**vars(model), **extras)


class ModelWriter(CycleWriter):
    def __init__(self, with_fits: bool) -> None:
        super().__init__()
        self._with_fits = with_fits
        self._samples: dict[SampledFit, int] = {}

    def describe_rate(self, rate: Part) -> dict[str, Any]:
        saved = super().describe_rate(rate)
        if not self._with_fits:
            return saved | {"origin": None}
        if isinstance(rate, Fitted):
            return saved | {"fit": describe_fit(rate)}
        part = definition_of(rate)
        if part.origin is None and isinstance(fit := fit_of(part), SampledFit):
            number = self._samples.setdefault(fit, len(self._samples))
            draws = {name: fit.sample[name] for name in values_of(part)}
            return saved | {
                "posterior": {"number": number, "draws": draws, "known": list(fit.held)}
            }
        return saved

    def write(self, value: Any) -> Any:
        match value:
            case MatrixModel() if isinstance(kernels := kernels_of(value), Undivided):
                whole = {"K": value.K, "states": value.states, "undivided": kernels.why}
                return {"matrix": self.write(whole)}
            case MatrixModel():
                matrices: dict[str, Any] = {"P": value.P, "F": value.F, "states": value.states}
                if isinstance(value, Collapsed):
                    matrices["collapsed"] = [value.boundaries, value._shares, value._source]
                return {"matrix": self.write(matrices)}
        return super().write(value)


class ModelReader(CycleReader):
    def __init__(self, array: Callable[[int], np.ndarray], parts: list[Any], version: int) -> None:
        self._samples: dict[int, SampledFit] = {}
        super().__init__(array, parts, version)
        self._types |= {"matrix": _matrix_from}

    def _rate(self, part: Definition, saved: dict[str, Any], version: int) -> Part:
        if "posterior" in saved:
            with field("posterior"):
                self._add_draws(part, saved["posterior"])
        return restore_fit(part, saved, version) if "fit" in saved else rate_from(part)

    def _add_draws(self, part: Definition, saved: dict[str, Any]) -> None:
        check(saved, {"number": int, "draws": Each(np.ndarray), "known": [str]})
        fit = self._samples.setdefault(saved["number"], SampledFit(saved["known"]))
        fit.add(part, saved["draws"])
        count = len(next(iter(fit.sample.values())))
        for name, estimate in values_of(part).items():
            is_whole = fit.sample[name].shape == (count, *estimate.shape)
            require(is_whole, "must have a value for each draw", "draws", name)
