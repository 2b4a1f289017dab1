"""Whether one draw decides for a whole brood, or there is a draw for each offspring."""

from collections.abc import Iterator, Sequence

from ipmbook.errors import ModelError
from ipmbook.families.discrete import Binomial
from ipmbook.model.cycle import LifeCycle, Values
from ipmbook.model.definition import Definition
from ipmbook.model.expression import Term, rates_in
from ipmbook.model.flows import Flow

_LITTER = 2.0  # A rate that is no count, but can pass this, is taken for a number of offspring.


def with_trials_apart(parts: dict[str, Definition], flows: Sequence[Flow]) -> dict[str, Definition]:
    """A binomial rate that always follows a count in F is a chance for each of those counted."""
    follows: dict[str, bool] = {}
    for flow in flows:
        for term in flow.terms:
            is_counted = False
            for name in rates_in([term]):
                follows[name] = follows.get(name, True) and flow.is_birth and is_counted
                is_counted |= parts[name].family.is_discrete and not parts[name].family.is_binary
    return parts | {
        name: part.variant(is_per_offspring=True)
        for name, part in parts.items()
        if follows.get(name) and part.is_drawn and isinstance(part.family, Binomial)
    }


def rates_of_survivors(cycle: LifeCycle, stage: int) -> set[str]:
    """Those in P, whose outcomes are plainly the parent's."""
    flows = (flow for flow in cycle.flows if flow.source == stage and not flow.is_birth)
    return {name for flow in flows for name in rates_in(flow.terms)}


def is_count(cycle: LifeCycle, values: Values, stage: int, name: str) -> bool:
    """Whether a rate in F is a number of offspring."""
    part = cycle.parts[name]
    if part.family.is_binary:
        return False
    return part.is_drawn or ((stage, name) in values and values[stage, name].mean.max() > _LITTER)


def unmarked_chances(
    cycle: LifeCycle, values: Values, stage: int, term: Term
) -> Iterator[tuple[str, str]]:
    """Each Bernoulli rate that follows a count and is not in P, with that count."""
    count, own = None, rates_of_survivors(cycle, stage)
    for name in rates_in([term]):
        if is_count(cycle, values, stage, name):
            count = name
        elif count and cycle.parts[name].is_drawn and name not in own:
            yield name, count


def unmarked(name: str, count: str) -> str:
    return (
        f"{name!r} follows {count!r} in F, so it could be a chance for each offspring or for the "
        "parent. If it is each offspring's, as germination is, use rate.per_offspring(). If it is "
        f"the parent's, as flowering is, write it before {count!r}."
    )


def require_marked_chances(cycle: LifeCycle, values: Values) -> None:
    """For an analysis of the variance among individuals, which differs between the two."""
    for flow in (flow for flow in cycle.flows if flow.is_birth):
        for term in flow.terms:
            for name, count in unmarked_chances(cycle, values, flow.source, term):
                raise ModelError(unmarked(name, count))
