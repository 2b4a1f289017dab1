"""IPMs, expressions and rates as plain values, for `save` and for posteriors.

Each rate is stored once, and referred to by number.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ipmbook._fields import Each, Maybe, check, field, require
from ipmbook._values import Reader, Writer
from ipmbook.errors import ReadWarning, _warn
from ipmbook.families import Family
from ipmbook.formula import printing
from ipmbook.model import description
from ipmbook.model.assembly import assemble, doubts_of
from ipmbook.model.core import Core
from ipmbook.model.definition import Definition
from ipmbook.model.description import Saved
from ipmbook.model.draws import Draw
from ipmbook.model.effects import sd_name
from ipmbook.model.expression import Expression, Written, as_expression
from ipmbook.model.interface import core_of, definition_of, model_from, rate_from, written_form
from ipmbook.model.ipm import IPM
from ipmbook.model.latent import Latent
from ipmbook.model.parameters import collect_parameters
from ipmbook.model.predictor import Predictor
from ipmbook.model.rates import Part
from ipmbook.model.trait import Trait, is_automatic, with_bins

# These names are the format. They are listed so that a new attribute cannot change it unnoticed.
_PART = {
    "is_transition": bool,
    "family": str,
    "mean": dict,
    "log_sd": Maybe(dict),
    "parameters": Each(float),
    "held": Each(object),
    "trait": Maybe(str),
}
_PART_3 = {"link": str, "ranges": dict, "clamp": dict}
_PART_5 = {"unclear_weights": bool}
_SIGNS = {"*": operator.mul, "+": operator.add, "-": operator.sub}
_IPM = {
    "traits": [Trait],
    "stages": [list],
    "routes": [list],
    "ages": Maybe(int),
    "latent": Maybe(Latent),
    "eviction": Maybe(str),
    "integration": str,
    "parameters": Each(float),
    "environment": Each(object),
}
_IPM_2 = {"outcomes": Each(str)}
_IPM_4 = {"density": Maybe(str), "draws": [{"names": [str], "law": str, "numbers": [float]}]}
_IPM_6 = {"certain": [str], "inferred": [str], "groupings": Each(str)}


def _with_rates(written: Written, parts: dict[str, Definition]) -> Any:
    if isinstance(written, tuple):
        return [written[0], *(_with_rates(side, parts) for side in written[1:])]
    return rate_from(parts[written]) if isinstance(written, str) else written


def _expression(saved: Any) -> Expression:
    if isinstance(saved, list):
        sign, left, right = saved
        return as_expression(_SIGNS[sign](_expression(left), _expression(right)))
    return as_expression(saved)


def _trait(name: str, lower: float, upper: float, bins: int, automatic: bool = False) -> Trait:
    if check(automatic, bool):
        return with_bins(Trait(name, lower, upper), bins)
    return Trait(name, lower, upper, bins)


def _ipm(model: IPM) -> dict[str, Any]:
    core = core_of(model)
    cycle, space = core.cycle, core.cycle.space
    return {
        "traits": space.traits,
        "stages": [[name, bool(traits)] for name, traits in space.stages],
        "routes": [[*key, _with_rates(x, cycle.parts)] for key, x in cycle.written.items()],
        "ages": space.ages,
        "latent": space.latent,
        "eviction": cycle.stated_eviction,
        "inherited": cycle.is_inherited,
        "integration": cycle.integration,
        "parameters": core.parameters,
        "environment": core.fixed,
        "outcomes": dict(cycle.outcomes),
        "certain": sorted(core.certain),
        "inferred": list(core.inferred),
        "groupings": cycle.effects.declared,
        "density": cycle.density and printing.text(cycle.density),
        "draws": [
            {"names": list(names), "law": law, "numbers": list(numbers)}
            for names, law, numbers in cycle.draws
        ],
    }


def _ipm_from(saved: dict[str, Any], version: int) -> IPM:
    check(saved, _IPM | (_IPM_2 if version > 1 else {}))
    saved = check(saved, _IPM_4) if version > 3 else saved | {"density": None, "draws": []}
    newer: Saved = {"certain": [], "inferred": [], "groupings": {}}
    saved = check(saved, _IPM_6) if version > 5 else saved | newer
    with field("stages"):
        names = [name for name, _ in saved["stages"]]
        stages = {name: saved["traits"] if check(x, bool) else None for name, x in saved["stages"]}
    is_whole = any(route[:1] == ["K"] for route in saved["routes"])
    kernels: dict[str, Any] = {"K": {}} if is_whole else {"P": {}, "F": {}}
    has_stages = names != [None]
    with field("routes"):
        for kernel, source, target, written in saved["routes"]:
            kernels[kernel][names[source], names[target]] = _expression(written)
        kernels = {name: x if has_stages else x[None, None] for name, x in kernels.items()}
    keys = ["ages", "latent", "integration", "eviction", "density", "groupings"]
    options = [saved[key] for key in keys]
    cycle = assemble(saved["traits"], kernels, stages if has_stages else None, *options)
    # Before format 5, a file did not tell a default from a decision.
    is_inherited = version < 5 or check(saved, {"inherited": bool})["inherited"]
    cycle, own = cycle.changed(is_inherited=is_inherited), collect_parameters(cycle, {})
    parameters = saved["parameters"]
    if version < 5:  # Nor had a rate such as log(seeds) its residual sd.
        residuals = [f"{x.prefix}.sd" for x in cycle.parts.values() if x.inverse]
        parameters = parameters | {key: own[key] for key in residuals if key in own}
        for doubt in doubts_of(cycle):
            _warn(f"This model was saved before responses were checked. {doubt}", ReadWarning)
    for key in own:
        require(key in parameters, "is missing", "parameters", key)
    for key in set(parameters) - set(own):
        # Correlations given to the model itself are among these, and in none of its rates.
        require(key.startswith("cor("), "is not one of the model's", "parameters", key)
    if version > 1:
        check(saved["outcomes"], dict.fromkeys(cycle.outcomes, str), "outcomes")
        with field("outcomes"):
            for name, outcome in saved["outcomes"].items():
                cycle.parts[name].response.stating(outcome)  # type: ignore[union-attr]
        with field("draws"):
            draws = (Draw(tuple(x["names"]), x["law"], tuple(x["numbers"])) for x in saved["draws"])
            cycle = cycle.changed(outcomes=saved["outcomes"], draws=tuple(map(Draw.checked, draws)))
    if 1 < version < 6:  # A parameter from `replace` was fixed, unless the file says otherwise.
        stated = check(saved, {"uncertain": Each(bool)})["uncertain"]
        replaced = {key: False for key, value in own.items() if parameters[key] != value}
        saved["certain"] = [key for key, is_moved in (replaced | stated).items() if not is_moved]
    with field("parameters"):
        core = core_of(model_from(Core(cycle, parameters)).replace(parameters))
        stated = {"certain": frozenset(saved["certain"]), "inferred": tuple(saved["inferred"])}
        model = model_from(core.varied(**stated))
    with field("environment"):
        return model.at(saved["environment"])


def _require_parameters(
    saved: Saved, mean: Predictor, spread: Predictor | None, family: Family
) -> None:
    keys = [*mean.coefficients, *(spread.coefficients if spread else ())]
    keys += [sd_name(label) for effect in mean.effects for label in effect.labels(mean.prefix)]
    has_sd = saved["is_transition"] and family.has_sd and not spread
    own = [family.shape and family.shape.name, "sd" if has_sd else None]
    keys += [f"{mean.prefix}.{name}" for name in own if name]
    check(saved["parameters"], dict.fromkeys(keys, float), "parameters")
    for key in set(saved["parameters"]) - set(keys):
        is_residual = key == f"{mean.prefix}.sd" and family.has_sd and saved["response"]
        require(
            key.startswith("cor(") or is_residual,
            "belongs to none of the rate's terms",
            "parameters",
            key,
        )


def _definition(saved: Saved, version: int) -> Definition:
    newer = {"response": Maybe(dict), "per_offspring": bool}
    check(saved, _PART | (newer if version > 1 else {"response": Maybe(str)}))
    saved = check(saved, _PART_3) if version > 2 else saved | {"ranges": {}, "clamp": {}}
    fields = description.restore(saved, version)
    _require_parameters(saved, fields["predictor"], fields["spread"], fields["family"])
    with field("parameters"):
        return Definition(
            parameters=saved["parameters"],
            trait=saved["trait"],
            held=saved["held"],
            is_per_offspring=saved.get("per_offspring", False),
            has_unclear_weights=version > 4 and check(saved, _PART_5)["unclear_weights"],
            origin=saved["origin"] and definition_of(saved["origin"]),
            **fields,
        )


class CycleWriter(Writer):
    def __init__(self) -> None:
        super().__init__()
        self.parts: list[Any] = []
        self._numbered: dict[Part, int] = {}

    def describe_rate(self, rate: Part) -> Saved:
        part = definition_of(rate)
        return description.describe(part) | {
            "parameters": part.parameters,
            "held": part.held,
            "trait": part.trait,
            "per_offspring": part.is_per_offspring,
            "unclear_weights": part.has_unclear_weights,
            "origin": part.origin and rate_from(part.origin),
        }

    def write(self, value: Any) -> Any:
        match value:
            case Part():
                if value not in self._numbered:
                    self.parts.append(self.write(self.describe_rate(value)))
                    self._numbered[value] = len(self.parts) - 1
                return {"rate": self._numbered[value]}
            case Expression():
                return {"expression": self.write(_with_rates(*written_form(value)))}
            case Trait():
                mesh = [value.name, value.lower, value.upper, value.bins]
                return {"trait": [*mesh, is_automatic(value)]}
            case Latent():
                return {"latent": self.write([value.group, value.nodes, value.rule])}
            case IPM():
                return {"ipm": self.write(_ipm(value))}
        return super().write(value)


class CycleReader(Reader):
    def __init__(self, array: Callable[[int], np.ndarray], parts: list[Any], version: int) -> None:
        super().__init__(array)
        restored: list[Part] = []
        self._types |= {
            "rate": restored.__getitem__,
            "expression": _expression,
            "trait": lambda x: _trait(*x),
            "latent": lambda x: Latent(*x),
            "ipm": lambda x: _ipm_from(x, version),
        }
        for i, part in enumerate(parts):
            with field("rates", i):
                saved = check(self.read(part), {"origin": Maybe(Part)})
                restored.append(self._rate(_definition(saved, version), saved, version))

    def _rate(self, part: Definition, saved: Saved, version: int) -> Part:
        return rate_from(part)
