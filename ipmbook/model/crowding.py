"""What each individual adds to ``N``: 1, or a weight such as its biomass."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ipmbook._checks import brief, finite, listing, one_of
from ipmbook.errors import ModelError
from ipmbook.formula import arithmetic, printing
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.grammar import Call, Constant, Name, Tree, variables_in
from ipmbook.model.definition import Definition
from ipmbook.model.expression import Expression, Written
from ipmbook.model.states import StateSpace


def _as_tree(written: Written) -> Tree:
    if isinstance(written, tuple):
        return Call(written[0], (_as_tree(written[1]), _as_tree(written[2])))
    return Name(written) if isinstance(written, str) else Constant(written)


def _weight(given: Any) -> Tree:
    if isinstance(given, numbers.Real):
        return Constant(finite(given, "A weight in density"))
    if isinstance(given, Expression):
        return _as_tree(given._written)
    if not isinstance(given, str):
        raise ModelError(
            f"density is what an individual adds to N, as text such as 'exp(z)', as rates, or "
            f"as a dict of those by stage; got {given!r}."
        )
    return arithmetic.read(given, ())[1]


def read_density(given: Any, space: StateSpace, parts: Mapping[str, Definition]) -> Tree | None:
    """From text, or a dict by stage in which those that are left out count for nothing."""
    if given is None:
        return None
    if isinstance(given, Mapping) and not space.has_stages:
        raise ModelError("The model has no stages, so give density as text, such as 'exp(z)'.")
    tree: Tree = Constant(0)
    if not isinstance(given, Mapping):
        tree = _weight(given)
    for stage, own in list(given.items())[::-1] if isinstance(given, Mapping) else ():
        one_of(stage, [x.name for x in space.stages if x.name], "A stage in density")
        tree = Call("ifelse", (Call("==", (Name("stage"), Constant(stage))), _weight(own), tree))
    steady = [
        name
        for name, part in parts.items()
        if not part.is_transition and set(part.variables) <= space.names and not part.effect_labels
    ]
    unknown = set(variables_in(tree)) - space.names - set(steady)
    if unknown or arithmetic.Arithmetic(tree, ()).needs_data:
        raise ModelError(
            f"density may use only numbers, an individual's own {listing(sorted(space.names))}, "
            f"and the model's rates that depend on nothing else ({listing(steady)}); got "
            f"{printing.text(tree)!r}."
        )
    return tree


def weights_of(
    tree: Tree,
    states: Variables,
    parts: Mapping[str, Definition],
    parameters: Mapping[str, float] | None,
) -> np.ndarray:
    """For individuals in these states. A trait that their stage lacks has no value."""
    own = {}
    for name in variables_in(tree):
        own[name] = states.get(name, np.array(np.nan))
        if name in states or (part := parts.get(name)) is None:
            continue
        if parameters is None:
            raise ModelError(
                f"Fits to counts, and forecasts, cannot follow the rate {name!r} in density=. "
                "Write its numbers there."
            )
        if set(part.variables) <= set(states):
            own[name] = part.value(part.inputs(states), parameters).mean
    formula = arithmetic.Arithmetic(tree, ())
    with np.errstate(all="ignore"):
        weights = formula(formula.known_values(own), {})
    if not (is_valid := np.isfinite(weights) & (weights >= 0)).all():
        found, *where = (
            x.flat[np.argmin(is_valid)] for x in np.broadcast_arrays(weights, *own.values())
        )
        place = ", ".join(f"{name} = {brief(x)}" for name, x in zip(own, where, strict=True))
        raise ModelError(
            f"density is {found:g}{place and ' at '}{place}, and must be finite and not negative. "
            "If a stage has no trait, give the weights by stage: {'plant': 'exp(z)'}."
        )
    return np.asarray(weights)
