"""Splits survival by whether an individual has bred, for the age at which it first does."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ipmbook._checks import finite, listing
from ipmbook.analysis.lives.breeding_events import by_events
from ipmbook.errors import ModelError
from ipmbook.linalg.operators import Dense, Operator
from ipmbook.model.cycle import means, on_grid
from ipmbook.model.definition import Value
from ipmbook.model.expression import Difference, Expression, Term, as_expression, weight
from ipmbook.model.interface import terms_of
from ipmbook.model.ipm import Model
from ipmbook.model.kernels import Kernels, MeshKernels
from ipmbook.model.population import numbers_by_state
from ipmbook.model.states import trait_level


def before_breeding(model: Model, kernels: Kernels, breeding: Any) -> tuple[np.ndarray, Operator]:
    """The chance of breeding in each state, and the part of P in which it does not happen."""
    if breeding is None and kernels.source is not None:
        return by_events(kernels.source)
    events = breeding.values() if isinstance(breeding, Mapping) else [breeding]
    if any(isinstance(event, Expression) for event in events):
        if kernels.source is None:
            raise ModelError("For a MatrixModel, give breeding as one probability for each stage.")
        return _by_event(kernels.source, breeding)
    if breeding is None or isinstance(breeding, numbers.Real):
        chance = (kernels.F.column_sums > 0) * finite(
            1 if breeding is None else breeding, "breeding"
        )
    else:
        chance = numbers_by_state(model, breeding, "breeding", is_amount=False)
    if not 0 <= chance.min() <= chance.max() <= 1:
        raise ModelError(f"breeding must be probabilities, but reaches {chance.max():g}.")
    P, other = kernels.P.quickest(), 1 - chance
    if isinstance(P, Dense):
        return chance, Dense(P.matrix * other)
    return chance, Operator(P.size, lambda n: P.dot(n * other), lambda v: P.rdot(v) * other)


def is_breeding_unknown(model: Model, kernels: Kernels) -> bool:
    """Whether it is a matrix made from an IPM, in which every size has a trace of offspring."""
    if kernels.source is not None or (trait := trait_level(model.states)) is None:
        return False
    has_trait = model.states.get_level_values(trait).notna()
    return bool((kernels.F.column_sums[has_trait] > 0).all())


def _outcomes(event: Expression) -> dict[str, float]:
    """The outcome, 1 or 0, that each rate has when `event` happens."""
    outcomes = {}
    is_product = len(terms_of(event)) <= 1 and not any(term.transitions for term in terms_of(event))
    for factor in (factor for term in terms_of(event) for factor in term.factors):
        match factor:
            case str():
                outcomes[factor] = 1.0
            case Difference((Term(1.0, (), ()),), (Term(1.0, (str() as name,), ()),)):
                outcomes[name] = 0.0
            case _:
                is_product = False
    if not is_product:
        raise ModelError(
            f"breeding must be a product of probabilities, like survival * breeding; got {event!r}."
        )
    return outcomes


def _by_event(kernels: MeshKernels, breeding: Any) -> tuple[np.ndarray, Operator]:
    # A rate that stands in both the event and P is one event. So the survivors that bred are the
    # event's chance times P with those rates set to their outcomes.
    rates, cycle = kernels.rates, kernels.rates.cycle
    names = [stage.name for stage in cycle.space.stages]
    if not isinstance(breeding, Mapping):
        breeding = {names[flow.source]: breeding for flow in cycle.flows if flow.is_birth}
    if unknown := set(breeding) - set(names):
        raise ModelError(f"Unknown stage {listing(unknown)}. The stages are {listing(names)}.")
    chances, given_event = [], dict(rates.values)
    for stage, stage_name in enumerate(names):
        event, here = as_expression(breeding.get(stage_name, 0)), means(rates.values, stage)
        for name, outcome in _outcomes(event).items():
            if (stage, name) in cycle.landings:
                raise ModelError(
                    f"{name!r} acts on the next value of the trait, so it cannot say who breeds "
                    "now. Give breeding as a probability for each state."
                )
            if name not in here or here[name].min() < 0 or here[name].max() > 1:
                raise ModelError(
                    f"{name!r} in breeding must be a probability that acts on every breeding "
                    "stage. Give a dict of rates by stage if they differ."
                )
            given_event[stage, name] = Value(on_grid(outcome))
        chances.append(on_grid(weight(terms_of(event), here.__getitem__)))
    flows = zip(cycle.flows, rates.weights, cycle.weights(given_event), strict=True)
    weights = [(not f.is_birth) * (w - chances[f.source] * bred) for f, w, bred in flows]
    if min(map(np.min, weights)) < -1e-12 or max(map(np.max, chances)) > 1:
        raise ModelError("breeding is likelier than P allows. Use each of its rates once in P.")
    not_bred = kernels.operator([np.maximum(w, 0) for w in weights], births=False)
    return cycle.space.join(chances)[0], not_bred
