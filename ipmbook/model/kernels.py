"""A model's P and F in one environment."""

from functools import cached_property

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.linalg.eigen import Perron
from ipmbook.linalg.operators import Operator
from ipmbook.model.blocks import block_operator
from ipmbook.model.mesh_rates import MeshRates, warn_of_eviction


class Kernels:
    """P, F and their sum K."""

    def __init__(self, P: Operator, F: Operator) -> None:
        self.P, self.F = P, F

    @cached_property
    def K(self) -> Operator:
        return self.P + self.F

    @cached_property
    def perron(self) -> Perron:
        return Perron(self.K)

    def warn(self, structure: np.ndarray | None = None) -> None:
        """Warn of numerical trouble for a population of this structure (default: the stable)."""


class Undivided(Kernels):
    """A kernel that is known only as a whole."""

    def __init__(self, K: Operator, why: str) -> None:
        self.K, self.why = K, why

    def __getattr__(self, name: str) -> Operator:
        if name in ("P", "F"):
            raise undivided(self.why)
        raise AttributeError(name)


def undivided(why: str) -> ModelError:
    return ModelError(
        f"This needs survival apart from reproduction, but {why}. The whole matrix still gives the "
        "growth rate, stable structure, sensitivities, transients and projections. If you know "
        "which entries are births, give MatrixModel(P, F)."
    )


class MeshKernels(Kernels):
    """The kernels of an IPM, block by block."""

    def __init__(self, rates: MeshRates) -> None:
        self.rates = rates
        with np.errstate(all="ignore"):
            self.spreads = rates.cycle.spreads(rates.values)
        for (_, name), spread in self.spreads.items():
            if not np.isfinite(spread.matrix.sum()):
                raise ModelError(
                    f"{name!r} gives NaN on the mesh: its sd is far out of scale with its mean or "
                    "with the bins. Check its units."
                )
        super().__init__(self.operator(rates.weights, False), self.operator(rates.weights, True))

    def operator(self, weights: list[np.ndarray], births: bool) -> Operator:
        """F or P, with these weights for its flows."""
        cycle = self.rates.cycle
        blocks = cycle.blocks(weights, self.spreads)
        return block_operator(cycle.space, [block for block in blocks if block.is_birth == births])

    def warn(self, structure: np.ndarray | None = None) -> None:
        self.rates.warn_of_mesh()
        if self.rates.may_evict and (structure is not None or self.perron.root > 0):
            counts = self.rates.evicted(self.perron.right if structure is None else structure)
            warn_of_eviction(self.rates.cycle, counts)
