"""What an IPM is, apart from how users write it and how it is shown."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np

from ipmbook._frozen import altered
from ipmbook.errors import ModelError
from ipmbook.formula.evaluation import Variables
from ipmbook.model.cycle import CycleInputs, Key, LifeCycle
from ipmbook.model.definition import Definition, Numbers
from ipmbook.model.effects import check_correlations
from ipmbook.model.kernels import MeshKernels
from ipmbook.model.mesh_rates import MeshRates
from ipmbook.model.parameters import copulas
from ipmbook.model.predictor import FunctionPredictor, LinearPredictor

_MOST_KEPT = 1_000_000  # numbers in a kernel that is kept for the next version to draw on
_OWN = ("kernels", "among", "crowding")  # what one version does not hand on to the next


@dataclass(frozen=True, eq=False)
class Core:
    cycle: LifeCycle
    parameters: dict[str, float]
    fixed: dict[str, Any] = field(default_factory=dict)  # by `IPM.at`
    certain: frozenset[str] = frozenset()  # the parameters that `IPM.replace` has set outright
    inferred: tuple[str, ...] = ()  # the correlations that were taken from fitted year effects
    original: "Core | None" = None  # For a variant that is tried as a check: the model itself.
    among: ClassVar[tuple[Any, int] | None] = None  # For a draw: its `Together`, and its place.

    def __post_init__(self) -> None:
        for labels in self._correlated:
            check_correlations(labels, self.parameters)
        if self.cycle.effects.declared:
            for why in self.cycle.effects.why_not_as_declared(self.parameters):
                raise ModelError(why)

    @cached_property
    def _correlated(self) -> list[tuple[str, ...]]:
        sets = [*self.cycle.groups.values(), *copulas(self.cycle, self.parameters)]
        return [labels for labels in sets if len(labels) > 1]

    @cached_property
    def _known(self) -> dict[str, Any]:
        """The inputs and the rates that were last found. All versions by `varied` share it."""
        return {}

    def varied(self, **changes: Any) -> "Core":
        """With other numbers in the same form, on the same mesh and in the same environment."""
        other = altered(self, _known=self._known, _correlated=self._correlated, **changes)
        for name in _OWN:
            vars(other).pop(name, None)
        other.__post_init__()
        return other

    def at(self, variables: Mapping[str, Any]) -> "Core":
        """With these variables fixed too."""
        cycle = self.cycle
        if constants := {x: variables[x] for x in cycle.response_variables if x in variables}:
            cycle = cycle.changed(constants=cycle.constants | constants)
        return replace(self, cycle=cycle, fixed={**self.fixed, **variables})

    def with_effects_at_zero(self, meaning: str | None) -> "Core":
        """The groupings that have this meaning, or that have none, are declared to be zero."""
        groupings = dict.fromkeys(self.cycle.effects.named(meaning), "zero")
        return replace(self, cycle=self.cycle.declaring(groupings))

    @cached_property
    def crowding(self) -> np.ndarray:
        """What an individual in each state adds to N."""
        return self.cycle.crowding_at(self.parameters)

    def crowd(self, n: np.ndarray) -> Any:
        """N, for numbers by state or for rows of them."""
        return n.sum(-1) if self.cycle.density is None else n @ self.crowding

    def environment(self, varying: Variables) -> dict[str, np.ndarray]:
        """The fixed variables, and `varying` ones that give an array of years each."""
        return {name: np.array([value]) for name, value in self.fixed.items()} | dict(varying)

    @cached_property
    def _redone(self) -> dict[Key, bool]:
        """The inputs that differ between versions: always, or if a rate has been drawn anew."""
        redone = {}
        for stage, name in self.cycle.keys:
            part = self.cycle.parts[name]
            seen = self.cycle.variables(stage, self.environment({})) | dict(part.held)
            linear = (x for x in part.predictors if isinstance(x, LinearPredictor))
            is_function = any(isinstance(x, FunctionPredictor) for x in part.predictors)
            if is_function or any(x.uses_own_coefficients(seen) for x in linear):
                redone[stage, name] = is_function  # A user's function may not repeat itself.
        return redone

    def inputs(self) -> CycleInputs:
        """In its own environment."""
        parts = self.cycle.parts
        if last := self._known.get("last"):
            earlier, inputs, redone = last
            stale = [k for k, x in redone.items() if x or parts[k[1]] is not earlier[k[1]]]
            if not stale:
                return cast(CycleInputs, inputs)
            known = {key: own for key, own in inputs.parts.items() if key not in stale}
        else:
            known, redone = {}, self._redone
        found = self.cycle.inputs(self.environment({}), known)
        self._known["last"] = parts, found, redone
        return found

    def rates_in(self, varying: Variables) -> MeshRates:
        environment = self.environment(varying)
        inputs = self.cycle.inputs(environment) if varying else self.inputs()
        return MeshRates(self.cycle, self.parameters, environment, inputs)

    def kernels_in(self, varying: Variables) -> MeshKernels:
        return MeshKernels(self.rates_in(varying))

    @cached_property
    def kernels(self) -> MeshKernels:
        if self.among:
            return self.among[0].take(self.among[1])
        rates = self.rates_in({})
        if earlier := self._known.get("rates"):
            rates.reuse_spreads(earlier)
        kernels = MeshKernels(rates)
        if self.cycle.floats < _MOST_KEPT:
            self._known["rates"] = rates
        return kernels

    def with_parts(self, parts: Mapping[str, Definition]) -> "Core":
        """With `parts` in place of the rates of the same names, wherever they stand."""
        new, values = dict(self.cycle.parts), dict(self.parameters)
        for name, old in self.cycle.parts.items():
            if (part := parts.get(old.prefix)) is None:
                continue
            is_alike = part.predictor.coefficients == old.predictor.coefficients
            if part.is_transition != old.is_transition or not is_alike:
                raise ModelError(
                    f"The model's {name!r} has other terms than the fitted one. Build the model "
                    "from posterior.rates."
                )
            use = {key: getattr(old, key) for key in ("held", "trait", "is_per_offspring")}
            new[name] = part.variant(**use)
            values |= {key: value for key, value in part.parameters.items() if key in values}
        return replace(self, cycle=self.cycle.with_parts(new), parameters=values)

    def redrawn(self, draw: Mapping[str, Numbers], parameters: dict[str, float]) -> "Core":
        """With these `parameters`, and other numbers for the rates that `draw` names."""
        new = dict(self.cycle.parts)
        for name, old in self.cycle.parts.items():
            if (numbers := draw.get(old.prefix)) is not None:
                own = {key: parameters.get(key, value) for key, value in numbers[0].items()}
                old.check_parameters(own)
                new[name] = old.redrawn(own, numbers[1])
        return self.varied(cycle=altered(self.cycle, parts=new), parameters=parameters)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}
