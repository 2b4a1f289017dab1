"""What `IPM.replace` changed in a model's fitted rates, carried to each draw of those rates."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import InputWarning, _warn
from ipmbook.model.core import Core
from ipmbook.model.definition import Definition, Numbers
from ipmbook.model.interface import core_of, model_from
from ipmbook.model.ipm import IPM
from ipmbook.model.risks import unchecked
from ipmbook.model.together import Together, group_size


class Change(NamedTuple):
    estimate: float
    value: float
    uncertain: bool | None
    is_spread: bool

    def of(self, drawn: Any) -> Any:
        if not self.uncertain:
            return np.full_like(drawn, self.value, dtype=float)
        if self.is_spread and self.estimate:
            return drawn * (self.value / self.estimate)
        return drawn + (self.value - self.estimate)


class Scenario:
    def __init__(self, model: IPM, fitted: Mapping[str, Definition]) -> None:
        """`fitted` has the rates that will be drawn, in the form that the draws have."""
        core, self._fitted = core_of(model), fitted
        parts = (part.origin or part for part in core.cycle.parts.values())
        self._model, self._origins = model, {x.prefix: x for x in parts if x.prefix in fitted}
        self.changes: dict[str, Change] = {}
        for part in self._origins.values():
            for key, estimate in part.parameters.items():
                value, uncertain = core.parameters.get(key, estimate), core.uncertain.get(key)
                if value != estimate or uncertain is False:
                    is_spread = key.endswith(".sd") and key not in part.predictor.coefficients
                    self.changes[key] = Change(estimate, value, uncertain, is_spread)

    def warn(self, always: bool) -> None:
        """Of fixed parameters: `always`, or if they are cut from coefficients that still vary."""
        fixed = {key for key, change in self.changes.items() if change.uncertain is None}
        parts = self._origins.values()
        sets = [set(predictor.coefficients) for part in parts for predictor in part.predictors]
        if always:  # The spreads of random effects and of counts were never in the interval.
            own = (x for x in parts if x.is_transition)
            sets += [{f"{x.prefix}.sd", str(x.shape_key)} for x in own]
        fixed &= set().union(*(keys for keys in sets if always or keys - set(self.changes)))
        if fixed:
            _warn(
                f"{listing(sorted(fixed))} was replaced, and is now fixed: it has no error, and no "
                "longer offsets the errors of the other coefficients. To move it and keep its "
                "covariance, give replace(..., uncertain=True). To fix it, give uncertain=False.",
                InputWarning,
            )

    def applied_to(self, drawn: Mapping[str, Any]) -> dict[str, Any]:
        return {key: change.of(drawn[key]) for key, change in self.changes.items() if key in drawn}

    @cached_property
    def _template(self) -> Core:
        """Its form is checked here, once for all the draws."""
        return core_of(self._model).with_parts(self._fitted)

    @property
    def group_size(self) -> int:
        return group_size(self._template)

    @property
    def description(self) -> str:
        return repr((self._model, core_of(self._model).parameters, self.changes))

    def at(self, draw: Mapping[str, Numbers], group: Together | None = None) -> IPM:
        """The model with these numbers in its fitted rates, to be solved with others in `group`."""
        model = model_from(self._template.redrawn(draw))
        values = {key: float(x) for key, x in self.applied_to(core_of(model).parameters).items()}
        if values:
            with unchecked():  # Every draw keeps the model's mesh.
                model = model.replace(values)
        if group is not None:
            group.add(core_of(model))
        return model
