"""Warns where one draw decides for a whole brood, and a draw for each offspring may be meant."""

from ipmbook.errors import InputWarning, _warn
from ipmbook.model.cycle import LifeCycle, Values
from ipmbook.model.expression import Term, rates_in

_LITTER = 2.0  # A rate that is no count, but can pass this, is taken for a number of offspring.


def warn_of_broods(cycle: LifeCycle, values: Values) -> None:
    """Of a Bernoulli rate that follows a count in F, unless it is also a fate of the parent's."""
    found = {}
    for flow in (flow for flow in cycle.flows if flow.is_birth):
        own = (x for x in cycle.flows if x.source == flow.source and not x.is_birth)
        fates = {name for each in own for name in rates_in(each.terms)}
        for term in flow.terms:
            count = None
            for name in rates_in([Term(1.0, term.factors)]):
                part = cycle.parts[name]
                if part.family.name != "bernoulli":
                    if part.is_drawn or values[flow.source, name].mean.max() > _LITTER:
                        count = name
                elif count and part.is_drawn and name not in fates:
                    found[name] = count
    for name, count in found.items():
        _warn(
            f"{name!r} is drawn once for each parent, so it keeps all of her {count!r} or none. "
            "That inflates the variance if it is a chance for each offspring, as germination is: "
            f"then use rate.per_offspring(). If it is the parent's, write it before {count!r}.",
            InputWarning,
        )
