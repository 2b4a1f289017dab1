"""A posterior as a netCDF file.

It is ArviZ's layout, with the group posterior and, where the fit has them, log_likelihood and
sample_stats. In names, ``%`` and ``/`` are written ``%25`` and ``%2F``. The first group's attribute
``ipmbook`` is JSON:

- ``format``: 2
- ``priors``: each parameter's prior in words, in the order of the summary
- ``fingerprint``: a hash of the outcomes that were fitted
- ``notes`` (optional): the method, its problems, and the counts and m-array that were fitted
- ``rates``: for each, its name, formulas, family and correlations, and what its terms learnt from
  the data: levels, centres and scales, spline bases, and the range of each part of the response

Formulas are parsed again on loading, and are never evaluated as Python. Those of format 1 keep the
meaning that they were fitted with, which ``is_literal`` records if they are saved again.
"""

import dataclasses
import json
import os
import tempfile
import urllib.parse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ipmbook._fields import DAMAGE, Each, FieldError, Maybe, check, field, require
from ipmbook.errors import DataError
from ipmbook.families import CANONICAL, family_named
from ipmbook.fit.bayes.forms import Form
from ipmbook.fit.bayes.libraries import arviz
from ipmbook.fit.records import spread_design
from ipmbook.formula.design import Design
from ipmbook.formula.factors import Factor, warn_of_precedence
from ipmbook.formula.response import Response
from ipmbook.formula.spline import SplineBasis
from ipmbook.formula.terms import parse_formula
from ipmbook.model.predictor import Curve, RandomEffect

FORMAT = 2
_FACTOR = {"levels": Maybe(list), "centre": float, "spread": float}
_BASIS = {"centre": float, "spread": float, "knots": [float], "order": int, "weights": [[float]]}
_CURVE = {"term": int, "basis": _BASIS, "group": Maybe(str), "levels": list, "is_deviation": bool}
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
_COUNTS = {
    "years": [int],
    "by": Maybe(str),
    "populations": list,
    "starts": [int],
    "stages": list,
    "states": [list],
    "demographic": bool,
    "totals": [[[float]]],
    "traits": Maybe(list),
}


class Contents(NamedTuple):
    forms: dict[str, Form]
    priors: dict[str, str]
    fingerprint: str
    notes: dict[str, Any]
    values: dict[str, np.ndarray]  # These arrays are all by chain and draw.
    by_record: np.ndarray | None
    statistics: dict[str, np.ndarray]

    def to_arviz(self) -> Any:
        dims, coords = {"record": ["position"]}, {}
        for form in self.forms.values():
            for effect in form.effects:
                for label in effect.labels(form.name):
                    dims[label], coords[f"{label} level"] = [f"{label} level"], list(effect.levels)
        return arviz().from_dict(
            posterior={name: self.values[name] for name in [*self.priors, *self.values]},
            log_likelihood=None if self.by_record is None else {"record": self.by_record},
            sample_stats=self.statistics or None,
            dims=dims,
            coords=coords,
        )


def _describe(form: Form) -> dict[str, Any]:
    designs = [form.fixed, *filter(None, [form.spread]), *(e.design for e in form.effects)]
    factors = [factor for design in designs for factor in design.factors]
    smooths = [x.factor.text for x in parse_formula(form.formula, form.fixed.is_literal).smooths]
    return {
        "name": form.name,
        "formula": form.formula,
        "sd": form.sd_formula,
        "family": form.family.name,
        "is_transition": form.is_transition,
        "correlations": form.correlations,
        "is_literal": form.fixed.is_literal,
        "ranges": dict(form.response.ranges) if form.response else {},
        "factors": [{key: getattr(f, key) for key in [*_FACTOR, "is_logical"]} for f in factors],
        "levels": [effect.levels for effect in form.effects],
        "curves": [
            {
                "term": smooths.index(curve.factor.text),
                "basis": dataclasses.asdict(curve.basis),
                "group": curve.group,
                "levels": curve.levels,
                "is_deviation": curve.is_deviation,
            }
            for curve in form.curves
        ],
    }


