"""Settles what each rate's response means in a kernel, and warns where it could mean two things."""

from collections.abc import Mapping

from ipmbook.errors import InputWarning, _warn
from ipmbook.model.definition import Definition
from ipmbook.model.trait import Trait


def read_outcomes(parts: Mapping[str, Definition], targets: Mapping[str, Trait]) -> dict[str, str]:
    """For each transition with a response, the part of it that is the next value of its trait."""
    outcomes, traits = {}, {trait.name for trait in targets.values()}
    for name, part in parts.items():
        if (response := part.response) is None:
            continue
        if name not in targets:
            is_relative = len(response.variables) > 1 and traits & set(response.variables)
            if (response.is_curved or is_relative) and not part.family.is_discrete:
                _warn(
                    f"{name!r} enters the kernel as the mean of {response.text!r}, and not of "
                    f"{response.variables[0]!r}. For that, fit it with a family that has a link, "
                    "such as 'poisson'; or write what is meant as a function: "
                    "Rate(name, lambda z: np.exp(fit.predict({'z': z}))).",
                    InputWarning,
                )
            continue
        trait, terms = targets[name], part.predictor.factors
        outcomes[name], rival = response.read(trait.name, (trait.lower, trait.upper), terms)
        if response.is_increment and not response.outcome:
            _warn(
                f"In {name!r}, {response.text!r} is taken as the next {trait.name!r}. If it is a "
                f"change, write the response as {trait.name}_next - {trait.name}, and it "
                f"will be added on. If not, give outcome={response.text!r}.",
                InputWarning,
            )
        if rival is not None:
            _warn(
                f"In {name!r}, the next value of {trait.name!r} is taken to be {outcomes[name]!r}, "
                f"but could be {rival!r}. Say which with outcome= in fit_transition, or name "
                f"that value '{trait.name}_next'.",
                InputWarning,
            )
    return outcomes
