r"""The growth rate of one life cycle at many values of its parameters, with no kernel formed.

If all newborns have one distribution, :math:`\lambda` solves Euler and Lotka's equation. It is read
here backwards in time: an unknown is what a survivor of a given size can expect after she has
grown. Normal growth blurs that into a smooth function of size, which its values at a few Chebyshev
nodes give on the whole mesh. One more unknown in each stage is the same for a newborn.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ipmbook._memory import keep_heap
from ipmbook.errors import ModelError
from ipmbook.families import NORMAL
from ipmbook.formula.arithmetic import Arithmetic
from ipmbook.linalg.renewal import Stacks, renewal_roots
from ipmbook.model.cycle import LifeCycle
from ipmbook.model.definition import Definition
from ipmbook.model.expression import weight
from ipmbook.model.flows import next_name
from ipmbook.model.interface import core_of, kernels_of
from ipmbook.model.ipm import IPM
from ipmbook.model.predictor import FreePredictor
from ipmbook.model.trait import Trait

_LEAST_LOG = -100  # of a bin's weight. It keeps slow, subnormal numbers out.
_NODES = (15, 23, 31, 47, 67, 95, 143)


class _Lines(NamedTuple):
    """Normal growth, whose mean is linear in size and whose sd is constant: one for each model."""

    first: np.ndarray  # the mean from the first midpoint
    last: np.ndarray
    sd: np.ndarray  # NaN if growth is not of that kind

    def landing(self, z: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """For each model, a row for each of `nodes`, which run from -1 to 1."""
        means = self.first[:, None] + (nodes + 1) * ((self.last - self.first) / 2)[:, None]
        scale = np.sqrt(0.5) / self.sd[:, None]
        ones = np.ones_like(z)
        x = np.stack([-means * scale, scale + 0 * means], 2) @ np.stack([ones, z], 1)
        x *= x
        np.exp(np.negative(np.minimum(x, -_LEAST_LOG, out=x), out=x), out=x)
        x /= x @ ones[..., None]
        return np.asarray(x)


@functools.lru_cache(maxsize=64)
def _interpolation(bins: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes from -1 to 1, and the matrix that takes values there, and a newborn's, to a mesh."""
    mesh, chebyshev = np.linspace(-1, 1, bins), np.polynomial.chebyshev
    if count == bins:
        return mesh, np.eye(bins, bins + 1)
    nodes = chebyshev.chebpts2(count)
    at_nodes, on_mesh = (chebyshev.chebvander(x, count - 1) for x in (nodes, mesh))
    return nodes, np.pad(on_mesh @ np.linalg.inv(at_nodes), [(0, 0), (0, 1)])


def _suits(cycle: LifeCycle) -> bool:
    space, parts = cycle.space, cycle.parts
    if len(space.traits) != 1 or space.size != len(space.stages) * space.traits[0].bins:
        return False
    births, moves = ([x for x in cycle.flows if x.is_birth == kind] for kind in (True, False))
    of_births, of_moves = ({x.transitions[0] for x in flows} for flows in (births, moves))
    newborn = {name for x in births for name in (x.transitions[0], *x.filter_rates) if name}
    return (
        (cycle.integration, cycle.eviction) == ("midpoint", "rescale")
        and not (cycle.required or cycle.transformations or space.ages or space.latent)
        and all(isinstance(x, FreePredictor) for part in parts.values() for x in part.predictors)
        and all(x.family == NORMAL for x in parts.values() if x.is_transition)
        and not any(x.held or "stage" in x.variables for x in parts.values())
        and len(of_births) == len(of_moves) == 1
        and None not in of_births | of_moves
        and all(x.source <= x.target and not x.filters for x in moves)
        and len({(x.source, x.terms) for x in births}) == 1
        and not any(space.traits[0].name in parts[name].variables for name in newborn)
    )


