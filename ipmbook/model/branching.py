"""The covariance that chance in individual fates adds to next year's numbers.

The rules are those of `simulate`. A Bernoulli or Poisson rate is drawn once for an individual and
shared by the terms that hold it. Terms are linear in each such outcome, so their second moments
stay the same if a Poisson outcome is replaced by its mean plus or minus its sd. Every combination
of those two-point outcomes is summed.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from ipmbook.model.arrays import Array, namespace
from ipmbook.model.cycle import Flow, LifeCycle, Values, means
from ipmbook.model.expression import Term
from ipmbook.model.outcomes import Outcome, factors_of, product_of


def _two_point_outcomes(
    cycle: LifeCycle, flows: list[Flow], rates: Mapping[str, Array]
) -> tuple[Outcome, Array]:
    """Outcomes with a first axis over the combinations, and the chance of each combination."""
    used = Counter[str]()
    for term in (term for flow in flows for term in flow.terms):
        product_of(term, lambda name, repeat: np.ones(()), counts := Counter[str]())
        used |= counts
    drawn = [(n, i) for n, most in used.items() if cycle.parts[n]._family.draw for i in range(most)]
    highs = np.indices([2] * len(drawn)).reshape(len(drawn), 2 ** len(drawn), 1, 1)
    outcomes: dict[tuple[str, int], Array] = {}
    chance = np.ones((2 ** len(drawn), 1, 1))
    for (name, repeat), high in zip(drawn, highs, strict=True):
        mean = rates[name]
        if cycle.parts[name].family == "bernoulli":
            outcomes[name, repeat] = high * 1.0
            chance = chance * (high * mean + (1 - high) * (1 - mean))
        else:
            outcomes[name, repeat], chance = mean + (2 * high - 1) * mean**0.5, chance / 2

    def outcome(name: str, repeat: int) -> Array:
        return outcomes.get((name, repeat), rates[name])

    return outcome, chance


def _offspring_variance(cycle: LifeCycle, term: Term, outcome: Outcome) -> Array:
    """Given the outcomes: binomial if what is left is a chance, and otherwise Poisson."""
    each: Array = 1.0 if term.constant.is_integer() else term.constant
    for factor, value in zip(term.factors, factors_of(term, outcome, Counter()), strict=True):
        if not (isinstance(factor, str) and cycle.parts[factor]._family.draw):
            each = each * value
    return product_of(term, outcome, Counter()) * namespace(each).where(each > 1, 1, 1 - each)


def branching_covariance(cycle: LifeCycle, values: Values, n: Array) -> Array:
    """For rows of numbers `n` in a model of stages and ages alone: (rows, states, states)."""
    space, total = cycle.space, 0.0
    ages = np.arange(space.ages or 1)
    for stage, here in enumerate(space.slices):
        flows = [flow for flow in cycle.flows if flow.source == stage]
        rates = {name: mean[..., 0, 0] for name, mean in means(values, stage).items()}
        xp = namespace(n, *rates.values())
        outcome, chance = _two_point_outcomes(cycle, flows, rates)
        given = [sum(product_of(t, outcome, Counter()) for t in flow.terms) for flow in flows]
        expected = [(chance * each).sum(0) for each in given]
        # Where outcomes could send an individual two ways, P's rates are exclusive chances instead.
        living = sum(each for flow, each in zip(flows, given, strict=True) if not flow.is_birth)
        is_shared = xp.max(living + 0 * chance) <= 1 + 1e-9
        arrivals = [
            np.eye(space.size)[
                space.slices[f.target].start
                + (0 * ages if f.is_birth else (ages + 1).clip(0, ages[-1]))
            ]
            for f in flows
        ]
        for i, first in enumerate(flows):
            for j, second in enumerate(flows):
                covariance = (chance * given[i] * given[j]).sum(0) - expected[i] * expected[j]
                if not first.is_birth and not second.is_birth:
                    covariance = (i == j) * expected[i] - expected[i] * expected[j]
                elif first.is_birth != second.is_birth:
                    covariance = covariance * is_shared
                elif i == j:
                    within = sum(_offspring_variance(cycle, t, outcome) for t in first.terms)
                    covariance = covariance + (chance * within).sum(0)
                routes = arrivals[i][:, :, None] * arrivals[j][:, None, :]
                total = total + ((n[:, here] * covariance)[:, :, None, None] * routes).sum(1)
    return total


def draw_numbers(mean: Array, covariance: Array, noise: Array) -> Array:
    """Log-normal numbers, which cannot be negative, with these means and variances.

    The correlations of their logarithms are those of `covariance`. `noise` is standard normal.
    """
    xp = namespace(mean, covariance, noise)
    variance = xp.maximum(xp.diagonal(covariance, 0, -2, -1), 0) + 1e-12
    correlation = covariance / xp.sqrt(variance[..., None] * variance[..., None, :])
    roots, vectors = xp.linalg.eigh(correlation)
    normal = (vectors * (xp.sqrt(xp.maximum(roots, 0)) * noise)[..., None, :]).sum(-1)
    mean = xp.maximum(mean, 0)
    spread = xp.log1p(variance / (mean**2 + 1e-12))
    return mean * xp.exp(xp.sqrt(spread) * normal - spread / 2)
