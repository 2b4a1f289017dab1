"""Reads a formula whose right side is a free expression, and the rows that it can use."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError, ModelError
from ipmbook.families import Family
from ipmbook.fit.records import Expressions, Records, records_of, require_fittable
from ipmbook.formula import arithmetic, grammar, learning, printing
from ipmbook.formula.design import Design
from ipmbook.formula.factors import Factor
from ipmbook.formula.grammar import Call, Name, Tree
from ipmbook.formula.terms import Formula, for_table, parse_formula
from ipmbook.model.free import (
    is_random_effect,
    refuse_random_effects,
    require_all_used,
    sd_tree,
    values_and_pieces,
)
from ipmbook.model.predictor import FreePredictor
from ipmbook.model.tables import Table, as_table

_SELF_STARTERS = {
    "SSasymp": "Asym + (R0 - Asym) * exp(-exp(lrc) * z)",
    "SSasympOff": "Asym * (1 - exp(-exp(lrc) * (z - c0)))",
    "SSasympOrig": "Asym * (1 - exp(-exp(lrc) * z))",
    "SSbiexp": "A1 * exp(-exp(lrc1) * z) + A2 * exp(-exp(lrc2) * z)",
    "SSfpl": "A + (B - A) * plogis((z - xmid) / scal)",
    "SSgompertz": "Asym * exp(-b2 * b3^z)",
    "SSlogis": "Asym * plogis((z - xmid) / scal)",
    "SSmicmen": "Vm * z / (K + z)",
    "SSweibull": "Asym - Drop * exp(-exp(lrc) * z^pwr)",
}


def require_no_link(family: Family, link: Any) -> None:
    if link is not None or family.link.name != family.links[0]:
        raise ModelError(
            "With parameters=, the right side is the mean itself, so there is no link. Write it "
            "into the expression, as in plogis(a + b * z) or exp(a + b * z)."
        )


def _refuse_what_is_not_arithmetic(text: str) -> None:
    for node in grammar.walk(grammar.parse(text, grammar.INDEXED)):
        match name := grammar.called(node) or "":
            case "[":
                why = (
                    "A parameter takes no index. Give each level its own, as in "
                    "ifelse(site == 'a', La, Lb), or L + dL * (site == 'b')."
                )
            case _ if is_random_effect(node):
                why = (
                    "An expression takes no random effect. Give each level a parameter, as in "
                    "L + dL * (year == 2002), or fit a linear formula without parameters=. For "
                    "'or', compare both sides: (a > 0) | (b > 0)."
                )
            case "s" | "te" | "ti" | "hgam" | "poly" | "ns" | "bs":
                why = (
                    f"An expression takes no smooth or basis, such as {name}(). Write the curve "
                    "out, as in a + b * z + c * z^2, or fit a linear formula without parameters=."
                )
            case "offset":
                why = (
                    "An expression needs no offset(). Multiply by it, as in area * exp(a + b * z)."
                )
            case _ if name.startswith("SS"):
                why = (
                    f"There are no self-starting models. Write {name} out, as in "
                    f"{_SELF_STARTERS.get(name, 'Vm * z / (K + z)')}, and give starting values as "
                    "parameters=."
                )
            case _:
                continue
        raise ModelError(f"Cannot fit {grammar.shortened(text)}. {why}")


def _with_a_slope(tree: Tree) -> set[str]:
    """The names that stand somewhere other than in a condition."""
    if not isinstance(tree, Call):
        return set(grammar.variables_in(tree))
    return set().union(*map(_with_a_slope, () if arithmetic.is_step(tree) else tree.children))


def formula_of(text: str, variables: Iterable[str] = ()) -> Formula:
    """Its response and trials; and as offsets, the variables that a row must have."""
    tilde = next((x.start for x in grammar.tokens(text) if x.text == "~"), -1)
    return dataclasses.replace(
        parse_formula(text[: tilde + 1] + " 1"),
        fixed=Design(()),
        offsets=tuple(Factor(name, Name(name)) for name in variables),
        right=text[tilde + 1 :],
    )


def read_expressions(
    text: str, sd: Any, parameters: Any, family: Family, columns: Collection[Any] = ()
) -> tuple[Formula, Expressions]:
    if not isinstance(text, str):
        raise ModelError("Give the formula first and the table second: ('y ~ a * z^b', table).")
    if not isinstance(sd, str | None):
        raise ModelError(
            f"With parameters=, sd is text for the standard deviation itself, such as 's * z^p'; "
            f"not {sd!r}. Leave it out to estimate a constant one."
        )
    for each in filter(None, [text, sd]):
        _refuse_what_is_not_arithmetic(each)
    start, pieces = values_and_pieces(text, parameters)
    if not start:
        raise ModelError(f"Give each parameter of {text!r} a starting value: {{'a': 1, 'b': 0.1}}.")
    if both := [name for name in start if name in columns]:
        raise ModelError(
            f"{listing(both)} is both a parameter of {text!r} and a column of the table. Rename "
            "the parameter, or drop the column."
        )
    own = ["sd"] * (family.has_sd and sd is None) + ([family.shape.name] if family.shape else [])
    for name in (name for name in own if name in start):
        raise ModelError(
            f"The {name} of a {family.name} fit is estimated with no starting value. Take "
            f"{name!r} out of parameters=, or rename it if it is another."
        )
    known = [*start, *pieces, *columns, "."]
    mean = arithmetic.read(for_table(text, known), known)[1]
    spread = None if sd is None else sd_tree(for_table(sd, known), mean, family, known)
    if pieces:
        mean, spread = (
            arithmetic.written_out(mean, pieces),
            spread and arithmetic.written_out(spread, pieces),
        )
    in_sd = set(grammar.variables_in(spread)) if spread else set()
    if in_sd and in_sd <= set(grammar.variables_in(mean)) - set(start):  # It looks like a formula.
        raise ModelError(
            f"With parameters=, sd={sd!r} would be the standard deviation itself, with nothing to "
            "estimate. Give it parameters, as in 'exp(c + d * z)' or 's * z'."
        )
    found = Expressions(mean, spread, start)
    refuse_random_effects(text, found.trees)  # They may stand in a piece.
    require_all_used(text, start, found.trees)
    for tree in found.trees:
        arithmetic.Arithmetic(tree, start)  # It refuses what it cannot compute.
    names = (name for tree in found.trees for name in grammar.variables_in(tree))
    return formula_of(text, dict.fromkeys(x for x in names if x not in start)), found


def read_free_records(
    text: str,
    data: Table,
    family: Family,
    parameters: Mapping[str, float],
    sd: str | None = None,
    weights: Any = None,
    is_observed: bool = True,
) -> Records:
    """As in ``nls``, a row needs every variable, and ``mean(z)`` is that of the rows used."""
    require_fittable(family, sd)
    table: pd.DataFrame = as_table(data)
    formula, found = read_expressions(text, sd, parameters, family, table.columns)
    if formula.response is None:
        raise ModelError(f"{text!r} has no response. Write it like 'seeds ~ a * z^b'.")
    sloped = set().union(*map(_with_a_slope, found.trees))
    if stepped := [name for name in found.start if name not in sloped]:
        raise ModelError(
            f"In {text!r}, {listing(stepped)} stands only in a condition or a rounding, so the fit "
            "changes in jumps and gives it no estimate or error. Write it as a number and compare "
            "fits, or make the step smooth, as in plogis((z - m) / width)."
        )
    uniforms = (
        x for tree in found.trees for x in grammar.walk(tree) if grammar.called(x) == "dunif"
    )
    if limits := [x for call in uniforms for x in grammar.variables_in(call) if x in found.start]:
        raise ModelError(
            f"In {text!r}, {listing(limits)} is a limit of a uniform, which has no standard error. "
            "Write it as a number: the least or the greatest value that was seen."
        )
    if absent := [name for name in formula.variables if name not in table]:
        raise DataError(
            f"{listing(absent)} in {text!r} is neither a column of the table nor in parameters=. "
            f"Give it a starting value, or use one of the columns {listing(table.columns, 20)}."
        )
    records = records_of(text, formula, None, table, family, weights, is_observed)
    assert records.columns is not None
    columns, rows = records.columns._replace(every=records.variables), len(records.y)

    def learnt(tree: Tree) -> Tree:
        for piece in FreePredictor.of("", tree, found.start).arithmetic.known:
            Factor.of(piece).learn(columns)  # It refuses to put categories in order.
        return learning.learnt(tree, records.variables)

    for name, values in records.variables.items():
        if values.dtype == float and name in formula.variables:
            records.require_finite(printing.text(Name(name)), np.asarray(values))
    if is_observed and rows <= len(found.start):
        raise DataError(
            f"{text!r} has {len(found.start)} parameters and only {rows} complete rows. Use fewer."
        )
    found = found._replace(mean=learnt(found.mean), sd=found.sd and learnt(found.sd))
    return dataclasses.replace(records, expressions=found)
