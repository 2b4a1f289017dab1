"""What `IPM.replace` changed in a model's fitted rates, carried to each draw of those rates."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ipmbook.model.core import Core
from ipmbook.model.definition import Definition, Numbers
from ipmbook.model.interface import core_of, model_from
from ipmbook.model.ipm import IPM
from ipmbook.model.together import Together, group_size
from ipmbook.model.year_correlations import YearCorrelations

_MOST_CORRELATION = 1 - 1e-9


class Change(NamedTuple):
    estimate: float
    value: float
    kind: str  # "fixed", or the scale on which draws move: "linear", "log" or "correlation"

    def of(self, drawn: Any) -> Any:
        if self.kind == "fixed":
            return np.full_like(drawn, self.value, dtype=float)
        if self.kind == "log" and self.estimate:
            return drawn * (self.value / self.estimate)
        if self.kind == "correlation":
            return np.tanh(_fisher_z(drawn) + _fisher_z(self.value) - _fisher_z(self.estimate))
        return drawn + (self.value - self.estimate)


def _fisher_z(correlation: Any) -> Any:
    return np.arctanh(np.clip(correlation, -_MOST_CORRELATION, _MOST_CORRELATION))


def _scale(key: str, part: Definition) -> str:
    if any(key in predictor.coefficients for predictor in part.predictors):
        return "linear"
    if key.startswith("cor(") or key.endswith(".skew"):
        return "correlation"
    return "log"


class Scenario:
    def __init__(self, model: IPM, fitted: Mapping[str, Definition]) -> None:
        """`fitted` has the rates that will be drawn, in the form that the draws have."""
        self.model, self._fitted, core = model, fitted, core_of(model)
        origins = (part.origin or part for part in core.cycle.parts.values())
        self.changes: dict[str, Change] = {}
        for part in (x for x in origins if x.prefix in fitted):
            for key, estimate in part.parameters.items():
                value = core.parameters.get(key, estimate)
                if key in core.certain:
                    self.changes[key] = Change(estimate, value, "fixed")
                elif value != estimate:
                    self.changes[key] = Change(estimate, value, _scale(key, part))

    def applied_to(self, drawn: Mapping[str, Any]) -> dict[str, Any]:
        return {key: change.of(drawn[key]) for key, change in self.changes.items() if key in drawn}

    @cached_property
    def _template(self) -> Core:
        """Its form is checked here, once for all the draws."""
        return core_of(self.model).with_parts(self._fitted)

    @cached_property
    def correlations(self) -> YearCorrelations | None:
        """Those that the model took from its fitted year effects, which are uncertain too."""
        core = core_of(self.model)
        if not core.inferred:
            return None
        stated = {key: x for key, x in core.parameters.items() if key not in core.inferred}
        return YearCorrelations(core.cycle).without(stated)

    @property
    def group_size(self) -> int:
        return group_size(self._template)

    def at(self, draw: Mapping[str, Numbers], normals: np.ndarray, group: Together | None) -> IPM:
        """The model with these numbers in its fitted rates, to be solved with others in `group`.

        The standard `normals` are for its `correlations`.
        """
        template = self._template
        values = dict(template.parameters)
        for parameters, _ in draw.values():
            values.update(parameters)
        if len(values) > len(template.parameters):  # correlations with rates that it does not use
            values = {key: values[key] for key in template.parameters}
        values |= {key: float(x) for key, x in self.applied_to(values).items()}
        if self.correlations:
            found = self.correlations.parameters(values, normals[: len(self.correlations.pairs)])
            values |= {key: value for key, value in found.items() if key in values}
        core = template.redrawn(draw, values)
        if group is not None:
            group.add(core)
        return model_from(core)
