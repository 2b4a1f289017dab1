"""A rate in a posterior of format 1 or 2: its formulas, and what their terms had learnt.

Those of format 1 keep the meaning that they were fitted with, which format 2 has as ``is_literal``.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ipmbook._fields import Each, Maybe, check, field, require
from ipmbook.families import family_named
from ipmbook.fit.bayes.forms import Form
from ipmbook.fit.records import spread_formula
from ipmbook.formula import grammar, learning
from ipmbook.formula.design import Design
from ipmbook.formula.factors import Factor, warn_of_precedence
from ipmbook.formula.groupings import Grouping
from ipmbook.formula.response import Response
from ipmbook.formula.terms import parse_formula
from ipmbook.model.description import basis_from
from ipmbook.model.predictor import Curve, LinearPredictor, RandomEffect

_FACTOR = {"levels": Maybe(list), "centre": float, "spread": float}
_CURVE = {"term": int, "basis": dict, "group": Maybe(str), "levels": list, "is_deviation": bool}
_RATE = {
    "name": str,
    "formula": str,
    "sd": Maybe(str),
    "family": str,
    "is_transition": bool,
    "correlations": [str],
    "factors": [_FACTOR],
    "levels": [list],
    "curves": [_CURVE],
}
_RATE_2 = {"is_literal": bool, "ranges": Each([float]), "factors": [_FACTOR | {"is_logical": bool}]}


def _factor(blank: Factor, state: dict[str, Any]) -> Factor:
    tree, levels = blank.tree, state["levels"] and tuple(state["levels"])
    if isinstance(tree, grammar.Call) and tree.function in ("scale", "center"):
        tree = learning.scaled(tree.children[0], state["centre"], state["spread"])
    return replace(blank, tree=tree, levels=levels, is_logical=state.get("is_logical", False))


def earlier_form(saved: dict[str, Any], version: int) -> Form:
    check(saved, _RATE | (_RATE_2 if version > 1 else {}))
    name, is_literal, learnt = saved["name"], saved.get("is_literal", True), iter(saved["factors"])
    with field("formula"):
        formula = parse_formula(saved["formula"], is_literal)
    with field("sd"):
        of_sd = spread_formula(saved["sd"], is_literal)
    with field("family"):
        family = family_named(saved["family"])
    blanks = [formula.fixed, *([of_sd.fixed] if of_sd else []), *(x.design for x in formula.random)]
    count = sum(len(blank.factors) for blank in blanks)
    require(len(saved["factors"]) == count, f"must describe the formula's {count}", "factors")
    require(len(saved["levels"]) == len(formula.random), "must have each grouping's", "levels")
    if version == 1:
        warn_of_precedence(name, [x for blank in blanks for x in blank.factors])

    def design(blank: Design) -> Design:
        terms = (tuple(_factor(x, next(learnt)) for x in term) for term in blank.terms)
        return Design(tuple(terms), is_literal)

    def curve(state: dict[str, Any]) -> Curve:
        with field("curves", "basis"):
            size = (basis := basis_from(state["basis"])).weights.shape[1]
        with field("curves", "term"):
            factors = formula.smooths[state["term"]].factors
        group, levels = state["group"], tuple(state["levels"])
        grouping = Grouping((grammar.Name(group),), levels) if group else None
        coef = np.zeros((len(levels), size) if group else size)
        return Curve(factors, (basis,), coef, grouping, state["is_deviation"])

    fixed, effects = design(formula.fixed), []
    spread = LinearPredictor(f"{name}.log_sd", design(of_sd.fixed)) if of_sd else None
    for term, levels in zip(formula.random, saved["levels"], strict=True):
        own, grouping = design(term.design), Grouping((term.group[0].tree,), tuple(levels))
        effects.append(RandomEffect(grouping, own, np.zeros((len(levels), len(own.names)))))
    mean = LinearPredictor(name, fixed, tuple(effects), tuple(map(curve, saved["curves"])))
    ranges = {key: tuple(pair) for key, pair in saved.get("ranges", {}).items()}
    left = formula.response
    response = left and Response(left.text, left.tree, None, ranges)
    rest = family, saved["is_transition"], mean, spread, saved["correlations"]
    return Form.of((saved["formula"], saved["sd"]), *rest, response=response)
