"""What an IPM is, apart from how users write it and how it is shown."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.formula.evaluation import Variables
from ipmbook.model.cycle import LifeCycle
from ipmbook.model.definition import Definition
from ipmbook.model.effects import check_correlations
from ipmbook.model.kernels import MeshKernels
from ipmbook.model.mesh_rates import MeshRates
from ipmbook.model.parameters import copulas


@dataclass(frozen=True, eq=False)
class Core:
    cycle: LifeCycle
    parameters: dict[str, float]
    fixed: dict[str, Any] = field(default_factory=dict)  # by `IPM.at`
    uncertain: dict[str, bool] = field(default_factory=dict)  # as stated to `IPM.replace`

    def __post_init__(self) -> None:
        for labels in [*self.cycle.groups.values(), *copulas(self.cycle, self.parameters)]:
            check_correlations(labels, self.parameters)

    def environment(self, varying: Variables) -> dict[str, np.ndarray]:
        """The fixed variables, and `varying` ones that give an array of years each."""
        return {name: np.array([value]) for name, value in self.fixed.items()} | dict(varying)

    def rates_in(self, varying: Variables) -> MeshRates:
        return MeshRates(self.cycle, self.parameters, self.environment(varying))

    def kernels_in(self, varying: Variables) -> MeshKernels:
        return MeshKernels(self.rates_in(varying))

    @cached_property
    def kernels(self) -> MeshKernels:
        return self.kernels_in({})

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
            new[name] = replace(part, origin=None, **use)
            values |= {key: value for key, value in part.parameters.items() if key in values}
        return replace(self, cycle=self.cycle.with_parts(new), parameters=values)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "kernels"}
