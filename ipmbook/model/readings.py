"""Settles what each rate's response means in a kernel, and says where it could mean two things."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.formula import printing
from ipmbook.formula.grammar import variables_in
from ipmbook.formula.inverse import layers
from ipmbook.formula.response import Reading, is_next_of
from ipmbook.model.definition import Definition
from ipmbook.model.trait import Trait


def _reading(part: Definition, trait: Trait) -> Reading:
    assert part.response is not None
    return part.response.read(trait.name, (trait.lower, trait.upper), part.predictor.factors)


def read_outcomes(parts: Mapping[str, Definition], targets: Mapping[str, Trait]) -> dict[str, str]:
    """For each transition with a response, the part of it that is the next value of its trait."""
    responding = (name for name in targets if parts[name].response)
    return {name: _reading(parts[name], targets[name]).outcome for name in responding}


def doubts_of_rate(part: Definition, traits: Sequence[Trait]) -> Iterator[str]:
    """Why it is not known what a rate should multiply a kernel by."""
    if (response := part.response) is None or part.family.is_discrete:
        return
    each = layers(response.tree)
    text, inner, inmost = printing.text(each[0].part), printing.text(each[-1].part), each[-1]
    if part.has_unclear_weights:
        yield unclear_weights(part.name)
    if part.inverse is not None and not part.has_constant_sd:
        yield part.why_not_undone
    if response.outcome:
        return
    names = variables_in(inmost.part)
    if len(names) > 1 and (own := [x.name for x in traits if x.name in names]):
        yield (
            f"The response of {part.name!r}, {inner!r}, is relative to {own[0]!r}. Give "
            f"outcome={inner!r} to put it in the kernel as it is, times any Rate that undoes "
            f"that. Or fit the number itself, with offset(log({own[0]}))."
        )
    elif inner != text and not inmost.is_curved:
        yield (
            f"{part.name!r} could enter the kernel as {text!r} or as {inner!r}. Say which, with "
            f"outcome={text!r} or outcome={inner!r}."
        )


def doubts_of_transition(part: Definition, trait: Trait, is_growth: bool) -> Iterator[str]:
    """Why it is not known what a transition gives. It `is_growth` if it moves survivors."""
    if part.has_unclear_weights:
        yield unclear_weights(part.name)
    if (response := part.response) is None or response.outcome:
        return
    outcome, rival = _reading(part, trait)
    is_named = any(x == trait.name or is_next_of(x, trait.name) for x in response.variables)
    if rival is not None:
        yield (
            f"In {part.name!r}, the next value of {trait.name!r} could be {outcome!r} or "
            f"{rival!r}. Say which with outcome=, or name that value '{trait.name}_next'."
        )
    elif is_growth and not is_named and _is_nearer_to_zero(part, outcome, trait):
        yield (
            f"In {part.name!r}, {outcome!r} lies nearer to zero than to {trait.name!r}, as an "
            f"increment does. If it is one, write the response as {trait.name}_next - "
            f"{trait.name}, and it will be added on. If it is the next value, give "
            f"outcome={outcome!r}."
        )


def unclear_weights(name: str) -> str:
    return (
        f"The sd of {name!r} is that of a row of weight 1, since a weight divides a row's "
        "variance, as in R. Its weights do not show that this is an individual's sd. If they are "
        "only relative, as a survey's are, divide them by their mean: weights='w / mean(w)'. If "
        "each row is the mean of so many individuals, give averaged=True. For an sd that changes "
        "with a variable, use sd=."
    )


def _is_nearer_to_zero(part: Definition, outcome: str, trait: Trait) -> bool:
    """By the ranges of its data; or for a written transition, by its mean inside the limits."""
    assert part.response is not None
    middle, quarter = (trait.lower + trait.upper) / 2, (trait.upper - trait.lower) / 4
    if outcome in (ranges := part.response.ranges):
        values = np.array(ranges[outcome])
        if (sizes := ranges.get(trait.name)) is None:
            values, sizes = values.mean(), (middle, middle)
    else:
        sizes = middle - quarter, middle + quarter
        if set(part.variables) - {trait.name} or part.response.transformation(outcome):
            return False
        try:
            values = part.value(part.inputs({trait.name: np.array(sizes)}), part.parameters).mean
        except ModelError:  # The kernel will say so.
            return False
    return bool(np.abs(values).mean() < np.abs(values - np.array(sizes)).mean())
