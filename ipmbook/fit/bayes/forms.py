"""A rate with everything but its numbers, from which each posterior draw makes a real one."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import ModelError
from ipmbook.families import Family
from ipmbook.formula.design import Design
from ipmbook.formula.response import Response
from ipmbook.model.definition import Definition
from ipmbook.model.effects import sd_name
from ipmbook.model.interface import core_of, model_from
from ipmbook.model.ipm import IPM
from ipmbook.model.predictor import Curve, LinearPredictor, RandomEffect


def curve_name(rate: str, number: int) -> str:
    return f"{rate}.smooth{number + 1}"


@dataclass(frozen=True)
class Form:
    name: str
    formula: str
    sd_formula: str | None
    family: Family
    is_transition: bool
    fixed: Design
    spread: Design | None
    effects: tuple[RandomEffect, ...]  # with levels, but no estimates
    curves: tuple[Curve, ...]  # with bases, but no coefficients
    correlations: tuple[str, ...]  # the names of those that it takes part in
    response: Response | None

    def _parameter_names(self) -> Iterator[str]:
        yield from LinearPredictor(self.name, self.fixed).coefficients
        if self.spread is not None:
            yield from LinearPredictor(f"{self.name}.log_sd", self.spread).coefficients
        elif self.is_transition:
            yield f"{self.name}.sd"
        for effect in self.effects:
            yield from (sd_name(label) for label in effect.labels(self.name))
        yield from self.correlations

    def blank(self) -> Definition:
        """The rate with zeros for its numbers, and 1 for its sds. It takes levels that are new."""
        values: dict[str, Any] = {x: float(x.endswith(".sd")) for x in self._parameter_names()}
        for effect in self.effects:
            values |= dict.fromkeys(effect.labels(self.name), np.zeros(len(effect.levels)))
        for i, curve in enumerate(self.curves):
            levels = [len(curve.levels)] if curve.group else []
            values[curve_name(self.name, i)] = np.zeros([*levels, curve.basis(np.zeros(1)).size])
        return self.part(values, allow_unseen=True)

    def part(self, values: Mapping[str, Any], allow_unseen: bool = False) -> Definition:
        effects = tuple(
            dataclasses.replace(e, estimates=np.stack([values[x] for x in e.labels(self.name)], 1))
            for e in self.effects
        )
        curves = tuple(
            dataclasses.replace(curve, coef=values[curve_name(self.name, i)])
            for i, curve in enumerate(self.curves)
        )
        return Definition(
            self.family,
            LinearPredictor(self.name, self.fixed, effects, curves, allow_unseen),
            {name: float(values[name]) for name in self._parameter_names()},
            self.is_transition,
            LinearPredictor(f"{self.name}.log_sd", self.spread) if self.spread else None,
            self.response,
        )


def require_fitted(model: Any, forms: Mapping[str, Form]) -> None:
    if not isinstance(model, IPM) or not {
        p.prefix for p in core_of(model).cycle.parts.values()
    } & set(forms):
        raise ModelError(
            f"The model must be an IPM with some of the fitted rates ({listing(forms)}). "
            "Build it from posterior.rates."
        )


def with_blanks(model: IPM, forms: Mapping[str, Form]) -> IPM:
    require_fitted(model, forms)
    if len(model.traits) > 1:
        raise ModelError("Fits to counts, and forecasts, are for models with at most one trait.")
    return model_from(
        core_of(model).with_parts({name: form.blank() for name, form in forms.items()})
    )
