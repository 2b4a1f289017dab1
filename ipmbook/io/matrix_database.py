"""Many published matrix models, with a row of metadata for each."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ipmbook.errors import DataError, ModelError
from ipmbook.io.database import Database
from ipmbook.io.published_matrix import FLAGS, PARTS, Entry, mean_of
from ipmbook.model.matrix import MatrixModel
from ipmbook.model.tables import require_column

# What COMPADRE has renamed since version 4. The first pair are not the same numbers: see `flags`.
_RENAMED = {
    "AnnualPeriodicity": "ProjectionInterval",
    "DOI.ISBN": "DOI_ISBN",
    "Observation": "Observations",
}
_STEP_COLUMNS = ("AnnualPeriodicity", "ProjectionInterval")


def _steps(metadata: pd.DataFrame) -> pd.DataFrame:
    """Each matrix's ``step`` as its version gives it, if at all, and whether it is ``seasonal``."""
    known = metadata.reindex(columns=[*_STEP_COLUMNS, "MatrixSeasonal", "MatrixComposite"])
    old, new = (pd.to_numeric(known[name], errors="coerce") for name in _STEP_COLUMNS)
    is_seasonal = known.MatrixSeasonal.isin(["Yes"]) | known.MatrixComposite.isin(["Seasonal"])
    return pd.DataFrame({"step": old.fillna(new), "seasonal": is_seasonal})


