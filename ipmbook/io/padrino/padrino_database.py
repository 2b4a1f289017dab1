"""The database as a mapping from rows to models."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

import pandas as pd

from ipmbook._checks import listing, one_of, suggestion
from ipmbook.errors import ModelError
from ipmbook.io.database import Database
from ipmbook.io.padrino.entry import Entry, Kernel, kernels_in
from ipmbook.io.padrino.model_rows import Tables, read_tables
from ipmbook.io.padrino.names import Levels, parameter_sets
from ipmbook.model.ipm import IPM
from ipmbook.model.tables import as_list


class PadrinoDatabase(Database[IPM]):
    """The result of `read_padrino`: a mapping from row numbers to IPMs, each built when asked for.

    ``database[row]`` warns of whatever is doubtful in that model, and `map` puts that in its
    ``note``. A model that cannot be built raises an error that says why. Rows keep their numbers
    through `filter`.

    `metadata` has a row for each parameter set of each model. Beside PADRINO's own columns are the
    ``set``, named as Rpadrino names it; any ``published_growth_rate``; whether the model is
    ``undivided``, and so has no life histories; and whether it has a ``random_environment``. A
    growth rate is for the model's own step, its ``periodicity``.

    Examples
    --------
    >>> database = ipm.read_padrino(ipm.datasets.file("padrino", source="synthetic"))
    >>> database.metadata[["ipm_id", "set", "undivided"]]
          ipm_id          set  undivided
    row
    0       herb       lambda      False
    1      shrub  lambda_2001       True
    2      shrub  lambda_2002       True
    3    thistle       lambda      False
    >>> round(ipm.growth_rate(database[0]), 2)
    1.02
    """

    _entries: dict[int, Entry]

    def __init__(self) -> None:
        raise ModelError("Use read_padrino to make a PadrinoDatabase.")

    def kernels(self, row: int) -> pd.DataFrame:
        """The model's kernels as they are written, and whether each is taken to be births.

        Examples
        --------
        >>> database = ipm.read_padrino(ipm.datasets.file("padrino", source="synthetic"))
        >>> database.kernels(0)[["formula", "is_birth"]]
                                                  formula  is_birth
        kernel
        P                              P = s * g * d_size     False
        F       F = establish * seeds * seedling * d_size      True
        """
        entry = self._entry(row)
        table = pd.DataFrame(kernels_in(entry.tables, entry.births), columns=Kernel._fields)
        return table.set_index("kernel").astype({"is_birth": "boolean"})

    def __repr__(self) -> str:
        models = self._metadata["ipm_id"].nunique()
        return f"PadrinoDatabase of {models:,} models, in {len(self):,} parameter sets"


def _sets(tables: Tables) -> list[Levels]:
    try:
        return parameter_sets(tables) or [{}]
    except ModelError:  # It keeps a row, which gives the reason when it is built.
        return [{}]


def _births(given: object, models: Mapping[str, Tables]) -> dict[str, list[str]]:
    if not isinstance(given, Mapping | None):
        raise ModelError("Give births as a dict of kernels by ipm_id: {'aaa339': ['goSB']}.")
    for key in (key for key in given or {} if key not in models):
        raise ModelError(f"births names {key!r}, which is no ipm_id.{suggestion(key, models)}")
    births = {key: as_list(names) for key, names in (given or {}).items()}
    for key, names in births.items():
        known = [row["kernel_id"] for row in models[key]["IpmKernels"]]
        if unknown := [name for name in names if name not in known]:
            raise ModelError(f"{key} has no kernel {listing(unknown)}. It has {listing(known)}.")
    return births


def _typed(column: pd.Series) -> pd.Series:
    given = column.mask(column == "")
    if given.notna().any() and given.dropna().isin(["TRUE", "FALSE"]).all():
        return given.map({"TRUE": True, "FALSE": False}).astype("boolean")
    numbers = pd.to_numeric(given, errors="coerce")
    return numbers if column.name != "ipm_id" and numbers.count() == given.count() else given


def read_padrino(
    folder: str | os.PathLike[str],
    *,
    corrected: bool = True,
    births: Mapping[str, str | Collection[str]] | None = None,
) -> PadrinoDatabase:
    """Read the published IPMs of PADRINO (Levin et al. 2022), or your own in its format.

    Each becomes an ordinary `IPM`, whose rates and parameters have the names in the tables. Its
    limits, bins and rule of eviction are kept, with a warning where they move an answer.

    Parameters
    ----------
    folder : str or Path
        It holds ``Metadata.txt`` and the other tables. ``datasets.file("padrino")`` is where
        `datasets.download` puts them.
    corrected : bool
        Mend four conventions. The width of a bin no longer multiplies a flow into a discrete
        state; ``discrete_extrema`` sends the evicted to the end that they passed; a normal with an
        sd of 0 is a point mass; and in a model marked ``has_dd``, ``sum`` is over the population.
        False gives the kernels that Rpadrino builds, for comparison with it.
    births : dict, optional
        By ``ipm_id``, the kernels that are reproduction; the rest are then survival. Otherwise P is
        survival and F and C are reproduction, and a model with other kernels is undivided.

    Examples
    --------
    .. code-block:: python

        database = ipm.read_padrino("padrino", births={"aaa339": ["goSB"]})
        privet = database.filter(lambda t: t.ipm_id == "aaa339")
        privet.map(ipm.life_history)
    """
    one_of(corrected, [False, True], "corrected")
    models = read_tables(Path(folder).expanduser())
    stated, entries, rows = _births(births, models), [], []
    for key, tables in models.items():
        targets = {row["target_name"]: row["target_value"] for row in tables["TestTargets"]}
        kinds = [kernel.is_birth for kernel in kernels_in(tables, stated.get(key))]
        for levels in _sets(tables):
            name = "_".join(["lambda", *levels.values()])
            entries.append(Entry(tables, levels, stated.get(key), corrected))
            more = {
                "published_growth_rate": targets.get(name, ""),
                "undivided": str(None in kinds).upper(),
                "random_environment": str(bool(tables["EnvironmentalVariables"])).upper(),
            }
            rows.append({"ipm_id": key, "set": name} | tables["Metadata"][0] | more)
    metadata = pd.DataFrame(
        rows, pd.RangeIndex(len(rows), name="row"), None if rows else ["ipm_id"]
    )
    return PadrinoDatabase._of(metadata.apply(_typed), dict(enumerate(entries)))
