"""A posterior as a netCDF file.

It is ArviZ's layout, with the group posterior and, where the fit has them, log_likelihood and
sample_stats. In names, ``%`` and ``/`` are written ``%25`` and ``%2F``. The first group's attribute
``ipmbook`` is JSON:

- ``format``: 7
- ``priors``: each parameter's prior in words, in the order of the summary
- ``fingerprint``: a hash of the outcomes that were fitted
- ``notes`` (optional): the method, its problems, any point estimates that are not means, and the
  counts and m-array that were fitted
- ``rates``: for each, its formulas, family, link and correlations, the range of its data, and its
  predictors and response as `save` describes them; and the starting values of any free expressions
- ``model``: null, or the life cycle's ``value`` and ``rates`` as format 6 of `save` has them, with
  no fits; and its ``arrays``, each as a type, a shape and its items

Arithmetic is parsed again on loading, and is never evaluated as Python. Formats 5 and 6 have their
models in formats 4 and 5 of `save`. Format 4 has no model, and its counts have no ``error`` or
``sds``. Format 3 has no free expressions either. Formats 1 and 2 have each rate's formulas and what
their terms had learnt, and are read by `earlier_formats`.
"""

import io
import json
import os
import urllib.parse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ipmbook._fields import DAMAGE, Each, FieldError, Maybe, check, field, require
from ipmbook._files import atomic_write, require_replaceable
from ipmbook._memory import fits_in_memory
from ipmbook.errors import DataError, TooLargeError
from ipmbook.fit.bayes.chain_checks import ChainChecks
from ipmbook.fit.bayes.earlier_formats import earlier_form
from ipmbook.fit.bayes.forms import Form, require_fitted
from ipmbook.fit.integrated.counting import ERRORS
from ipmbook.model import description
from ipmbook.model.definition import Definition
from ipmbook.model.interface import core_of, model_from
from ipmbook.model.ipm import IPM
from ipmbook.model.saved import CycleReader, CycleWriter

