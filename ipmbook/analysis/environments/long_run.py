r"""A population carried through one long sequence of years, forward and back.

.. math:: w_{t+1} \propto K_t w_t, \qquad v_t \propto v_{t+1} K_t

The sequence has `burn_in` years at each end, in which w and v forget their starting values. Only
the years between are kept. Memory grows with years times states, once w or v is asked for.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from ipmbook._memory import fits_in_memory
from ipmbook._progress import progress
from ipmbook.analysis.backends import backend
from ipmbook.analysis.checked import SAMPLED_YEARS, in_year
from ipmbook.analysis.environments.environment import one_year, variables_for, with_effects_shown
from ipmbook.analysis.environments.year_kinds import Years
from ipmbook.analysis.perturbation.gradients import Batch
from ipmbook.errors import ModelError
from ipmbook.families import NORMAL
from ipmbook.linalg.operators import Operator
from ipmbook.model.cycle import CycleInputs, Key
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.kernels import MeshKernels
from ipmbook.model.predictor import FreePredictor, addends
from ipmbook.model.risks import screen

Pairs = Iterator[tuple[Operator, np.ndarray, np.ndarray]]

_CHUNK_FLOATS = 600_000  # in one array over years and states
_BATCH_FLOATS = 2_000_000  # in the yearly matrices that are differentiated together
_CHECKED_YEARS = 32


class Run(ABC):
    def __init__(self, model: Model, years: int, burn_in: int) -> None:
        self.model, self.years, self.length = model, years, years + 2 * burn_in
        self.kept = slice(burn_in, burn_in + years)
        self.size = len(model.states)
        self._keeps_path = self.length * self.size <= _CHUNK_FLOATS

    @abstractmethod
    def sweep(self, stop: int, backward: bool, path: np.ndarray | None) -> np.ndarray:
        """The growth in each year before `stop`. Row t of `path` gets what K_t multiplied."""

    @abstractmethod
    def sample(self) -> tuple[list[Model], np.ndarray | None]:
        """The model in some of the years, and how likely each of those is."""

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """The environment in the kept years."""

    @abstractmethod
    def batches(self, to: str) -> Iterator[Batch]:
        """The vectors of the kept years, in batches for derivatives."""

    def pairs(self) -> Pairs:
        """The same, kernel by kernel."""
        for year in progress(range(self.years), "Years"):
            K = self.kernel(self.kept.start + year)
            yield K, self.v_next[[year]] / self.years, self.w[[year]]

    @cached_property
    def growth(self) -> np.ndarray:
        if not self._keeps_path:
            growth = self.sweep(self.kept.stop, False, None)[self.kept]
        else:  # So short a path is cheaper to keep than to find again.
            self.w, growth = self._path(backward=False)
        return growth

    def _path(self, backward: bool) -> tuple[np.ndarray, np.ndarray]:
        fits_in_memory(2.0 * self.length * self.size, "A vector for each year", "Use fewer years.")
        path = np.empty((self.length, self.size))
        growth = self.sweep(self.length if backward else self.kept.stop, backward, path)
        return path[self.kept], growth[self.kept]

    @cached_property
    def w(self) -> np.ndarray:
        """The structure at the start of each kept year."""
        return self._path(backward=False)[0]

    @cached_property
    def v_next(self) -> np.ndarray:
        """The reproductive value at the end of each kept year, such that v K w = 1."""
        v, scale = self._path(backward=True)
        # v_t . w_t, where the backward sweep made v_t = v_{t+1} K_t / scale_t.
        first = self.kernel(self.kept.start).rdot(v[0]) / scale[0]
        overlap = np.append(first @ self.w[0], np.einsum("ti,ti->t", v[:-1], self.w[1:]))
        v /= (overlap * scale)[:, None]
        return v

    @abstractmethod
    def kernel(self, year: int) -> Operator:
        """Of one year, counted from the start of the burn-in."""

    def v(self) -> np.ndarray:
        """The reproductive value at the start of each kept year, such that v . w = 1."""
        first = self.kernel(self.kept.start).rdot(self.v_next[0])
        return np.vstack([first, self.v_next[:-1] * self.growth[:-1, None]])


def refuse_collapse(year: int, growth: float) -> None:
    raise ModelError(
        f"In simulated year {year} the population is multiplied by {growth:g}, so it has no "
        "stochastic growth rate. Some sequence of years leaves nobody alive, or a rate overflows."
    )


class SelectedRun(Run):
    """Kernel selection. The kernels are built once, and NumPy loops over them."""

    def __init__(self, kinds: Years, years: int, burn_in: int, rng: np.random.Generator) -> None:
        super().__init__(kinds.models[0], years, burn_in)
        self._kinds = kinds
        self._order = kinds.environment._path(rng, self.length)
        self._operators = [kernels.K.quickest() for kernels in kinds.kernels]

    def sweep(self, stop: int, backward: bool, path: np.ndarray | None) -> np.ndarray:
        steps = [operator.rdot if backward else operator.dot for operator in self._operators]
        vector, growth = np.full(self.size, 1 / self.size), np.empty(stop)
        order, ones = self._order.tolist(), np.ones(self.size)
        for year in progress(range(stop)[:: -1 if backward else 1], "Years"):
            if path is not None:
                path[year] = vector
            vector = steps[order[year]](vector)
            growth[year] = total = vector.dot(ones)
            if not 0 < total < np.inf:
                refuse_collapse(year, total)
            vector /= total
        self._kinds.screen(vector)
        return growth

    def sample(self) -> tuple[list[Model], np.ndarray | None]:
        return self._kinds.sample()

    def table(self) -> pd.DataFrame:
        return self._kinds.environment._table.iloc[self._order[self.kept]]

    def kernel(self, year: int) -> Operator:
        return self._operators[self._order[year]]

    def _by_kind(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        order = self._order[self.kept]
        for kind in progress(np.unique(order), "Kinds of year"):
            yield kind, self.v_next[order == kind] / self.years, self.w[order == kind]

    def pairs(self) -> Pairs:
        return ((self._operators[kind], v, w) for kind, v, w in self._by_kind())

    def batches(self, to: str) -> Iterator[Batch]:
        rows = np.bincount(self._order[self.kept]).max()
        for kind, v, w in self._by_kind():
            kernels, padding = self._kinds.kernels[kind], [(0, rows - len(v)), (0, 0)]
            inputs = kernels.rates.inputs if isinstance(kernels, MeshKernels) else None
            share = np.array([len(v) / self.years])
            # Batches of one shape share one compilation.
            yield Batch(
                self._kinds.models[kind], inputs, np.pad(v, padding), np.pad(w, padding), share
            )


class DrawnRun(Run):
    """Parameter selection. Every year has its own kernel, and they are run in chunks."""

    model: IPM

    def __init__(self, model: IPM, table: pd.DataFrame, years: int, burn_in: int) -> None:
        super().__init__(model, years, burn_in)
        self._table = table
        self._variables = variables_for(model, table)
        self._sample = core_of(model).rates_in(
            self._during(np.arange(min(self.length, _CHECKED_YEARS)))
        )
        self._shifting = self._only_shifting()

    def _during(self, years: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values[years] for name, values in self._variables.items()}

    def _inputs(self, years: np.ndarray) -> CycleInputs:
        core = core_of(self.model)
        return core.cycle.inputs(core.environment(self._during(years)))

    def _only_shifting(self) -> tuple[Key, ...]:
        """The transitions whose mean moves by the same amount in every state."""
        cycle, inputs = core_of(self.model).cycle, self._sample.inputs
        if (cycle.integration, cycle.eviction) != ("midpoint", "rescale") or len(
            cycle.space.traits
        ) > 1:
            return ()
        resolved = cycle.resolve(core_of(self.model).parameters, inputs)
        keys = []
        for key in cycle.targets:
            if isinstance(cycle.parts[key[1]].predictor, FreePredictor):
                continue
            pieces = addends(inputs.parts[key][0], resolved)
            yearly = [piece for piece in pieces if np.ndim(piece) and len(piece) > 1]
            is_shift = yearly and all(piece.size == len(piece) for piece in yearly)
            is_normal = cycle.parts[key[1]].family == NORMAL and key not in cycle.transformed
            if is_shift and is_normal and np.size(self._sample.values[key].sd) == 1:
                keys.append(key)
        return tuple(keys)

    def sweep(self, stop: int, backward: bool, path: np.ndarray | None) -> np.ndarray:
        core, run_years = core_of(self.model), backend().run_years
        vector, growth = np.full(self.size, 1 / self.size), np.empty(stop)
        ahead = [
            x.mean for x in self._sample.values.values() if x.mean.ndim > 4 and len(x.mean) > 1
        ]
        chunks = _chunks(0, stop, _CHUNK_FLOATS // (self.size + sum(x[0].size for x in ahead)))
        for years, real in progress(chunks[:: -1 if backward else 1], "Chunks of years"):
            data = len(years), backward, path is not None, core.parameters, self._inputs(years)
            result = run_years(core.cycle, self._shifting, *data, vector)
            if not result["is_safe"]:
                self._shifting = ()
                result = run_years(core.cycle, (), *data, vector)
            is_alive = (result["growth"] > 0) & np.isfinite(result["growth"])
            if not (result["is_valid"] and is_alive.all()):
                core.rates_in(self._during(years))  # Raises, if a rate is invalid.
                for i in np.flatnonzero(~is_alive)[:1]:
                    refuse_collapse(years[i], result["growth"][i])
            vector, growth[years[:real]] = result["last"], result["growth"][:real]
            if path is not None:
                path[years[:real]] = result["path"][:real]
        screen(self._sample, np.asarray(vector))
        return growth

    def sample(self) -> tuple[list[Model], np.ndarray | None]:
        years = (one_year(self._variables, t) for t in range(min(self.length, SAMPLED_YEARS)))
        return [in_year(self.model, variables) for variables in years], None

    def table(self) -> pd.DataFrame:
        return with_effects_shown(self.model, self._table.iloc[self.kept])

    def kernel(self, year: int) -> Operator:
        return core_of(self.model).kernels_in(one_year(self._variables, year)).K

    def batches(self, to: str) -> Iterator[Batch]:
        kept = self._during(np.arange(self.kept.start, self.kept.stop))
        shifting = self._shifting if to == "parameters" else ()
        return yearly_batches(self.model, kept, self.v_next, self.w, self.years, to, shifting)


def _chunks(start: int, stop: int, most: int) -> list[tuple[np.ndarray, int]]:
    """Runs of equal length, for one compilation, and how much of each is not padding."""
    length = -((start - stop) // -((start - stop) // max(most, 2)))
    return [
        (np.minimum(np.arange(first, first + length), stop - 1), min(length, stop - first))
        for first in range(start, stop, length)
    ]


def yearly_batches(
    model: IPM,
    variables: dict[str, np.ndarray],
    v: np.ndarray,
    w: np.ndarray,
    total: int,
    to: str,
    shifting: tuple[Key, ...] = (),
) -> Iterator[Batch]:
    """For some of a `total` of years, each with a row of `v`, of `w` and of each variable."""
    core = core_of(model)
    cycle, floats = core.cycle, 10 * core.cycle.space.size
    sample = core.rates_in({name: x[:2] for name, x in variables.items()})
    for key, trait in cycle.landings.items():
        is_yearly = any(np.shape(array)[:1] > (1,) for array in sample.values[key])
        if to == "rates" or len(cycle.space.traits) > 1 or (is_yearly and key not in shifting):
            floats += trait.bins * int(np.prod(cycle.space.shape(key[0])))
    for years, real in progress(_chunks(0, len(v), _BATCH_FLOATS // floats), "Chunks"):
        shares = (np.arange(len(years)) < real) / total
        inputs = cycle.inputs(core.environment({name: x[years] for name, x in variables.items()}))
        yield Batch(model, inputs, v[years] * shares[:, None], w[years], shares, shifting)
