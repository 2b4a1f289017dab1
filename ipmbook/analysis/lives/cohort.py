"""The Markov chain that an individual follows, in a constant or a random environment.

In a random environment its state is (kind of year to come, own state), with the year varying
slowest. A constant environment is the case of one kind of year.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ipmbook.analysis.environments.year_kinds import Models, Years
from ipmbook.analysis.growth.asymptotic import require_model
from ipmbook.analysis.lives.first_breeding import before_breeding, is_breeding_unknown
from ipmbook.analysis.lives.lifetime_totals import Lifetime, lifetime
from ipmbook.errors import ModelError
from ipmbook.linalg.operators import Dense, Operator
from ipmbook.model.interface import kernels_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.kernels import Kernels
from ipmbook.model.mesh_rates import MOST_SURVIVAL
from ipmbook.model.population import distribution
from ipmbook.model.risks import is_screening
from ipmbook.model.states import describe_state, trait_level
from ipmbook.model.tolerances import OF_OTHERS


def refuse_both(start: Any, by_state: bool) -> None:
    if by_state and start is not None:
        raise ModelError("by_state starts from every state in turn, so leave out start.")


def stable_in(given: dict[str, Any]) -> np.ndarray:
    """The stable structure for the arguments of an analysis of lives."""
    return Cohort(given["model"], given.get("environment"), given.get("first_year")).stable


class Cohort:
    model: Model

    def __init__(self, models: Models, environment: Any, first_year: Any) -> None:
        self.years = None
        self.first_year = first_year
        if environment is not None or isinstance(models, list | tuple):
            self.years = years = Years(models, environment)
            self.model = years.models[0]
            self.kernels = Kernels(
                years.mega([each.P for each in years.kernels]),
                years.mega([each.F for each in years.kernels]),
            )
            self.shares = years.environment._shares
            if first_year is not None:
                self.shares = np.eye(1, len(self.shares), years.position(first_year))[0]
        else:
            require_model(models)
            if first_year is not None:
                raise ModelError("first_year needs an environment to choose the year from.")
            self.model = models  # type: ignore[assignment]
            self.kernels, self.shares = kernels_of(self.model), np.ones(1)
        if is_screening() and isinstance(self.model, IPM):
            self._screen(np.outer(self.shares, self.stable))

    @cached_property
    def P(self) -> Operator:
        return self.kernels.P.quickest()

    def _by_year(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(len(self.shares), -1)

    @cached_property
    def life(self) -> Lifetime:
        return lifetime(self.P)

    @property
    def stable(self) -> np.ndarray:
        """The share in each of the model's states in the long run; or equal, if all die out."""
        if not self.kernels.perron.root:
            return np.full(len(self.model.states), 1 / len(self.model.states))
        return np.asarray(self._by_year(self.kernels.perron.right).sum(0))

    def _screen(self, numbers: np.ndarray) -> None:
        (self.years or self.kernels).screen(self._by_year(numbers).sum(0))

    def start(self, given: Any) -> np.ndarray:
        """The cohort at its first census."""
        if given is None:
            born = self._newborns()
        else:
            born = np.outer(self.shares, distribution(self.model, given)).ravel()
        excess = np.maximum(self.P.column_sums - MOST_SURVIVAL, 0)
        if excess.any() or (is_screening() and isinstance(self.model, IPM)):
            censuses = self.life.censuses(born)
            self._screen(censuses)
            if excess @ censuses > OF_OTHERS and not self.life.immortal.any():
                states, worst = self.model.states, int(np.argmax(excess * censuses))
                raise ModelError(
                    f"Survival is {self.P.column_sums[worst]:.4g} in "
                    f"{describe_state(states, worst % len(states))}, so lives would be too long. "
                    "A column of P cannot sum to more than 1: move reproduction, clonal too, to F."
                )
        return born

    def _newborns(self) -> np.ndarray:
        """Those of the stable population, or else the one state in which lives can begin."""
        F, perron = self.kernels.F.quickest(), self.kernels.perron
        born = F.dot(perron.right) if perron.root > 0 else np.zeros(F.size)
        if born.sum() <= 1e-14 * perron.root:
            born = F.dot(np.ones(F.size))
            if not born.any() and isinstance(self.P, Dense):
                from_others = self.P.matrix.sum(1) - self.P.matrix.diagonal()
                born = (from_others == 0) * 1.0
            elif not self._is_alike(born):
                born = 0 * born
            is_one_state = np.count_nonzero(self._by_year(born).sum(0)) == 1
            if not (is_one_state or (born.any() and F.column_sums.any())):
                raise ModelError(
                    "The stable population has no newborns, so it is not known where lives begin. "
                    "Give start=: a stage, or a distribution over the states."
                )
        if self.first_year is not None:
            born = (self._by_year(born) * self.shares[:, None]).ravel()
        return np.asarray(born / born.sum())

    def _is_alike(self, born: np.ndarray) -> bool:
        """Whether other parents than one in each state would have offspring in these shares."""
        other = self.kernels.F.dot(np.linspace(1, 2, len(born)) ** 8)
        return bool(np.allclose(born * other.sum(), other * born.sum(), 1e-9, 0))

    def mean_by_state(self, values: np.ndarray) -> np.ndarray:
        """For each state at the first census, the mean of `values` over the first year."""
        possible = self.shares > 0
        return np.asarray(self.shares[possible] @ self._by_year(values)[possible])

    def over_years(
        self, split: Callable[[Kernels], tuple[np.ndarray, Operator]]
    ) -> tuple[np.ndarray, Operator]:
        """A vector and an operator that `split` makes from one year's kernels, for this chain."""
        if self.years is None:
            return split(self.kernels)
        vectors, operators = zip(*map(split, self.years.kernels), strict=True)
        return np.concatenate(vectors), self.years.mega(operators)

    def knows_breeding(self, breeding: Any) -> bool:
        each = self.years.kernels if self.years else [self.kernels]
        return breeding is not None or not any(is_breeding_unknown(self.model, x) for x in each)

    def before_breeding(self, breeding: Any) -> tuple[np.ndarray, Operator]:
        return self.over_years(lambda kernels: before_breeding(self.model, kernels, breeding))

    def trait_values(self) -> np.ndarray | None:
        """The trait in each state, NaN in a stage without it; None if the model has no trait."""
        if (trait := trait_level(self.model.states)) is None:
            return None
        return np.tile(self.model.states.get_level_values(trait), len(self.shares))