FORMAT = 7
_GROUPS = ("posterior", "log_likelihood", "sample_stats")
_MOST_CHARACTERS = 20_000_000  # of JSON, which can take 25 times as many bytes once parsed
_MOST_COMPRESSION = 1032  # zlib's limit
_RATE = {
    "formula": str,
    "sd": Maybe(str),
    "family": str,
    "link": str,
    "is_transition": bool,
    "correlations": [str],
    "mean": dict,
    "log_sd": Maybe(dict),
    "response": Maybe(dict),
    "ranges": dict,
    "clamp": dict,
}
_COUNTS = {
    "years": [int],
    "by": Maybe(str),
    "populations": list,
    "starts": [int],
    "stages": list,
    "states": [list],
    "demographic": bool,
    "error": str,
    "sds": [[[float]]],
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
    model: IPM | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of chains, and of draws in each."""
        return self.values[next(iter(self.priors))].shape

    def checks(self) -> ChainChecks:
        divergences = int(np.sum(self.statistics.get("diverging", 0)))
        values = {name: self.values[name] for name in self.priors}
        return ChainChecks(values, divergences, self.shape)

    def point_rates(self) -> dict[str, Definition]:
        """At the posterior means, except on a curved ridge; see `ridges`."""
        values = {name: x.reshape(-1, *x.shape[2:]).mean(0) for name, x in self.values.items()}
        values |= self.notes.get("centres", {})
        return {name: form.part(values) for name, form in self.forms.items()}

    def followed_by(self, later: "Contents") -> "Contents":
        """`later`, with these draws before its own in each chain."""

        def joined(first: dict[str, Any], second: dict[str, Any]) -> dict[str, np.ndarray]:
            return {name: np.concatenate([first[name], x], axis=1) for name, x in second.items()}

        by_record = None
        if self.by_record is not None and later.by_record is not None:
            by_record = np.concatenate([self.by_record, later.by_record], axis=1)
        return later._replace(
            values=joined(self.values, later.values),
            statistics=joined(self.statistics, later.statistics),
            by_record=by_record,
        )

    def to_tree(self) -> Any:
        """Arrange the draws as an xarray DataTree, in ArviZ's layout."""
        import xarray

        levels: dict[str, list[Any]] = {}
        for form in self.forms.values():
            for effect in form.template.predictor.effects:
                own = effect.grouping.levels
                names = [":".join(map(str, x)) if isinstance(x, tuple) else x for x in own]
                levels |= dict.fromkeys(effect.labels(form.template.name), names)

        def labelled(name: str, array: np.ndarray) -> xarray.DataArray:
            axes: dict[str, Any] = {"chain": range(len(array)), "draw": range(array.shape[1])}
            if name in levels:
                axes[f"{_quoted(name)} level"] = levels[name]
            else:
                for i, length in enumerate(array.shape[2:]):
                    axis = "position" if name == "record" else f"{_quoted(name)}_dim_{i}"
                    axes[axis] = range(length)
            return xarray.DataArray(array, axes, list(axes))

        values = {name: self.values[name] for name in [*self.priors, *self.values]}
        by_record = {} if self.by_record is None else {"record": self.by_record}
        groups = {
            group: xarray.Dataset({_quoted(name): labelled(name, x) for name, x in arrays.items()})
            for group, arrays in zip(_GROUPS, [values, by_record, self.statistics], strict=True)
            if arrays
        }
        return xarray.DataTree.from_dict(groups)


def _quoted(name: str) -> str:
    return name.replace("%", "%25").replace("/", "%2F")


def _describe(form: Form) -> dict[str, Any]:
    part = form.template
    return {
        "formula": form.formula,
        "sd": form.sd_formula,
        "correlations": [key for key in part.parameters if key.startswith("cor(")],
        "start": form.start,
        **description.describe(part),
    }


def _restore(saved: dict[str, Any], version: int) -> Form:
    fields = description.restore(check(saved, _RATE), version)
    start = check(saved, {"start": Each(float)})["start"] if version > 3 else {}
    formulas = saved["formula"], saved["sd"]
    form = Form.of(formulas, correlations=saved["correlations"], start=start, **fields)
    require(set(start) == set(form.start), "must have each parameter of the expressions", "start")
    return form


def _describe_model(model: IPM) -> dict[str, Any]:
    value = (writer := CycleWriter()).write(model)
    arrays = [[x.dtype.str, x.shape, x.ravel()] for x in writer.arrays]
    return {"value": value, "rates": writer.parts, "arrays": arrays}


def _restore_model(saved: Any, forms: dict[str, Form], version: int) -> IPM:
    check(saved, {"value": dict, "rates": list, "arrays": [list]})
    size = sum(np.dtype(kind).itemsize * len(items) for kind, _, items in saved["arrays"])
    require(size <= 8 * _MOST_CHARACTERS, "is too large", "arrays")
    arrays = [np.fromiter(items, kind).reshape(shape) for kind, shape, items in saved["arrays"]]
    reader = CycleReader(arrays.__getitem__, saved["rates"], version - 1)
    model: IPM = check(reader.read(saved["value"]), IPM)
    require_fitted(model, forms)
    return model


def _as_fitted(model: IPM, notes: dict[str, Any]) -> IPM:
    """Before format 7, a fit to counts took the effects of an undeclared grouping as zero."""
    return model_from(core_of(model).with_effects_at_zero(None)) if "counts" in notes else model


def _with_error(notes: dict[str, Any], values: dict[str, np.ndarray]) -> dict[str, Any]:
    """The notes of format 4 or earlier, as they are now."""
    if "counts" not in notes:
        return notes
    counts = check(notes, {"counts": {"totals": [[[float]]]}}, "notes")["counts"]
    error = "negative_binomial" if "counts.cv" in values else "poisson"
    sds = np.zeros(np.shape(counts["totals"])).tolist()
    return notes | {"counts": counts | {"error": error, "sds": sds}}


def _checked(contents: Contents) -> Contents:
    """Whether the description and the draws belong together."""
    values, notes = contents.values, contents.notes
    require(contents.priors, "is empty", "priors")
    for name in contents.priors:
        require(np.ndim(values.get(name, 0)) == 2, "has no draws in the file", "priors", name)
    for i, form in enumerate(contents.forms.values()):
        for name in form.template.parameters:
            require(name in contents.priors, f"is missing, or is not of rates[{i}]", "priors", name)
        with field("rates", i):
            form.part({name: each[0, 0] for name, each in values.items()})
        for effect in form.template.predictor.effects:
            drawn = values[effect.labels(form.template.name)[0]]
            is_whole = drawn.shape[2:] == (len(effect.grouping.levels),)
            require(is_whole, "must name every level that has draws", "rates", i, "levels")
    if notes.get("method") == "laplace" or contents.shape[0] == 1:
        check(notes, {"method": str, "problems": [str]}, "notes")
    check(
        {"centres": {}, "problems": []} | notes,
        {"centres": Each(float), "problems": [str]},
        "notes",
    )
    if "population" in values:
        error = check(notes, {"counts": _COUNTS}, "notes")["counts"]["error"]
        require(error in ERRORS, "is no error of counting", "notes", "counts", "error")
    if "expected recaptures" in values:
        check(notes, {"recaptures": [[float]]}, "notes")
    return contents


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        raise DataError(f"The level {value!r} cannot be saved. Make its column text or numbers.")
    return value.tolist()


def _was_saved(path: Path) -> bool:
    import h5py

    with path.open("rb") as stream, h5py.File(stream) as file:
        return "ipmbook" in file["posterior"].attrs


def _within_limit(text: str, path: str | os.PathLike[str]) -> str:
    if len(text) > _MOST_CHARACTERS:
        raise TooLargeError(
            f"The description of the rates and the life cycle for {path} has {len(text):,} "
            f"characters, and a posterior's file may have {_MOST_CHARACTERS:,}."
        )
    return text


def save(contents: Contents, path: str | os.PathLike[str]) -> None:
    described = {
        "format": FORMAT,
        "priors": contents.priors,
        "fingerprint": contents.fingerprint,
        "notes": contents.notes,
        "rates": [_describe(form) for form in contents.forms.values()],
        "model": None if contents.model is None else _describe_model(contents.model),
    }
    require_replaceable(Path(path), "Posterior.save", [".nc", ".h5", ".hdf5"], _was_saved)
    tree = contents.to_tree()
    tree["posterior"].attrs["ipmbook"] = _within_limit(json.dumps(described, default=_plain), path)
    encoding = {x.path: {name: {"zlib": True} for name in x.data_vars} for x in tree.leaves}
    # HDF5 can crash the process after a write has failed, so it writes only to memory.
    buffer = io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    with atomic_write(Path(path)) as file:
        file.write(buffer.getbuffer())


def _read(path: Path) -> tuple[str, list[dict[str, np.ndarray]]]:
    """Read the description and the arrays of each group, once their sizes are known to be sound."""
    import h5py
    import xarray

    with path.open("rb") as stream:
        with h5py.File(stream) as file:
            text = _within_limit(file["posterior"].attrs["ipmbook"], path)
            present = [group for group in _GROUPS if group in file]
            size = sum(x.nbytes for group in present for x in file[group].values())
        is_stored = size <= _MOST_COMPRESSION * path.stat().st_size
        require(is_stored, f"declares {size:,} bytes of draws, which is more than it can hold")
        fits_in_memory(size / 4, f"Opening {path}", "Use a machine with more memory.")
        groups: dict[str, dict[str, np.ndarray]] = {group: {} for group in _GROUPS}
        for group in present:
            stream.seek(0)
            for name, x in xarray.load_dataset(stream, engine="h5netcdf", group=group).items():
                groups[group][urllib.parse.unquote(str(name))] = x.values
    return text, list(groups.values())


def load(path: str | os.PathLike[str]) -> Contents:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        text, (values, by_record, statistics) = _read(Path(path))
        saved = check(json.loads(text), {"format": int})
        if (version := saved["format"]) <= FORMAT:
            check(saved, {"priors": Each(str), "fingerprint": str, "rates": list})
            forms = {}
            for i, rate in enumerate(saved["rates"]):
                with field("rates", i):
                    form = _restore(rate, version) if version > 2 else earlier_form(rate, version)
                forms[form.template.name] = form
            notes = check(saved.get("notes", {}), dict, "notes")
            notes, model = notes if version > 4 else _with_error(notes, values), None
            if version > 4 and check(saved, {"model": Maybe(dict)})["model"] is not None:
                with field("model"):
                    model = _restore_model(saved["model"], forms, version)
                    model = model if version > 6 else _as_fitted(model, notes)
            described = saved["priors"], saved["fingerprint"], notes
            return _checked(
                Contents(forms, *described, values, by_record.get("record"), statistics, model)
            )
    except TooLargeError:
        raise
    except DAMAGE as error:
        why = error if isinstance(error, FieldError) else repr(error)
        raise DataError(
            f"{path} is damaged, or was not written by Posterior.save: {why}."
        ) from error
    raise DataError(f"{path} has format {version}, newer than this ipmbook. Upgrade it.")
