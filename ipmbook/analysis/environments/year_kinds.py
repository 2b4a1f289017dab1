"""A finite set of years: the kernels of each kind of year, and how they follow one another."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook._memory import fits_in_memory
from ipmbook.analysis.checked import in_year
from ipmbook.analysis.environments.environment import (
    Environment,
    as_environment,
    one_year,
    variables_for,
)
from ipmbook.analysis.growth.asymptotic import require_model
from ipmbook.errors import ModelError
from ipmbook.linalg.operators import Operator
from ipmbook.model.interface import core_of, kernels_of
from ipmbook.model.ipm import IPM, Model, aligned
from ipmbook.model.kernels import Kernels, MeshKernels
from ipmbook.model.mesh_rates import MeshRates
from ipmbook.model.risks import screen

Models = Model | Sequence[Model]
_MOST_SAMPLED = 24


class Years:
    """From a list of models, or from one IPM and a table with a row for each kind of year."""

    def __init__(self, models: Models, environment: Any) -> None:
        self.kernels: list[Kernels]
        self._rates: MeshRates | None = None
        self.variables: list[dict[str, np.ndarray]]
        if isinstance(models, list | tuple):
            self.models = aligned(models)
            self.environment = choice_among(self.models, environment)
            self.kernels = [kernels_of(model) for model in self.models]
            self.variables = [{}] * len(models)
            return
        require_model(models)
        if not isinstance(models, IPM):
            raise ModelError("A MatrixModel has no variables. Give a list of them, one per year.")
        self.environment = as_environment(environment)
        if self.environment._function is not None:
            raise ModelError(
                "This needs a finite set of years. If years are independent, give a table of "
                "draws, such as environment.sample(200, seed=1, model=model); otherwise use "
                "Environment.markov."
            )
        table = self.environment._table
        remedy = "Use fewer rows or fewer bins."
        fits_in_memory(
            3.0 * len(table) * core_of(models).cycle.floats, f"{len(table):,} kernels", remedy
        )
        variables = variables_for(models, table)
        self.models = [models] * len(table)
        self.variables = [one_year(variables, i) for i in range(len(table))]
        self._rates = core_of(models).rates_in(variables)  # All the years are checked at once.
        self.kernels = [MeshKernels(self._rates.during(slice(i, i + 1))) for i in range(len(table))]

    def position(self, year: Any) -> int:
        """Where a year stands, given its value in a column ``year`` or its label in the index."""
        table = self.environment._table
        labels = pd.Index(table["year"]) if "year" in table else table.index
        if (labels == year).sum() != 1:
            raise ModelError(f"{year!r} must name exactly one of the years {listing(labels)}.")
        return int(np.argmax(labels == year))

    def mega(self, operators: Sequence[Operator]) -> Operator:
        """The map on (kind of year to come, state): each year's own, then the change of year."""
        each = [operator.quickest() for operator in operators]
        shares, transitions = self.environment._shares, self.environment._transitions
        shape = (-1, len(each), each[0].size)

        def forward(rows: np.ndarray) -> np.ndarray:
            n = rows.reshape(shape)
            moved = np.stack([operator.dot(n[:, i]) for i, operator in enumerate(each)], axis=1)
            if transitions is None:
                return np.asarray(shares[:, None] * moved.sum(1, keepdims=True))
            return np.asarray(transitions @ moved)

        def backward(rows: np.ndarray) -> np.ndarray:
            v = rows.reshape(shape)
            if transitions is None:
                v = np.broadcast_to((shares @ v)[:, None], v.shape)
            else:
                v = transitions.T @ v
            return np.stack([operator.rdot(v[:, i]) for i, operator in enumerate(each)], axis=1)

        return Operator(shape[1] * shape[2], forward, backward)

    def screen(self, structure: np.ndarray) -> None:
        """Note any risks to a population of this structure, in any of the years."""
        if self._rates:
            screen(self._rates, structure)
        else:
            for kernels in self.kernels:
                kernels.screen(structure)

    def sample(self) -> tuple[list[Model], np.ndarray]:
        """The model in each kind of year, or in some if they are many, and their shares."""
        shares = self.environment._shares
        if len(shares) > _MOST_SAMPLED:
            quantiles = (np.arange(_MOST_SAMPLED) + 0.5) / _MOST_SAMPLED
            shares = np.bincount(shares.cumsum().searchsorted(quantiles)) / _MOST_SAMPLED
        kinds = np.flatnonzero(shares)
        return [in_year(self.models[i], self.variables[i]) for i in kinds], shares[kinds]


def choice_among(models: Sequence[Model], environment: Any) -> Environment:
    if not models:
        raise ModelError("The list of models is empty. Give one for each kind of year.")
    for i, model in enumerate(models):
        require_model(model)
        if not model.states.equals(models[0].states):
            raise ModelError(
                f"Model {i} of the list has other states than model 0. Give them all the same "
                "stages, in the same order, and the same mesh."
            )
    if environment is None:
        return Environment(pd.DataFrame({"model": range(len(models))}))
    is_finite = isinstance(environment, Environment) and environment._function is None
    if not is_finite or len(environment._table) != len(models):
        raise ModelError(
            f"A list of {len(models)} models goes with no environment, or with an Environment of "
            f"{len(models)} kinds of year, such as Environment.markov(transitions)."
        )
    return environment
