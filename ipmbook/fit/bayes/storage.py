"""A posterior as a netCDF file.

Format 1 is ArviZ's layout, with the group posterior and, where the fit has them, log_likelihood and
sample_stats. In names, ``%`` and ``/`` are written ``%25`` and ``%2F``. The first group's attribute
``ipmbook`` is JSON:

- ``format``: 1
- ``priors``: each parameter's prior in words, in the order of the summary
- ``fingerprint``: a hash of the outcomes that were fitted
- ``notes`` (optional): the method, its problems, and the counts and m-array that were fitted
- ``rates``: for each, its name, formulas, family and correlations, and what its terms learnt from
  the data: levels, centres and scales, and spline bases

Formulas are parsed again on loading, and are never evaluated as Python.
"""

import dataclasses
import itertools
import json
import os
import tempfile
import urllib.parse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ipmbook.errors import DataError
from ipmbook.fit.bayes.forms import Form
from ipmbook.fit.bayes.libraries import arviz
from ipmbook.fit.records import spread_design
from ipmbook.formula.design import Design
from ipmbook.formula.spline import SplineBasis
from ipmbook.formula.terms import parse_formula
from ipmbook.model.families import family_named
from ipmbook.model.predictor import Curve, RandomEffect

FORMAT = 1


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
    factors = [factor for design in form.designs for factor in itertools.chain(*design.terms)]
    smooths = [term.factor.text for term in parse_formula(form.formula).smooths]
    return {
        "name": form.name,
        "formula": form.formula,
        "sd": form.sd_formula,
        "family": form.family.name,
        "is_transition": form.is_transition,
        "correlations": form.correlations,
        "factors": [{"levels": f.levels, "centre": f.centre, "spread": f.spread} for f in factors],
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


def _restore(saved: dict[str, Any]) -> Form:
    formula, learnt = parse_formula(saved["formula"]), iter(saved["factors"])

    def design(blank: Design) -> Design:
        def factors(term: tuple[Any, ...]) -> Iterator[Any]:
            for factor, state in zip(term, learnt, strict=False):
                levels = state["levels"] and tuple(state["levels"])
                centre, spread = state["centre"], state["spread"]
                yield dataclasses.replace(factor, levels=levels, centre=centre, spread=spread)

        return Design(tuple(tuple(factors(term)) for term in blank.terms))

    def curve(state: dict[str, Any]) -> Curve:
        arrays = {key: np.array(state["basis"][key], float) for key in ["knots", "weights"]}
        factor, basis = (
            formula.smooths[state["term"]].factor,
            SplineBasis(**state["basis"] | arrays),
        )
        rest = state["group"], tuple(state["levels"]), state["is_deviation"]
        return Curve(factor, basis, np.zeros(0), *rest)

    blank_spread = spread_design(saved["sd"])
    return Form(
        saved["name"],
        saved["formula"],
        saved["sd"],
        family_named(saved["family"]),
        saved["is_transition"],
        design(formula.fixed),
        blank_spread and design(blank_spread),
        tuple(
            RandomEffect(term.group, design(term.design), tuple(levels))
            for term, levels in zip(formula.random, saved["levels"], strict=True)
        ),
        tuple(map(curve, saved["curves"])),
        tuple(saved["correlations"]),
    )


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
        saved = json.loads(data.posterior.attrs.pop("ipmbook"))
        version = int(saved["format"])
        forms = {rate["name"]: _restore(rate) for rate in saved["rates"] if version <= FORMAT}
        values, by_record, statistics = (
            {name: x.values for name, x in data[group].items()} if group in data else {}
            for group in ["posterior", "log_likelihood", "sample_stats"]
        )
        described = saved["priors"], saved["fingerprint"], saved.get("notes", {})
        contents = Contents(forms, *described, values, by_record.get("record"), statistics)
    except (OSError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"{path} is damaged, or was not written by Posterior.save ({error!r})."
        ) from error
    if version > FORMAT:
        raise DataError(f"{path} has format {version}, newer than this ipmbook. Upgrade it.")
    return contents