def _restore(saved: dict[str, Any], version: int) -> Form:
    check(saved, _RATE | (_RATE_2 if version > 1 else {}))
    is_literal, learnt = saved.get("is_literal", True), iter(saved["factors"])
    with field("formula"):
        formula = parse_formula(saved["formula"], is_literal)
    with field("sd"):
        blank_spread = spread_design(saved["sd"], is_literal)
    with field("family"):
        family = family_named(saved["family"], CANONICAL)
    blanks = [formula.fixed, *filter(None, [blank_spread]), *(x.design for x in formula.random)]
    count = sum(len(blank.factors) for blank in blanks)
    require(len(saved["factors"]) == count, f"must describe the formula's {count}", "factors")
    require(len(saved["levels"]) == len(formula.random), "must have each grouping's", "levels")
    if version == 1:
        warn_of_precedence(saved["name"], [x for blank in blanks for x in blank.factors])

    def factor(blank: Factor) -> Factor:
        state = {"is_logical": False} | next(learnt)
        state["levels"] = None if state["levels"] is None else tuple(state["levels"])
        return dataclasses.replace(blank, **{key: state[key] for key in [*_FACTOR, "is_logical"]})

    def design(blank: Design) -> Design:
        return Design(tuple(tuple(map(factor, term)) for term in blank.terms), is_literal)

    def curve(state: dict[str, Any]) -> Curve:
        with field("curves", "basis"):
            arrays = {key: np.array(state["basis"][key], float) for key in ["knots", "weights"]}
            basis = SplineBasis(**state["basis"] | arrays)
            basis(np.zeros(1))
        with field("curves", "term"):
            smoothed = formula.smooths[state["term"]].factor
        rest = state["group"], tuple(state["levels"]), state["is_deviation"]
        return Curve(smoothed, basis, np.zeros(0), *rest)

    fixed, spread = design(formula.fixed), blank_spread and design(blank_spread)
    effects = tuple(
        RandomEffect(term.group, design(term.design), tuple(levels)).beside(fixed)
        for term, levels in zip(formula.random, saved["levels"], strict=True)
    )
    ranges = {key: tuple(pair) for key, pair in saved.get("ranges", {}).items()}
    left = formula.response
    return Form(
        saved["name"],
        saved["formula"],
        saved["sd"],
        family,
        saved["is_transition"],
        fixed,
        spread,
        effects,
        tuple(map(curve, saved["curves"])),
        tuple(saved["correlations"]),
        Response(left.text, left.tree, None, ranges) if left else None,
    )


def _checked(contents: Contents) -> Contents:
    """Whether the description and the draws belong together."""
    values, notes = contents.values, contents.notes
    require(contents.priors, "is empty", "priors")
    for name in contents.priors:
        require(np.ndim(values.get(name, 0)) == 2, "has no draws in the file", "priors", name)
    for i, form in enumerate(contents.forms.values()):
        for name in form._parameter_names():
            require(name in contents.priors, f"is missing, or is not of rates[{i}]", "priors", name)
        with field("rates", i):
            form.part({name: each[0, 0] for name, each in values.items()})
        for effect in form.effects:
            is_whole = values[effect.labels(form.name)[0]].shape[2:] == (len(effect.levels),)
            require(is_whole, "must name every level that has draws", "rates", i, "levels")
    if notes.get("method") == "laplace" or values[next(iter(contents.priors))].shape[0] == 1:
        check(notes, {"method": str, "problems": [str]}, "notes")
    if "population" in values:
        check(notes, {"counts": _COUNTS}, "notes")
    if "expected recaptures" in values:
        check(notes, {"recaptures": [[float]]}, "notes")
    return contents


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        raise DataError(f"The level {value!r} cannot be saved. Make its column text or numbers.")
    return value.tolist()


def _renamed(data: Any, rename: Callable[[str], str]) -> Any:
    groups = {}
    for name in data.groups():
        group = data[name]
        groups[name] = group.rename({key: rename(key) for key in {*group.variables, *group.dims}})
    return arviz().InferenceData(**groups)


def save(contents: Contents, path: str | os.PathLike[str]) -> None:
    described = {
        "format": FORMAT,
        "priors": contents.priors,
        "fingerprint": contents.fingerprint,
        "notes": contents.notes,
        "rates": [_describe(form) for form in contents.forms.values()],
    }
    data = _renamed(contents.to_arviz(), lambda name: name.replace("%", "%25").replace("/", "%2F"))
    data.posterior.attrs = data.posterior.attrs | {"ipmbook": json.dumps(described, default=_plain)}
    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"There is no folder {Path(path).parent} to save the posterior in.")
    with tempfile.TemporaryDirectory(dir=Path(path).parent, prefix=".") as folder:
        os.replace(data.to_netcdf(os.path.join(folder, "posterior.nc")), path)


def load(path: str | os.PathLike[str]) -> Contents:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    az = arviz()
    try:
        with az.rc_context({"data.load": "eager"}):  # So that the file is not held open.
            data = _renamed(az.from_netcdf(Path(path)), urllib.parse.unquote)
        saved = check(json.loads(data.posterior.attrs.pop("ipmbook")), {"format": int})
        if (version := saved["format"]) <= FORMAT:
            check(saved, {"priors": Each(str), "fingerprint": str, "rates": list})
            forms = {}
            for i, rate in enumerate(saved["rates"]):
                with field("rates", i):
                    form = _restore(rate, version)
                forms[form.name] = form
            values, by_record, statistics = (
                {name: x.values for name, x in data[group].items()} if group in data else {}
                for group in ["posterior", "log_likelihood", "sample_stats"]
            )
            notes = check(saved.get("notes", {}), dict, "notes")
            described = saved["priors"], saved["fingerprint"], notes
            return _checked(
                Contents(forms, *described, values, by_record.get("record"), statistics)
            )
    except DAMAGE as error:
        why = error if isinstance(error, FieldError) else repr(error)
        raise DataError(
            f"{path} is damaged, or was not written by Posterior.save: {why}."
        ) from error
    raise DataError(f"{path} has format {version}, newer than this ipmbook. Upgrade it.")
