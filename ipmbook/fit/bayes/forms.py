"""A rate with everything but its numbers, from which each posterior draw makes a real one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import ModelError
from ipmbook.families import Family
from ipmbook.formula.groupings import Grouping
from ipmbook.model.coefficients import values_of, with_coefficients
from ipmbook.model.definition import Definition, needs_sd
from ipmbook.model.effects import sd_name
from ipmbook.model.interface import core_of, model_from
from ipmbook.model.ipm import IPM
from ipmbook.model.predictor import FreePredictor, LinearPredictor, Predictor


@dataclass(frozen=True)
class Form:
    formula: str
    sd_formula: str | None
    template: Definition  # Its coefficients are zero, and an expression has its starting values.

    @classmethod
    def of(
        cls,
        formulas: tuple[str, str | None],
        family: Family,
        is_transition: bool,
        predictor: Predictor,
        spread: Predictor | None,
        correlations: Sequence[str],
        start: Mapping[str, float] | None = None,
        **others: Any,
    ) -> Self:
        """`correlations` names those that it takes part in. `others` are the `Definition`'s."""
        name = predictor.prefix
        parameters = dict.fromkeys(
            predictor.coefficients + (spread.coefficients if spread else ()), 0.0
        )
        parameters |= start or {}
        has_sd = family.has_sd if is_transition else needs_sd(family, others.get("response"))
        if has_sd and spread is None:
            parameters[f"{name}.sd"] = 1.0
        if family.shape:
            parameters[f"{name}.{family.shape.name}"] = family.shape.typical
        parameters |= {sd_name(x): 1.0 for effect in predictor.effects for x in effect.labels(name)}
        parameters |= dict.fromkeys(correlations, 0.0)
        return cls(
            *formulas, Definition(family, predictor, parameters, is_transition, spread, **others)
        )

    @property
    def start(self) -> dict[str, float]:
        """Of the parameters of its expressions."""
        free = (x for x in self.template.predictors if isinstance(x, FreePredictor))
        return {key: self.template.parameters[key] for x in free for key in x.coefficients}

    def with_groupings(self, groupings: Mapping[str, Grouping]) -> "Form":
        """With these in place of those of the effects that they are labelled by."""
        if not (mean := self.template.predictor).effects or not isinstance(mean, LinearPredictor):
            return self
        effects = []
        for effect in mean.effects:
            own = groupings.get(effect.labels(mean.prefix)[0], effect.grouping)
            coef = np.zeros((len(own.levels), len(effect.design.names)))
            effects.append(replace(effect, grouping=own, coef=coef))
        mean = replace(mean, effects=tuple(effects))
        return replace(self, template=replace(self.template, predictor=mean))

    @classmethod
    def blank(cls, part: Definition) -> Self:
        """The form of a rate that was fitted in some other way."""
        values = values_of(part)
        zeros = {name: 0 * x for name, x in values.items() if name not in part.parameters}
        return cls("", None, with_coefficients(part, values | zeros))

    def part(self, values: Mapping[str, Any]) -> Definition:
        return with_coefficients(self.template, values)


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
    blanks = {name: form.template.for_any_level() for name, form in forms.items()}
    return model_from(core_of(model).with_parts(blanks))
