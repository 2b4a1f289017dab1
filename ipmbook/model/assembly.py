"""Checks the arguments of `IPM`, and turns them into a life cycle."""

import itertools
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

from ipmbook._checks import listing, one_of, suggestion, whole
from ipmbook.errors import ModelError
from ipmbook.formula.grammar import Call, Constant, variables_in, walk
from ipmbook.model.broods import with_trials_apart
from ipmbook.model.crowding import read_density
from ipmbook.model.cycle import LifeCycle
from ipmbook.model.definition import Definition
from ipmbook.model.discretise import EVICTION_RULES, INTEGRATION_RULES
from ipmbook.model.expression import Expression, Term, as_expression, merge_parts
from ipmbook.model.flows import Flow, next_name, split_term
from ipmbook.model.latent import Latent
from ipmbook.model.predictor import FreePredictor
from ipmbook.model.random_effects import RandomEffects, read_groupings, with_quality
from ipmbook.model.readings import doubts_of_rate, doubts_of_transition
from ipmbook.model.states import Stage, StateSpace
from ipmbook.model.trait import Trait

Routes = dict[tuple[str, Hashable, Hashable], Expression]  # by ("P", "F" or "K", from, to)


def assemble(
    trait: Any,
    kernels: Mapping[str, Any],
    stages: Any,
    ages: int | None,
    latent: Latent | None,
    integration: str,
    eviction: str | None,
    density: Any,
    groupings: Any,
) -> LifeCycle:
    traits, routes = _traits(trait), _routes(kernels)
    all_stages = _stages(traits, routes, stages)
    parts = merge_parts(expression._parts for expression in routes.values())
    space = StateSpace(all_stages, None if ages is None else whole(ages, "ages", 1))
    declared = read_groupings(groupings, latent, parts, space)
    space = with_quality(space, RandomEffects(parts, space, declared), latent)
    if "K" in kernels and (space.ages or space.latent):
        raise ModelError("A model with ages or latent quality needs F, to know who is newborn.")
    _refuse_shadows(parts, {*space.names, *map(next_name, traits)})
    place = {stage.name: i for i, stage in enumerate(all_stages)}
    flows, written = [], {}
    for (kernel, source, target), expression in routes.items():
        i, j = place[source], place[target]
        written[kernel, i, j] = expression._written
        alike: dict[tuple[Any, Any], list[Term]] = {}
        for term in expression._terms:
            moves = [parts[name] for name in term.transitions]
            names = _by_trait(kernel, all_stages[i], all_stages[j], moves)
            term, filters = split_term(term, names, parts, traits)
            alike.setdefault((names, filters), []).append(term)
        for (names, filters), terms in alike.items():
            flows.append(Flow(kernel == "F", i, j, names, tuple(terms), filters))
        for part, each in itertools.product(expression._parts.values(), traits):
            if not all_stages[i].traits and each.name in part.variables:
                raise ModelError(
                    f"{part.name!r} uses {each.name!r}, but acts on the stage {source!r}, which "
                    "has no trait. Give it a formula without the trait, such as '1'."
                )
    return LifeCycle(
        space,
        tuple(flows),
        with_trials_apart(parts, flows),
        written,
        one_of(integration, INTEGRATION_RULES, "integration"),
        None if eviction is None else one_of(eviction, EVICTION_RULES, "eviction"),
        density=read_density(density, space, parts),
        groupings=declared,
    )


def doubts_of(cycle: LifeCycle) -> Iterator[str]:
    """Whatever in a life cycle could be meant in two ways, or would have no effect."""
    yield from _absent_stages(cycle)
    stages = cycle.space.stages
    of_survivors = (x for x in cycle.flows if not x.is_birth and stages[x.source].traits)
    growths = {name for flow in of_survivors for name in flow.transitions if cycle.is_divided}
    targets = {name: trait for (_, name), trait in cycle.targets.items()}
    for name, part in cycle.parts.items():
        if name in targets:
            yield from doubts_of_transition(part, targets[name], name in growths)
        elif not part.is_transition:
            yield from doubts_of_rate(part, cycle.space.traits)


def _absent_stages(cycle: LifeCycle) -> Iterator[str]:
    """A misspelt stage in a condition is never met."""
    names = [stage.name for stage in cycle.space.stages]
    trees = [("density", cycle.density)] if cycle.density else []
    for part in (x for x in cycle.parts.values() if "stage" in x.variables):
        trees += [(part.name, f.tree) for x in part.predictors for f in (*x.factors, *x.offsets)]
    for owner, node in ((owner, x) for owner, tree in trees for x in walk(tree)):
        is_test = isinstance(node, Call) and node.function in ("==", "!=", "%in%")
        if cycle.space.has_stages and is_test and variables_in(node) == ("stage",):
            texts = (x.value for x in walk(node) if isinstance(x, Constant))
            for text in (x for x in texts if isinstance(x, str) and x not in names):
                yield (
                    f"{owner!r} tests for the stage {text!r}, but the stages are {listing(names)}."
                    f"{suggestion(text, names)} Correct the test, or list the stage in stages=."
                )


