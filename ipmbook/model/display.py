"""A model as its equations, in plain text or in LaTeX."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ipmbook._checks import brief
from ipmbook.families.continuous import LogNormal
from ipmbook.formula.arithmetic import abbreviated
from ipmbook.formula.design import Design
from ipmbook.formula.grammar import Name, Tree
from ipmbook.formula.printing import latex, latex_name, text
from ipmbook.model.core import Core
from ipmbook.model.definition import Definition
from ipmbook.model.effects import sd_name
from ipmbook.model.expression import write
from ipmbook.model.predictor import FreePredictor, FunctionPredictor, LinearPredictor, Predictor

_MOST_TERMS = 6
_MOST_VALUES = 5  # in a line


class Notation(NamedTuple):
    name: Callable[[Any], str]
    terms: Callable[[Design], Sequence[str]]
    equals: str
    follows: str
    times: str
    space: str
    arrow: str
    end: str
    tree: Callable[[Tree], str]
    where: tuple[str, str]  # before the first line of definitions, and before the others


_SIGNS = " = ", " ~ ", " * ", " ", " -> ", ": "
TEXT = Notation(str, lambda design: design.names, *_SIGNS, text, ("  where ", " " * 8))
_LATEX_SIGNS = " &= ", r" &\sim ", r" \cdot ", r"\,", r" \to ", r" &:\ "
LATEX = Notation(latex_name, Design.latex, *_LATEX_SIGNS, latex, (r"&\qquad ",) * 2)


def aligned(lines: list[str]) -> str:
    return "$$\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$$"


def _lone_parameter(predictor: FreePredictor) -> str | None:
    """Of an expression that is a parameter named as its rate is, and so is shown as its value."""
    return (
        predictor.keys.get(predictor.prefix) if predictor.tree == Name(predictor.prefix) else None
    )


def _predictor(predictor: Predictor, parameters: Mapping[str, float], style: Notation) -> str:
    if isinstance(predictor, FunctionPredictor):
        return f"{style.name('function')}({', '.join(map(style.name, predictor.required))})"
    if isinstance(predictor, FreePredictor):
        lone = _lone_parameter(predictor)
        return (
            brief(parameters[lone])
            if lone
            else style.tree(abbreviated(predictor.tree, predictor.pieces, {}))
        )
    labels = predictor.fixed.names, style.terms(predictor.fixed)
    pieces = [
        f"{parameters[key]:.4g}" + ("" if name == "Intercept" else style.space + term)
        for key, name, term in zip(predictor.coefficients, *labels, strict=True)
    ]
    if len(pieces) > _MOST_TERMS:
        pieces[_MOST_TERMS - 1 :] = [style.name(f"{len(pieces) - _MOST_TERMS + 1} more terms")]
    pieces += [style.name(f"offset({factor.text})") for factor in predictor.offsets]
    pieces += [style.name(curve.text) for curve in predictor.curves]
    for effect in predictor.effects:
        terms = ["1" if name == "Intercept" else name for name in effect.design.names]
        terms = terms if "1" in terms else ["0", *terms]
        pieces.append(style.name(f"({' + '.join(terms)} | {effect.grouping.name})"))
    return " + ".join(pieces).replace("+ -", "- ") or "0"


def part_lines(part: Definition, style: Notation, is_transformed: bool = False) -> list[str]:
    free = [x for x in part.predictors if isinstance(x, FreePredictor) and not _lone_parameter(x)]
    pieces: dict[str, Tree] = {}
    for predictor in free:
        abbreviated(predictor.tree, predictor.pieces, pieces)
    keys = {name: key for predictor in free for name, key in predictor.keys.items()}
    values = [f"{style.name(name)} = {brief(part.parameters[key])}" for name, key in keys.items()]
    rows = [[f"{style.name(name)} = {style.tree(tree)}"] for name, tree in pieces.items()]
    rows += [values[i : i + _MOST_VALUES] for i in range(0, len(values), _MOST_VALUES)]
    where = (style.where[i > 0] + f",{style.space}".join(row) for i, row in enumerate(rows))
    return [_equation(part, style, is_transformed), *where]


def _equation(part: Definition, style: Notation, is_transformed: bool) -> str:
    name, parameters = style.name(part.name), part.parameters
    mean = _predictor(part.predictor, parameters, style)
    shape = ""
    if key := part.shape_key:
        shape = f", {style.name(key.rpartition('.')[2])} = {brief(parameters[key])}"
    link, is_linear = part.family.link.name, isinstance(part.predictor, LinearPredictor)
    notes = ["for each offspring"] * part.is_per_offspring
    notes += [f"{x} held within {low:.4g} to {high:.4g}" for x, (low, high) in part.limits.items()]
    after = "".join(f", {style.name(note)}" for note in notes)
    if not part.is_transition:
        if is_linear and link != "identity":
            name = f"{style.name(link)}({style.name(part.name + part.family.linked)})"
        return name + style.equals + mean + shape + after
    if part.is_density:
        return f"{name}{style.follows}{style.name('density ')}{mean}{after}"
    sd = brief(parameters[f"{part.prefix}.sd"]) if part.has_constant_sd else ""
    if part.spread is not None:
        sd = _predictor(part.spread, parameters, style)
        if isinstance(part.spread, LinearPredictor):
            sd = f"{style.name('exp')}({sd})"
    sd_label = part.law.sd_name if isinstance(part.predictor, FreePredictor) else "sd"
    sd = sd and f", {style.name(sd_label)} = {sd}"
    if link != "identity":
        is_median = isinstance(part.family, LogNormal)
        label = ["median", "meanlog"] if is_median else ["mean", f"{link} mean"]
        mean = f"{style.name(label[is_linear])} = {mean}"
    if is_transformed and part.response and part.response.text != part.name:
        tree = part.response.tree
        name = f"{name}:{style.space}{latex(tree) if style is LATEX else part.response.text}"
    law = style.name(type(part.family).__name__)
    return f"{name}{style.follows}{law}({mean}{sd}{shape}){after}"


def model_lines(core: Core, style: Notation) -> list[str]:
    cycle = core.cycle
    space = cycle.space
    lines = []
    for (kernel, source, target), written in cycle.written.items():
        route = style.arrow.join(style.name(space.stages[i].name) for i in (source, target))
        label = f"{kernel}[{route}]" if space.has_stages else kernel
        lines.append(label + style.equals + write(written, style.name, style.times))
    for part in cycle.parts.values():
        lines += part_lines(
            part.with_values(core.parameters), style, part.name in cycle.transformations
        )
    notes = [
        (trait.name, f"{trait.lower:g} to {trait.upper:g} in {trait.bins} bins")
        for trait in space.traits
    ]
    if space.ages is not None:
        notes.append(("age", f"0 to {space.ages - 1}, the last pooled"))
    if space.latent is not None:
        lifelong = " and ".join(cycle.effects.named("lifelong"))
        notes.append(("quality", f"effects of {lifelong} in {space.shape(0)[1]} classes"))
    told = {"average": "effects averaged over", "zero": "effects at zero", "year": "the year"}
    notes += [(name, told[x]) for name, x in cycle.effects.declared.items() if x in told]
    if cycle.density is not None:
        lines.append(f"N{style.equals}{style.name('the total of ')}{style.tree(cycle.density)}")
    drawn = (x for x in cycle.draws if set(x.names) - set(core.fixed))
    notes += [(", ".join(draw.names), f"each year, {draw}") for draw in drawn]
    spreads = [sd_name(label) for labels in cycle.groups.values() for label in labels]
    for key, value in core.parameters.items():
        if key in spreads or key.startswith("cor("):
            lines.append(style.name(key) + style.equals + brief(value))
    for name, value in core.fixed.items():
        notes.append(
            (name, f"fixed at {brief(value) if isinstance(value, numbers.Real) else value}")
        )
    return lines + [style.name(name) + style.end + style.name(note) for name, note in notes]