class MatrixDatabase(Database[MatrixModel]):
    """The result of `read_compadre`: a mapping from row numbers to matrix models.

    ``database[row]`` has P = matU and F = matF + matC, with a warning if those do not add up to
    matA. Where the parts are absent, have gaps, or differ from matA by over 0.5% in the growth
    rate, it is matA alone, which has no life histories. A missing or negative entry that leaves
    neither raises an error that names it, unless it is within 1e-6 of zero. So does fecundity that
    was not measured. Rows keep their numbers through `filter`. A growth rate is for the matrix's
    own step, which need not be a year.

    Attributes
    ----------
    version : dict
        What the file says of itself.

    Examples
    --------
    >>> plants = ipm.datasets.compadre(source="synthetic")
    >>> plants.version
    {'Version': 'synthetic'}
    >>> plants.metadata.loc[0, "SpeciesAccepted"], type(plants[0]).__name__
    ('Synthetic species 1', 'MatrixModel')
    """

    version: dict[str, Any]
    _entries: dict[int, Entry]

    def __init__(self) -> None:
        raise ModelError("Use read_compadre to make a MatrixDatabase.")

    def whole(self) -> Self:
        """The same rows, each as its matA alone.

        Examples
        --------
        >>> plants = ipm.datasets.compadre(source="synthetic")
        >>> bool((plants.whole()[0].K == plants.matrices(0)["A"]).all())
        True
        """
        entries = {row: entry.whole() for row, entry in self._entries.items()}
        return self._of(self._metadata, entries, version=self.version)

    def matrices(self, row: int) -> dict[str, np.ndarray]:
        """``A``, ``U``, ``F`` and ``C`` as they are in the file, gaps and all.

        Examples
        --------
        >>> plants = ipm.datasets.compadre(source="synthetic")
        >>> parts = plants.matrices(0)
        >>> list(parts), bool((parts["A"] == parts["U"] + parts["F"] + parts["C"]).all())
        (['A', 'U', 'F', 'C'], True)
        """
        return dict(zip(PARTS, self._entries[row].matrices.copy(), strict=True))

    def stages(self, row: int) -> pd.DataFrame:
        """The description of each stage.

        Examples
        --------
        .. code-block:: python

            plants = ipm.datasets.compadre()  # The stand-in does not describe its stages.
            plants.stages(0)["MatrixClassAuthor"]
        """
        return pd.DataFrame(self._entries[row].stages)

    @cached_property
    def _flags(self) -> pd.DataFrame:
        rows = [entry.flags() for entry in self._entries.values()]
        return pd.DataFrame(rows, self._metadata.index, FLAGS).astype("boolean")

    @property
    def flags(self) -> pd.DataFrame:
        """Checks of each model. The last three are unknown where entries are missing.

        ====================  ===================================================================
        ``missing``           matU, matF or matC has a gap, or fecundity was not measured
        ``clonal``            matC has an entry above 0
        ``survival_above_1``  a column of matU sums to more than 1
        ``undivided``         the model is matA alone
        ``inconsistent``      the parts differ from matA by over 0.001 in an entry, or 0.5% in
                              growth rate; or matA has a gap that they do not
        ``reducible``         some stage cannot lead to some other
        ``imprimitive``       it is reducible or cyclic, so no power of it is all positive
        ``non_ergodic``       a population that starts in some stage never reaches the growth rate
        ====================  ===================================================================

        `filter` also has ``annual``, for a step of one year that is not a season. Version 4 gives
        the step as ``AnnualPeriodicity``, mostly in steps for each year, and version 6 as
        ``ProjectionInterval``, in years.
        """
        return self._flags.copy()

    def _kept(self, metadata: pd.DataFrame) -> Self:
        kept = super()._kept(metadata)._set(version=self.version)
        return kept._set(_flags=self._flags.loc[metadata.index]) if "_flags" in vars(self) else kept

    def _judged_by(self, keep: Callable[[pd.DataFrame], Any]) -> Any:
        table, steps = self._metadata.assign(**self._flags), _steps(self._metadata)
        if set(_STEP_COLUMNS) & set(table):
            table["annual"] = (steps.step == 1) & ~steps.seasonal
        try:
            return keep(table)
        except (AttributeError, KeyError) as error:
            for name, own in [*_RENAMED.items(), *(pair[::-1] for pair in _RENAMED.items())]:
                if repr(name) in str(error) and own in table:
                    hint = " For yearly steps in any version, use t.annual." * (
                        own in _STEP_COLUMNS
                    )
                    why = f"This version of the database has {own!r} in place of {name!r}.{hint}"
                    raise DataError(why) from error
            raise

    def map(self, analysis: Callable[[MatrixModel], Any], any_step: bool = False) -> pd.DataFrame:
        """Run an analysis, such as `life_history`, on every model.

        Parameters
        ----------
        analysis : callable
        any_step : bool
            Rates and ages are in each matrix's own steps. So where the steps differ, rows whose
            step is known not to be a year are left empty, unless this is True.

        Returns
        -------
        DataFrame
            Its last column, ``note``, holds each model's warnings, or why its row is empty.

        Examples
        --------
        >>> plants = ipm.datasets.compadre(source="synthetic")
        >>> list(plants.filter(lambda t: t.index < 3).map(ipm.growth_rate).columns)
        ['growth_rate', 'note']
        """
        steps, left_out = _steps(self._metadata), {}
        if not any_step and (steps.step.nunique() > 1 or steps.seasonal.nunique() > 1):
            why = "Its step is not a year. Filter by t.annual, or give any_step=True."
            left_out = dict.fromkeys(steps.index[(steps.step.fillna(1) != 1) | steps.seasonal], why)
        return self._mapped(analysis, left_out)

    def mean(self, by: str | Sequence[str]) -> Self:
        """Element-wise mean matrices, for each group of rows that agree in the columns `by`.

        Matrices with different stages or steps cannot be averaged, so each kind gives its own row.
        Nor can different seasons: their row has no model, and says so. A gap stays a gap, and one
        undivided matrix leaves its mean undivided. Fecundity is averaged where it was measured.

        Metadata are kept where a group agrees, and ``matrices`` is its size.

        Examples
        --------
        >>> plants = ipm.datasets.compadre(source="synthetic")
        >>> plants.mean("SpeciesAccepted")
        MatrixDatabase of 150 models, version synthetic
        """
        table, names = self._metadata, [by] if isinstance(by, str) else list(by)
        for name in names:
            require_column(table, name, "A mean")
        layouts = pd.factorize(pd.Series([entry.names for entry in self._entries.values()]))[0]
        steps = _steps(table)
        groups = table.groupby(
            [*names, layouts, steps.step, steps.seasonal], sort=False, dropna=False
        )
        starts = table.reindex(columns=["MatrixStartMonth", "MatrixStartSeason"])
        number, entries = groups.ngroup(), {}
        for i, rows in number.groupby(number).groups.items():
            mixes_seasons = len(rows) > 1 and steps.seasonal[rows[0]]
            if mixes_seasons:  # unless all are known to start in the same month or season
                own = starts.loc[rows]
                mixes_seasons = own.nunique().max() != 1 or not own.notna().all().any()
            entries[i] = mean_of([self._entries[row] for row in rows], bool(mixes_seasons))
        groups = table.groupby(number.rename("row"))
        metadata = groups.first().where(groups.nunique(dropna=False) == 1)
        return self._of(metadata.assign(matrices=groups.size()), entries, version=self.version)

    def __repr__(self) -> str:
        version = self.version.get("Version", "unknown")
        return f"MatrixDatabase of {len(self):,} models, version {version}"