class EulerLotka:
    """For an IPM of free expressions of one trait, with one normal transition in P and one in F.

    Its stages are never returned to, and its newborns come from one of them with sizes that do not
    depend on their parents'. The form is checked once, here.
    """

    def __init__(self, model: IPM) -> None:
        self._model, self._cycle = model, core_of(model).cycle
        if not _suits(self._cycle):
            raise ModelError(
                "Euler and Lotka's equation does not suit this model. Use growth_rate."
            )
        self._births = [flow for flow in self._cycle.flows if flow.is_birth]
        self._moves = [flow for flow in self._cycle.flows if not flow.is_birth]
        self._formulas = {name: self._compiled(part) for name, part in self._cycle.parts.items()}

    @staticmethod
    def _compiled(part: Definition) -> list[tuple[Arithmetic, list[Any], Mapping[str, str]]]:
        free = (x for x in part.predictors if isinstance(x, FreePredictor))
        each = ((Arithmetic(x.tree, [*x.keys, *x.required]), x.keys) for x in free)
        return [(formula, formula.known_values({}), keys) for formula, keys in each]

    def growth_rates(self, parameters: Mapping[str, np.ndarray], meshes: np.ndarray) -> np.ndarray:
        """To about 1e-8, for each value of all the `parameters`. It gives no warnings.

        Each has a row of `meshes`: the trait's lower and upper limits, and its bins.
        """
        keep_heap()
        found, name = np.empty(len(meshes)), self._cycle.space.traits[0].name
        for bins in np.unique(meshes[:, 2]):
            lower, upper, _ = meshes[rows := np.flatnonzero(meshes[:, 2] == bins)].T[..., None]
            z = lower + (np.arange(bins) + 0.5) * ((upper - lower) / bins)
            with np.errstate(all="ignore"):
                found[rows] = self._solved(z, {x: y[rows, None] for x, y in parameters.items()})
        # The kernel copes with any values, or says what is wrong with them.
        for i in np.flatnonzero(np.isnan(found)):
            own = {key: parameters[key][i] for key in core_of(self._model).parameters}
            model = self._model.replace(own).remesh(Trait(name, *meshes[i]))
            found[i] = kernels_of(model).perron.root
        return found

    def _values(self, z: np.ndarray, parameters: Mapping[str, np.ndarray]) -> dict[str, list[Any]]:
        trait = self._cycle.space.traits[0]
        sizes = {trait.name: z, next_name(trait): z}
        return {
            name: [
                formula(known, sizes | {x: parameters[key] for x, key in keys.items()})
                for formula, known, keys in formulas
            ]
            for name, formulas in self._formulas.items()
        }

    @staticmethod
    def _lines(z: np.ndarray, mean: Any, sd: Any) -> _Lines:
        mean, sd = mean + 0 * z, sd + 0 * z
        is_line = np.ptp(np.diff(mean), axis=1) < 1e-12 * sd[:, 0]
        is_line &= (np.ptp(sd, axis=1) == 0) & (sd[:, 0] < np.inf)
        ends, reach = mean[:, [0, -1]], 9 * sd[:, :1]
        is_line &= ((z[:, :1] - reach < ends) & (ends < z[:, -1:] + reach)).all(1)
        return _Lines(mean[:, 0], mean[:, -1], np.where(is_line, sd[:, 0], np.nan))

    def _solved(self, z: np.ndarray, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        """NaN where the equation does not suit these values."""
        found, bins = np.full(len(z), np.nan), z.shape[1]
        if bins < 2:
            return found
        values, count = self._values(z, parameters), len(self._cycle.space.stages)
        growth, birth = (
            self._lines(z, *[*values[name], parameters.get(f"{name}.sd")][:2])
            for name in (str(flows[0].transitions[0]) for flows in (self._moves, self._births))
        )
        rates = {name: x[0] for name, x in values.items()}.__getitem__
        # Stages run backwards, as time does.
        survival, newborns = np.zeros((count, count, *z.shape)), np.zeros((count, *z.shape))
        for flow in self._moves:
            survival[-1 - flow.source, -1 - flow.target] += weight(flow.terms, rates)
        born = birth.landing(z, np.zeros(1))[:, 0]
        for flow in self._births:
            newborns[-1 - flow.target] += born * flow.filtered(0, rates)
        fertility = weight(self._births[0].terms, rates) + 0 * z
        is_valid = (survival.min((0, 1, 3)) >= 0) & (survival.sum(1).max((0, 2)) < 1)
        is_valid &= (newborns.min((0, 2)) >= 0) & np.isfinite(growth.sd)
        is_valid &= (fertility.min(1) > 0) & (fertility.max(1) < np.inf)
        # Enough nodes for a bell curve of this width, tilted by the rise of fertility with size.
        tilt = abs(np.log(fertility[:, -1] / fertility[:, -2])) / (z[:, 1] - z[:, 0])
        needed = 7 + abs(growth.last - growth.first) / 2 * (4.3 / growth.sd + 1.3 * tilt)
        for nodes in [*(x for x in _NODES if x < 0.7 * bins), bins]:
            rows = np.flatnonzero(is_valid & ((needed <= nodes) | (nodes == bins)))
            if len(rows):
                own = survival[:, :, rows], newborns[:, rows], fertility[rows]
                lines = _Lines(*(x[rows] for x in growth))
                found[rows], is_root = renewal_roots(*self._system(z[rows], lines, *own, nodes))
                # An error of interpolation can pass for a diverging series, so those go again.
                is_valid[rows], needed[rows] = ~is_root, np.inf
        return found

    def _system(
        self,
        z: np.ndarray,
        growth: _Lines,
        survival: np.ndarray,
        newborns: np.ndarray,
        fertility: np.ndarray,
        count: int,
    ) -> tuple[list[Stacks], Stacks, Stacks]:
        nodes, spread = _interpolation(z.shape[1], count)
        landing, last = np.empty((len(z), count + 1, z.shape[1])), np.zeros((len(z), count + 1))
        landing[:, :-1], last[:, -1] = growth.landing(z, nodes), 1
        blocks: list[Stacks] = []
        offspring = []
        for i, born in enumerate(newborns):
            landing[:, -1] = born
            blocks.append([(landing * each[:, None]) @ spread for each in survival[i, : i + 1]])
            is_parent = len(newborns) - 1 - i == self._births[0].source
            offspring.append((landing @ fertility[..., None])[..., 0] if is_parent else 0 * last)
        return blocks, offspring, [last] * len(blocks)
