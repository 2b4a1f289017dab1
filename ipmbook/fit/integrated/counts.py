"""Yearly counts of a population, as a user describes them."""

import itertools
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import finite, listing, one_of
from ipmbook._memory import fits_in_memory
from ipmbook._tags import refuse_spellings
from ipmbook.errors import DataError, ModelError
from ipmbook.fit.integrated.counting import ERRORS
from ipmbook.formula.groupings import levels_in, positions
from ipmbook.model.tables import (
    as_table,
    column,
    numbers_in,
    refuse_rows,
    with_index_as_column,
    years_in_full,
)

WHAT = "the table of counts"
_WIDEST = 3.0  # of a log-normal error: a twentyfold mistake is then typical
_LONGEST_GAP = 1000  # years between two counts


@dataclass(frozen=True, eq=False)
class Counts:
    """Yearly counts, which turn `fit_joint` into an integrated model.

    Parameters
    ----------
    table : DataFrame
        Its columns say what was recorded:

        =========================================  ============================================
        ``year``, ``count``                        totals
        ``year``, ``lower``, ``upper``, ``count``  numbers in classes that cover the trait
        ``year`` and the trait                     one row for each individual, or with ``count``
        =========================================  ============================================

        A column ``stage`` counts stages apart. A year that is absent, or whose count is missing,
        was not surveyed. An individual with a missing trait adds to the total alone.
    stages, ages : list, optional
        Which individuals a count includes. By default, all.
    by : str, optional
        A column that names separate populations, such as sites. They share the model, and each
        starts at its own first count.
    detection : float or distribution
        The fraction that is counted. Give a NumPyro prior to estimate it as ``counts.detection``.
    error : {"poisson", "negative_binomial", "normal", "lognormal"}
        How a count scatters about the number that is there to count. The second adds
        ``(counts.cv * mean) ** 2`` to the variance. In the last, the log of a count is normal about
        the log of that number. The last two also take estimates that are not whole numbers.
    sd : float, str or distribution, optional
        Of a normal error, or of the log of a log-normal one: a number, or the name of a column,
        such as each survey's standard error. Without one, or with a NumPyro prior, it is estimated
        as ``counts.sd``.
    traits : {"multinomial", "overlap"}
        How classes or measurements are scored, given their total. The overlap of the observed and
        predicted distributions is that of Plard et al. (2019). It is not a likelihood, and takes no
        account of how many were measured.
    initial : array, Series or DataFrame, optional
        The structure in the first year: shares by state, or a table of individuals, which is
        smoothed to a normal curve in each stage. Only the total ``initial.N`` is then estimated.
        By default each stage has an estimated number and normal curve, and ages are equally common.
    demographic : bool
        Include demographic stochasticity, as `simulate` has it. A filter integrates out the true
        number in each stage and age, and the mean and variance of their trait. It is rough below
        about ten animals, since it does not know that extinction is final. With False the
        population keeps to its expected path, and a `FitWarning` says if that matters: if chance
        would add over half the variance of counting, and year effects do not swamp it.

    Notes
    -----
    Initial numbers have log-normal priors with sd 1 around the first count. ``counts.cv`` and
    ``counts.sd`` have half-normal ones with scale 0.5, times the mean count for a normal error. An
    initial mean is normal around the middle of the mesh, with an sd of a quarter of its range, and
    an initial sd is log-normal around an eighth of that range.

    Examples
    --------
    >>> ipm.Counts({"year": [2001, 2002, 2004], "count": [52, 61, 48]}, stages="adult")
    Counts: 3 rows, from 2001 to 2004
    """

    table: Any
    _: KW_ONLY
    stages: str | Sequence[str] | None = None
    ages: Sequence[int] | None = None
    by: str | None = None
    detection: Any = 1.0
    error: str = "poisson"
    traits: str = "multinomial"
    initial: Any = None
    demographic: bool = True
    sd: Any = None

    def __post_init__(self) -> None:
        one_of(self.error, ERRORS, "error")
        if self.sd is not None and not self._has_sd:
            raise ModelError(f"sd= is for error='normal' or 'lognormal', and not {self.error!r}.")
        one_of(self.traits, ["multinomial", "overlap"], "traits")
        if isinstance(self.detection, numbers.Real) and not 0 < float(self.detection) <= 1:
            raise ModelError(f"detection must be above 0 and at most 1, not {self.detection}.")
        self.__dict__["table"] = with_index_as_column(as_table(self.table)).copy()
        if len(self._years) < 2:
            raise DataError("Counts are needed from two years or more.")
        keys = [name for name in ["year", "stage", self.by] if name in self._rows]
        if "count" not in self.table and not self._rows.duplicated(keys).any():
            others = [name for name in self.table if name not in keys]
            raise DataError(
                "The counts need a column 'count'. Without one, each row is an individual, and "
                f"this table has one in each year. Its other columns are {listing(others)}."
            )
        self._sds  # noqa: B018 (checks them)

    @property
    def _has_sd(self) -> bool:
        return ERRORS[self.error] == "counts.sd"

    @cached_property
    def _sds(self) -> np.ndarray | None:
        """For each of `_rows`, if they are known."""
        if isinstance(self.sd, str):
            sds = numbers_in(self._rows, self.sd, WHAT)
            refuse_rows(self._rows, self.sd, (sds <= 0) | np.isinf(sds), "above 0", WHAT)
        elif self.sd is None or hasattr(self.sd, "log_prob"):
            return None
        elif np.ndim(self.sd) or not finite(self.sd, "sd") > 0:
            raise ModelError("sd must be one number above 0, the name of a column, or a prior.")
        else:
            sds = np.full(len(self._rows), float(self.sd))
        if self.error == "lognormal" and sds.max() > _WIDEST:
            raise ModelError(
                f"A log-normal sd is that of the log of a count, so {sds.max():g} is far too wide. "
                "If it is a standard error, divide it by the count, or use error='normal'."
            )
        return sds

    @cached_property
    def _rows(self) -> pd.DataFrame:
        """The rows that were surveyed, with whole years and a count in each."""
        table = self.table
        year = years_in_full(table, WHAT)
        count = numbers_in(table, "count", WHAT, True) if "count" in table else np.ones(len(table))
        wanted = "a number from 0" if self._has_sd else "a whole number from 0"
        refuse_rows(table, "count", np.isinf(count) | (count < 0), wanted, WHAT)
        wanted = "a whole number. For estimates, give error='normal' or 'lognormal'"
        refuse_rows(table, "count", (count % 1 > 0) & (not self._has_sd), wanted, WHAT)
        for name in filter(None, ["stage" * ("stage" in table), self.by]):
            refuse_rows(table, name, pd.isna(column(table, name, WHAT)), "given", WHAT)
            refuse_spellings(table[name], "Their counts would be kept apart.")
        return table.assign(year=year, count=count).dropna(subset="count")

    @cached_property
    def _years(self) -> np.ndarray:
        if self._rows.empty:
            return np.zeros(0, int)
        counted = np.unique(self._rows.year)
        for before, after in itertools.pairwise(counted):
            if after - before > _LONGEST_GAP:
                raise DataError(
                    f"The counts skip from the year {before} to {after}. Correct whichever is "
                    "mistyped, or number the time steps 1, 2, 3 and so on."
                )
        first, last = counted[0], counted[-1]
        fits_in_memory(1e4 * (last - first), f"Counts from {first} to {last}", "Check the years.")
        return np.arange(first, last + 1)

    def _up_to(self, year: int, room: int) -> "Counts":
        """Those known in `year`, with blank years up to `room` that are not projected."""
        known = replace(self, table=self._rows[self._rows.year <= year])
        vars(known)["_years"] = np.arange(known._years[0], room + 1)
        return known

    @cached_property
    def _populations(self) -> tuple[Any, ...]:
        return levels_in(column(self._rows, self.by, WHAT)) if self.by else (None,)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each row stands among the years, and among the populations."""
        time = self._rows.year.to_numpy() - self._years[0]
        if self.by is None:
            return time, 0 * time
        return time, positions(column(self._rows, self.by, WHAT), self._populations, self.by)

    @cached_property
    def _starts(self) -> np.ndarray:
        time, population = self._places
        return np.array([time[population == i].min() for i in range(len(self._populations))])

    @cached_property
    def _steps(self) -> pd.DataFrame:
        """A row for each step and population, labelled by the first count that depends on it.

        Before its start, a population repeats its first step, which is then not used.
        """
        time, population = self._places
        last, size = len(self._years) - 2, len(self._populations)
        steps = np.clip(np.arange(last + 1)[:, None], self._starts, last)
        needing = np.empty(steps.shape, int)
        for i in range(size):
            own = np.flatnonzero(population == i)
            own = own[np.argsort(time[own], kind="stable")]
            needing[:, i] = own[time[own].searchsorted(steps[:, i], "right").clip(0, len(own) - 1)]
        table = pd.DataFrame(
            {"year": self._years[steps.ravel()]}, self._rows.index[needing.ravel()]
        )
        return table.assign(**{self.by: self._populations * (last + 1)}) if self.by else table

    def __repr__(self) -> str:
        return f"Counts: {len(self._rows)} rows, from {self._years[0]} to {self._years[-1]}"