def _refuse_shadows(parts: Mapping[str, Definition], states: set[str]) -> None:
    for part in parts.values():
        free = (x for x in part.predictors if isinstance(x, FreePredictor))
        for name in states.intersection(key for predictor in free for key in predictor.keys):
            raise ModelError(
                f"{name!r} is a state of the model, and also among the parameters of "
                f"{part.name!r}. Take it out of those, or rename the parameter."
            )


def _traits(given: Any) -> tuple[Trait, ...]:
    traits = tuple(given) if isinstance(given, list | tuple) else () if given is None else (given,)
    if len(traits) > 2 or not all(isinstance(trait, Trait) for trait in traits):
        raise ModelError(
            f"An IPM takes a Trait first (or a list of two, or None for no trait), not {given!r}."
        )
    if len({trait.name for trait in traits}) < len(traits):
        raise ModelError(f"Both traits are named {traits[0].name!r}. Rename one.")
    return traits


def _routes(kernels: Mapping[str, Any]) -> Routes:
    has_stages = any(isinstance(kernel, Mapping) for kernel in kernels.values())
    routes: Routes = {}
    for name, kernel in kernels.items():
        if isinstance(kernel, Mapping):
            for key, value in kernel.items():
                is_pair = isinstance(key, tuple) and len(key) == 2
                if not is_pair or not all(isinstance(stage, str) for stage in key):
                    raise ModelError(
                        f"The keys of {name} are pairs of stage names, (from, to); got {key!r}."
                    )
                routes[name, key[0], key[1]] = as_expression(value)
        elif not has_stages:
            routes[name, None, None] = as_expression(kernel)
        elif as_expression(kernel)._terms:
            raise ModelError(f"The model has stages, so {name} must be a dict keyed (from, to).")
    if not routes:
        raise ModelError("P and F are both empty. Give at least one route between stages.")
    return routes


def _stages(traits: tuple[Trait, ...], routes: Routes, given: Any) -> tuple[Stage, ...]:
    used = list(dict.fromkeys(name for _, *pair in routes for name in pair))
    if given is None:
        # A misspelt stage shows as one that nobody enters, or that nobody leaves.
        for side, verb in [(1, "leaves"), (2, "enters")]:
            for name in used:
                if name not in {route[side] for route in routes}:
                    raise ModelError(
                        f"Unknown stage {name!r}: nothing {verb} it."
                        f"{suggestion(name, set(used) - {name})} If it is meant, list every stage "
                        "in stages=[...]."
                    )
        return tuple(Stage(name, traits) for name in used)
    if used == [None]:
        raise ModelError("With stages, P and F must be dicts keyed (from, to).")
    if isinstance(given, str) or len(set(given)) < len(given):
        raise ModelError(f"stages must list each stage once; got {given!r}.")
    stages = given if isinstance(given, Mapping) else dict.fromkeys(given, traits)
    for name in used:
        if name not in stages:
            raise ModelError(
                f"Unknown stage {name!r}. The stages are {listing(stages)}."
                f"{suggestion(name, stages)}"
            )
    for name, own in stages.items():
        if (tuple(own) if isinstance(own, list | tuple) else (own,)) not in (traits, (None,), ()):
            wanted = "both of the model's traits" if len(traits) > 1 else "the model's trait"
            raise ModelError(f"The stage {name!r} must have {wanted}, or None.")
    return tuple(Stage(name, traits if own else ()) for name, own in stages.items())


def _by_trait(
    kernel: str, source: Stage, target: Stage, transitions: list[Definition]
) -> tuple[str | None, ...]:
    """The names of a term's transitions, one for each trait of the target."""
    route = kernel if source.name is None else f"{kernel}[{source.name!r}, {target.name!r}]"
    found: dict[str, str | None] = {trait.name: None for trait in target.traits}
    for part in transitions:
        if not found:
            raise ModelError(
                f"{route} has the transition {part.name!r}, but arrives where there is no trait. "
                "Take the transition out."
            )
        is_only = len(found) == len(transitions) == 1 and part.trait is None
        trait = next(iter(found)) if is_only else part.gives
        if trait is None or trait not in found:
            raise ModelError(
                f"{part.name!r} must give the next value of one of the model's traits "
                f"({listing(found)}), not of {trait!r}. Say which with trait=."
            )
        found[trait] = part.name
    for trait, name in found.items():
        if name is None and not source.traits:
            raise ModelError(
                f"{route} goes from a stage without a trait to one with {trait!r}. "
                "Multiply it by a Transition that gives the new value."
            )
    return tuple(found.values())
