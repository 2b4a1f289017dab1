"""A model's P and F in one environment."""

from functools import cached_property

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.linalg.eigen import Perron
from ipmbook.linalg.operators import Operator
from ipmbook.model.blocks import Block, block_operator
from ipmbook.model.cycle import Key, LifeCycle, Spread
from ipmbook.model.mesh_rates import MeshRates
from ipmbook.model.risks import is_screening, screen

ONLY_WHOLE = "only the whole kernel was given"


class Kernels:
    """P, F and their sum K."""

    _made_of: "MeshKernels | None" = None

    def __init__(self, P: Operator, F: Operator, source: "MeshKernels | None" = None) -> None:
        self.P, self.F, self._made_of = P, F, source

    @property
    def source(self) -> "MeshKernels | None":
        """The same kernels with the rates that they were made of, if those are known."""
        return self._made_of

    @cached_property
    def K(self) -> Operator:
        return self.P + self.F

    @cached_property
    def perron(self) -> Perron:
        return Perron(self.K)

    def screen(self, structure: np.ndarray | None = None) -> None:
        """Note any `risks` to a population of this structure, by default the stable one."""


class Undivided(Kernels):
    """A kernel that is known only as a whole."""

    def __init__(self, K: Operator, why: str) -> None:
        self.K, self.why = K, why

    def __getattr__(self, name: str) -> Operator:
        if name in ("P", "F"):
            raise undivided(self.why)
        raise AttributeError(name)


def undivided(why: str, remedy: str = "give MatrixModel(P, F)") -> ModelError:
    return ModelError(
        f"This needs survival apart from reproduction, but {why}. The whole matrix still gives the "
        "growth rate, stable structure, sensitivities, transients and projections. If you know "
        f"which entries are births, {remedy}."
    )


def require_divided(cycle: LifeCycle) -> None:
    if not cycle.is_divided:
        remedy = "give the IPM an F; or for a model from PADRINO, give read_padrino its births="
        raise undivided(ONLY_WHOLE, remedy)


class MeshKernels(Kernels):
    """The kernels of an IPM, block by block."""

    def __init__(self, rates: MeshRates) -> None:
        self.rates, self.spreads = rates, rates.spreads

    @property
    def source(self) -> "MeshKernels":
        return self

    @cached_property
    def spreads(self) -> dict[Key, Spread]:
        return self.rates.spreads

    @cached_property
    def blocks(self) -> list[Block]:
        return self.rates.cycle.blocks(self.rates.weights, self.spreads)

    @cached_property
    def K(self) -> Operator:
        return block_operator(self.rates.cycle.space, self.blocks)

    @cached_property
    def P(self) -> Operator:  # type: ignore[override]
        return self._sum_of(self.blocks, births=False)

    @cached_property
    def F(self) -> Operator:  # type: ignore[override]
        return self._sum_of(self.blocks, births=True)

    def _sum_of(self, blocks: list[Block], births: bool) -> Operator:
        require_divided(self.rates.cycle)
        return block_operator(self.rates.cycle.space, [x for x in blocks if x.is_birth == births])

    def operator(self, weights: list[np.ndarray], births: bool) -> Operator:
        """F or P, with these weights for its flows."""
        return self._sum_of(self.rates.cycle.blocks(weights, self.spreads), births)

    def screen(self, structure: np.ndarray | None = None) -> None:
        if is_screening() and (structure is not None or self.perron.root > 0):
            screen(self.rates, self.perron.right if structure is None else structure)
