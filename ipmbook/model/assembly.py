"""Checks the arguments of `IPM`, and turns them into a life cycle."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from ipmbook._checks import listing, one_of, suggestion, whole
from ipmbook.errors import ModelError
from ipmbook.model.cycle import Flow, LifeCycle, effects_by_group
from ipmbook.model.discretise import EVICTION_RULES, INTEGRATION_RULES
from ipmbook.model.expression import Expression, as_expression, merge_parts
from ipmbook.model.latent import Latent
from ipmbook.model.states import Stage, StateSpace
from ipmbook.model.trait import Trait

Routes = dict[tuple[str, Hashable, Hashable], Expression]  # by ("P" or "F", from, to)


def assemble(
    trait: Trait | None,
    kernels: Mapping[str, Any],
    stages: Sequence[str] | Mapping[str, Trait | None] | None,
    ages: int | None,
    latent: Latent | None,
    integration: str,
    eviction: str,
) -> LifeCycle:
    if trait is not None and not isinstance(trait, Trait):
        raise ModelError(f"An IPM takes a Trait first (or None for no trait), not {trait!r}.")
    routes = _routes(kernels)
    all_stages = _stages(trait, routes, stages)
    parts = merge_parts(expression._parts for expression in routes.values())
    space = StateSpace(
        all_stages,
        None if ages is None else whole(ages, "ages", 1),
        latent,
        _latent_effects(latent, effects_by_group(parts)),
    )
    place = {stage.name: i for i, stage in enumerate(all_stages)}
    flows, written = [], {}
    for (kernel, source, target), expression in routes.items():
        i, j = place[source], place[target]
        written[kernel, i, j] = expression._written
        for transition in dict.fromkeys(term.transition for term in expression._terms):
            _check_route(kernel, all_stages[i], all_stages[j], transition)
            terms = tuple(term for term in expression._terms if term.transition == transition)
            flows.append(Flow(kernel == "F", i, j, transition, terms))
        for part in expression._parts.values():
            if trait and all_stages[i].trait is None and trait.name in part.variables:
                raise ModelError(
                    f"{part.name!r} uses {trait.name!r}, but acts on the stage {source!r}, which "
                    "has no trait. Give it a formula without the trait, such as '1'."
                )
    return LifeCycle(
        space,
        tuple(flows),
        parts,
        written,
        one_of(integration, INTEGRATION_RULES, "integration"),
        one_of(eviction, EVICTION_RULES, "eviction"),
    )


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


def _stages(trait: Trait | None, routes: Routes, given: Any) -> tuple[Stage, ...]:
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
        return tuple(Stage(name, trait) for name in used)
    if used == [None]:
        raise ModelError("With stages, P and F must be dicts keyed (from, to).")
    if isinstance(given, str) or len(set(given)) < len(given):
        raise ModelError(f"stages must list each stage once; got {given!r}.")
    traits = given if isinstance(given, Mapping) else dict.fromkeys(given, trait)
    for name in used:
        if name not in traits:
            raise ModelError(
                f"Unknown stage {name!r}. The stages are {listing(traits)}."
                f"{suggestion(name, traits)}"
            )
    for name, own in traits.items():
        if own is not None and own != trait:
            raise ModelError(f"The stage {name!r} must have the model's trait, or None.")
    return tuple(Stage(name, own) for name, own in traits.items())


def _latent_effects(latent: Any, groups: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
    if latent is None:
        return ()
    if not isinstance(latent, Latent):
        raise ModelError(f"latent must be a Latent, such as Latent('id'), not {latent!r}.")
    if latent.group not in groups:
        raise ModelError(
            f"No rate has a random effect of {latent.group!r} to carry as a latent state. "
            f"Add (1 | {latent.group}) to a formula; the groupings now are {listing(groups)}."
        )
    return groups[latent.group]


def _check_route(kernel: str, source: Stage, target: Stage, transition: str | None) -> None:
    route = kernel if source.name is None else f"{kernel}[{source.name!r}, {target.name!r}]"
    if transition is not None and target.trait is None:
        raise ModelError(
            f"{route} has the transition {transition!r}, but arrives where there is no trait. "
            "Take the transition out."
        )
    if transition is None and target.trait is not None and source.trait is None:
        raise ModelError(
            f"{route} goes from a stage without a trait to one with {target.trait.name!r}. "
            "Multiply it by a Transition that gives the new value."
        )
