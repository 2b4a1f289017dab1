"""Many draws of one model, whose rates are found and solved together.

The draws lie along the axis that years otherwise take. Nothing is done until an analysis first asks
one of them for its kernels. If any draw has a rate that is not valid, each is found by itself, so
its error is the one that it would give alone.
"""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ipmbook._frozen import altered
from ipmbook._memory import keep_heap
from ipmbook.errors import ConvergenceError, ModelError
from ipmbook.linalg.eigen import Perron, perron_of_each
from ipmbook.linalg.operators import DENSE_STATES
from ipmbook.model.blocks import yearly_matrices
from ipmbook.model.core import Core
from ipmbook.model.cycle import CycleInputs, Key, LifeCycle
from ipmbook.model.kernels import MeshKernels
from ipmbook.model.mesh_rates import MeshRates
from ipmbook.model.predictor import Inputs
from ipmbook.model.states import YEAR, along

_MOST_DRAWS, _MOST_FLOATS = 48, 1_000_000
_CACHED_FLOATS = 130_000  # Matrices are made a few at a time, to stay in the processor's cache.


def group_size(core: Core) -> int:
    """How many draws to take together."""
    return int(np.clip(_MOST_FLOATS // max(core.cycle.floats, 1), 1, _MOST_DRAWS))


class Together:
    """Its draws differ only in their parameters, and in the coefficients of curves and levels."""

    def __init__(self) -> None:
        keep_heap()
        self._cores: list[Core] = []
        self._ready: dict[int, MeshKernels] = {}
        self.found: dict[Any, Any] = {}  # what analyses have worked out for all the draws

    def add(self, core: Core) -> None:
        """All must be added before any is analysed."""
        self._cores.append(altered(core))  # A draw that referred to itself would be freed late.
        vars(core)["among"] = self, len(self._cores) - 1

    def __len__(self) -> int:
        return len(self._cores)

    @cached_property
    def _inputs(self) -> list[CycleInputs]:
        return [core.inputs() for core in self._cores]

    @cached_property
    def parameters(self) -> dict[str, np.ndarray]:
        names = list(self._cores[0].parameters)
        table = np.array([list(core.parameters.values()) for core in self._cores])
        return {name: along(YEAR, values) for name, values in zip(names, table.T, strict=True)}

    def _stacked(self, key: Key) -> list[Inputs]:
        first, *others = each = [inputs.parts[key] for inputs in self._inputs]
        if all(own is first for own in others):
            return first
        axes, stacked = 4 + (key[1] in self._cores[0].cycle.ahead), []
        for draws in zip(*each, strict=True):
            if draws[0].waiting:
                raise NotImplementedError("A smooth of the fitted mean.")
            offsets = zip(*(x.offsets for x in draws), strict=True)
            joined = [np.concatenate([np.array(x, ndmin=axes) for x in own]) for own in offsets]
            stacked.append(draws[0]._replace(offsets=joined))
        return stacked

    @cached_property
    def rates(self) -> MeshRates | None:
        """None if the draws must be taken one by one."""
        core = self._cores[0]
        try:
            parts = {key: self._stacked(key) for key in core.cycle.keys}
            inputs = self._inputs[0]._replace(parts=parts)
            return MeshRates(core.cycle, self.parameters, core.environment({}), inputs)
        except (ModelError, NotImplementedError):
            return None

    def _solve(self, rates: MeshRates, places: range) -> Iterator[MeshKernels]:
        few, cycle = rates.during(slice(places.start, places.stop)), rates.cycle
        blocks = cycle.blocks(few.weights, few.spreads)
        is_small = cycle.space.size <= DENSE_STATES
        stack = yearly_matrices(cycle.space, blocks, len(places)) if is_small else None
        roots = [] if stack is None else perron_of_each(stack)
        for i, place in enumerate(places):
            yield _Drawn(few, i, self._cores[place].cycle, roots[i] if roots else None)

    def kernels(self, place: int) -> MeshKernels:
        """Those of one draw, which are kept until it takes them."""
        if place not in self._ready and (rates := self.rates) is not None:
            count = max(_CACHED_FLOATS // max(rates.cycle.floats, rates.cycle.space.size**2), 1)
            places = range(first := place - place % count, min(first + count, len(self)))
            with contextlib.suppress(ModelError, ConvergenceError):
                self._ready.update(dict(zip(places, self._solve(rates, places), strict=True)))
        return self._ready.get(place) or self._cores[place].kernels_in({})

    def take(self, place: int) -> MeshKernels:
        kernels = self.kernels(place)
        self._ready.pop(place, None)
        return kernels


class _Drawn(MeshKernels):
    """One draw's. Most analyses need only its eigenvectors, so the rest waits to be asked for."""

    def __init__(
        self, rates: MeshRates, place: int, cycle: LifeCycle, perron: Perron | None
    ) -> None:
        self._cut_from = rates, place, cycle
        if perron is not None:
            self.perron = perron

    @cached_property
    def rates(self) -> MeshRates:  # type: ignore[override]
        rates, place, cycle = self._cut_from
        own = rates.during(slice(place, place + 1))
        own.cycle = cycle
        return own
