"""The chance of breeding in a year, as the terms of an IPM's F describe it.

In a term, the *events* are the parent's own: its Bernoulli rates, and any other probabilities that
are in P too or that depend on its state. They are written before any count.

- If an event other than survival stands in the term, as flowering does, an individual breeds when
  all the events happen.
- Otherwise it breeds when it survives, if the term asks that, and its count is above zero. A number
  that is no count is a chance if it is never above 1, and otherwise a Poisson mean.

An event that stands in several places has one outcome in all of them, so the chances are summed
over every combination of such outcomes.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.linalg.operators import Operator
from ipmbook.model.broods import is_count, rates_of_survivors, unmarked, unmarked_chances
from ipmbook.model.cycle import on_grid
from ipmbook.model.expression import Difference, Term, rates_in
from ipmbook.model.kernels import MeshKernels
from ipmbook.model.mesh_rates import MeshRates
from ipmbook.model.outcomes import Outcome, factors_of, product_of

_MOST_SHARED = 12  # events, whose combinations are all tried


@functools.lru_cache(maxsize=256)
def _names(factor: str | Difference) -> list[str]:
    return list(rates_in([Term(1.0, (factor,))]))


class _Stage:
    def __init__(self, rates: MeshRates, stage: int) -> None:
        self._cycle, self._values, self._stage = rates.cycle, rates.values, stage
        flows = [flow for flow in rates.cycle.flows if flow.source == stage]
        self.births = [term for flow in flows if flow.is_birth for term in flow.terms]
        self._in_P = rates_of_survivors(rates.cycle, stage)
        living = [set(term.factors) for flow in flows if not flow.is_birth for term in flow.terms]
        # What every survivor has. That does not hold of a flowering that kills.
        self._survival = set.intersection(*living) if living else set()
        self._events = {term: self._events_of(term) for term in self.births}

    def mean(self, name: str) -> np.ndarray:
        return np.asarray(self._values[self._stage, name].mean)

    def _is_event(self, name: str, is_counted: bool) -> bool:
        part, mean = self._cycle.parts[name], self.mean(name)
        is_chance = part.family.is_binary or (
            not part.is_drawn and 0 <= mean.min() <= mean.max() <= 1
        )
        if not is_chance or part.is_per_offspring:
            return False
        return name in self._in_P or (not is_counted and (part.is_drawn or np.ptp(mean) > 0))

    def _events_of(self, term: Term) -> list[bool]:
        """For each factor, whether it is an event."""
        found, is_counted = [], False
        for names in map(_names, term.factors):
            found.append(all(self._is_event(name, is_counted) for name in names))
            is_counted |= any(is_count(self._cycle, self._values, self._stage, x) for x in names)
        return found

    def shared_events(self) -> list[str]:
        uses = Counter[str]()
        for term in self.births:
            events = itertools.compress(term.factors, self._events[term])
            uses.update({name for factor in events for name in _names(factor)})
        return [name for name, count in uses.items() if count > 1 or name in self._in_P]

    def outcomes_of(self, name: str) -> list[float]:
        """Those that can leave anyone. Without a survival that every term needs, nobody is left."""
        is_needed = name in self._survival and all(name in term.factors for term in self.births)
        return [1.0] if is_needed else [0.0, 1.0]

    def chance(self, term: Term, outcome: Outcome) -> np.ndarray:
        """Of breeding by this term."""
        are_events, values = self._events[term], list(factors_of(term, outcome, Counter()))
        events = math.prod(itertools.compress(values, are_events), start=on_grid(1.0))
        others = {i: term.factors[i] for i, is_event in enumerate(are_events) if not is_event}
        number = math.prod((values[i] for i in others), start=on_grid(term.constant))
        if set(itertools.compress(term.factors, are_events)) - self._survival:
            return np.asarray(events * (number > 0))
        for name, count in unmarked_chances(self._cycle, self._values, self._stage, term):
            raise ModelError(f"{unmarked(name, count)} Or say who breeds with breeding=.")
        counts = [
            x for x in others.values() if isinstance(x, str) and self._cycle.parts[x].is_drawn
        ]
        if counts:
            return np.asarray(events * (number > 0) * self._above_zero(counts[0]))
        return np.asarray(events * self._of_number(term, [values[i] for i in others]))

    def _above_zero(self, count: str) -> np.ndarray:
        family, value = self._cycle.parts[count].family, self._values[self._stage, count]
        with np.errstate(all="ignore"):
            eta = family.eta(value.mean, value.shape)
            chance = family.tails(np.zeros(()), eta, 1.0, value.shape)[1]
        return np.asarray(np.where(value.mean > 0, np.nan_to_num(chance, nan=1.0), 0))

    @staticmethod
    def _of_number(term: Term, factors: list[np.ndarray]) -> np.ndarray:
        """A whole constant is so many tries, and a number of seeds counts before it is thinned."""
        if numbers := [x for x in factors if x.max() > 1]:
            is_possible = math.prod(factors, start=on_grid(1.0)) > 0
            return np.asarray(-np.expm1(-math.prod(numbers)) * is_possible)
        each = math.prod(factors, start=on_grid(1.0))
        if term.constant.is_integer():
            return np.asarray(1 - (1 - each) ** term.constant)
        mean = term.constant * each
        return np.asarray(mean if term.constant < 1 else -np.expm1(-mean))


def _given(stage: _Stage, outcomes: dict[str, float]) -> Callable[[str, int], np.ndarray]:
    """A rate that stands twice in a product is drawn twice, and only its first draw is shared."""

    def outcome(name: str, repeat: int) -> np.ndarray:
        return on_grid(outcomes[name]) if name in outcomes and not repeat else stage.mean(name)

    return outcome


def by_events(kernels: MeshKernels) -> tuple[np.ndarray, Operator]:
    """The chance of breeding in each state, and the part of P in which it does not happen."""
    rates, cycle = kernels.rates, kernels.rates.cycle
    chances, weights = [], [on_grid(0.0)] * len(cycle.flows)
    for number in range(len(cycle.space.stages)):
        stage, bred = _Stage(rates, number), on_grid(0.0)
        if len(shared := stage.shared_events()) > _MOST_SHARED:
            raise ModelError("F has too many events to follow. Say who breeds with breeding=.")
        for happened in itertools.product(*map(stage.outcomes_of, shared)):
            outcomes = dict(zip(shared, happened, strict=True))
            each = (stage.mean(x) if is_so else 1 - stage.mean(x) for x, is_so in outcomes.items())
            likelihood, outcome = math.prod(each), _given(stage, outcomes)
            failing = (1 - stage.chance(term, outcome).clip(0, 1) for term in stage.births)
            none = math.prod(failing)
            bred = bred + likelihood * (1 - none)
            for i, flow in enumerate(cycle.flows):
                if flow.source == number and not flow.is_birth:
                    moving = sum(product_of(term, outcome, Counter()) for term in flow.terms)
                    weights[i] = weights[i] + likelihood * none * moving
        chances.append(bred)
    not_bred = kernels.operator([np.maximum(x, 0) for x in weights], births=False)
    return cycle.space.join(chances)[0], not_bred
