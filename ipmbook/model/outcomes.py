"""A kernel's terms with each rate replaced by an outcome, such as 0 or 1 for survival."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from ipmbook.model.expression import Difference, Term

Outcome = Callable[[str, int], np.ndarray]  # of a rate's name, and how often it has stood before


def factors_of(term: Term, outcome: Outcome, before: Counter[str]) -> Iterator[np.ndarray]:
    """The value of each factor in turn. `before` counts the rates already used, and is updated."""
    for factor in term.factors:
        if isinstance(factor, Difference):
            counts = [before.copy() for _ in factor.plus + factor.minus]
            values = list(
                map(product_of, factor.plus + factor.minus, itertools.repeat(outcome), counts)
            )
            for count in counts:
                before |= count
            yield sum(values[: len(factor.plus)], np.zeros(())) - sum(values[len(factor.plus) :])
        else:
            before[factor] += 1
            yield outcome(factor, before[factor] - 1)


def product_of(term: Term, outcome: Outcome, before: Counter[str]) -> np.ndarray:
    product = np.asarray(term.constant)
    for value in factors_of(term, outcome, before):
        product = product * value
    return product
