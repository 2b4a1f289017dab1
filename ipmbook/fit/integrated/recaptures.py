"""Marked animals that are not always found again, as a user describes them."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from ipmbook._checks import finite, listing, named
from ipmbook._frozen import Frozen
from ipmbook._tags import refuse_unsafe_ids
from ipmbook.errors import DataError, ModelError
from ipmbook.fit.integrated.capture_tables import (
    DATING,
    as_times,
    changing,
    dead_columns,
    refuse_dates,
    refuse_deaths,
    refuse_misses,
    with_skipped_years,
    without_deaths,
    year_columns,
)
from ipmbook.fit.integrated.histories import from_text, one_for_each_animal
from ipmbook.fit.integrated.releases import Marked
from ipmbook.fit.integrated.searches import (
    WHAT,
    of_captures,
    of_m_array,
    of_recoveries,
    searches_given,
)
from ipmbook.model.tables import (
    Table,
    as_floats,
    as_list,
    as_table,
    column,
    identities,
    numbers_in,
    refuse_rows,
    require_column,
    whole_numbers_in,
    years_in_full,
)


def _roles(survival: str, **others: str | None) -> dict[str, str]:
    given = {"survival": survival} | {k: x for k, x in others.items() if x is not None}
    if not {"detection", "recovery"} & set(given):
        raise ModelError("With detection=None there are no live recaptures, so give recovery=.")
    if "fidelity" in given and len(given) < 4:
        raise ModelError(
            "Only live recaptures and dead recoveries together can tell fidelity from survival. "
            "Give both, or leave fidelity= out."
        )
    if len({named(name, "A rate") for name in given.values()}) < len(given):
        raise ModelError(f"{listing(given)} each need a rate of their own.")
    return given


class Recaptures(Frozen):
    """Marked animals for `fit_joint`: live recaptures, dead recoveries, or both.

    Make them with `from_histories`, `from_captures` or `from_m_array`. Each takes the names of
    Bernoulli rates, whose formulas have no response:

    =============  ==============================================================================
    `survival`     From one year's census to the next.
    `detection`    That a living animal is caught. Give None if there are only dead recoveries.
    `recovery`     That a dead one is found and reported (Seber's r). Name it to use recoveries.
    `fidelity`     That a survivor does not leave for good. It needs both kinds of data.
    =============  ==============================================================================

    Live recaptures alone give apparent survival, in which leaving counts as dying. The dead are
    found anywhere, so recoveries give true survival. With both and no `fidelity`, nobody leaves.

    **A death is entered under the first year whose census the animal did not reach.** A chick that
    was ringed in 2001 and found dead that winter is dead in 2002. One that is written as a live
    capture cannot be told from one, and makes survival too high.

    Each also takes `searched`: the years with a search, or a table of ``year`` and the columns
    that name places. Nobody can be caught in any other. By default a year, or a place's year, in
    which nothing was caught is taken as having had no search, with a warning. The dead can be
    found in any year, unless they are all that there is and `searched` says otherwise.

    Formulas may use the table's other columns and the fit's environment. Detection sees the year
    of the search, and the other rates the year that their interval starts in. A column ``age`` goes
    up by one each year. Any other that changes between captures needs `keep_last`.

    Occasions may be at uneven times, such as 2001, 2001.5 and 2003. Survival and fidelity are
    yearly rates all the same, and ``year`` in a formula is the whole year.

    Examples
    --------
    >>> birds = {2001: [1, 1, 0], 2002: [0, 1, 1], 2003: [1, 2, 0], "age": [0, 1, 0]}
    >>> ipm.Recaptures.from_histories(birds, recovery="recovery").m_array()
          2002  2003  dead 2002  dead 2003  never
    year
    2001     1     1          0          0      0
    2002     0     0          0          1      1
    """

    _marked: Marked

    def __init__(self) -> None:
        raise ModelError("Use Recaptures.from_histories, from_captures or from_m_array.")

    @classmethod
    def _of(cls, marked: Marked) -> Self:
        return object.__new__(cls)._set(_marked=marked.checked())

    @classmethod
    def _of_encounters(
        cls,
        rows: pd.DataFrame,
        animal: np.ndarray,
        is_dead: np.ndarray,
        occasions: np.ndarray,
        rates: dict[str, str],
        searched: Any,
        id: list[Any],
        last_search: float | None = None,
        is_removed: Any = False,
        keep_last: Any = (),
    ) -> Self:
        """From rows in order of animal and year. `is_removed` marks losses on capture."""
        years = with_skipped_years(occasions, len(rows))
        if "recovery" in rates and len(years) > len(occasions):
            raise DataError(
                f"With recovery=, the recaptures need a column for every year{DATING}. If some "
                "years had no search, list the others in searched=."
            )
        is_again = np.append(animal[1:] == animal[:-1], False)
        is_first, is_alive, steps = ~np.roll(is_again, 1), ~is_dead, len(years) - 1
        wanted = "after the animal was marked, if it was then found dead"
        refuse_rows(rows, "year", is_dead & is_first, wanted, WHAT)
        wanted = "the animal's last year, since it was then found dead"
        refuse_rows(rows, "year", is_dead & is_again, wanted, WHAT)
        if "detection" in rates:
            searches = of_captures(
                rows[is_alive], animal[is_alive], occasions, searched, id, last_search
            )
        else:
            wanted = "marked as a death, since detection=None rules out a live recapture"
            refuse_rows(rows, "year", is_alive & ~is_first, wanted, WHAT)
            deaths = rows.iloc[np.flatnonzero(is_dead) - 1].assign(year=rows.year.array[is_dead])
            searches = of_recoveries(deaths, years, searched)
        kinds = len({"detection", "recovery"} & set(rates))
        place = years.searchsorted(rows.year) - 1 + is_dead * (kinds - 1) * steps
        found = np.zeros((len(rows), kinds * steps + 1))
        found[np.arange(len(found)), np.where(is_again, np.roll(place, -1), -1)] = is_alive
        found[:, -1] *= ~np.asarray(is_removed)
        unknown = frozenset(changing(rows[is_alive], animal[is_alive]) - set(as_list(keep_last)))
        return cls._of(Marked(rows, found, years, searches, rates, unknown))

    @classmethod
    def from_histories(
        cls,
        table: Table,
        survival: str = "survival",
        detection: str | None = "recapture",
        *,
        searched: Any = None,
        recovery: str | None = None,
        fidelity: str | None = None,
        frequency: str | Sequence[str] | None = None,
        times: Sequence[float] | None = None,
    ) -> Self:
        """A row for each capture history, with a column for each year or with text in ``ch``.

        A 1 is a live capture, a 2 a dead recovery, and a 0 neither. ``age`` is the age at marking.
        With ``detection=None`` a second 1 is a recovery too. With `recovery`, ``ch`` may have
        MARK's pairs of digits for the living and the dead (LDLD).

        Parameters
        ----------
        table : DataFrame
            `read_census` makes one from MARK's .inp file.
        survival, detection, searched, recovery, fidelity
            See `Recaptures`.
        frequency : str or list, optional
            The column that says how many animals had each history, by default ``freq``. A negative
            number is of animals that were not released at their last capture. Several columns are
            groups, whose names make the variable ``group``. With ``[]`` each row is one animal.
        times : list, optional
            The year of each occasion in ``ch``, by default 1, 2 and so on.

        Examples
        --------
        >>> birds = {2001: [1, 1, 0], 2002: [1, 0, 1], 2003: [0, 1, 0], "age": [0, 1, 0]}
        >>> ipm.Recaptures.from_histories(birds)
        Recaptures: 2 from 4 releases, 2001 to 2003
        >>> birds = {"ch": ["110", "101", "010"], "freq": [20, 5, 30]}
        >>> ipm.Recaptures.from_histories(birds, times=[2001, 2001.5, 2002])
        Recaptures: 25 from 75 releases, 2001 to 2002
        """
        rates = _roles(survival, detection=detection, recovery=recovery, fidelity=fidelity)
        table = as_table(table)
        if "ch" in table and len(table):
            table, made = from_text(table, times, bool(recovery))
            searched = made if searched is None and detection else searched
        elif times is not None:
            raise DataError(
                "times= is for histories in a column 'ch'. Name columns by their years."
            )
        table, seen, years = year_columns(table, searched, 2)
        if detection is None:
            seen[(seen == 1) & (seen.cumsum(1) > 1)] = 2
        wanted = "0, 1 or 2" if recovery else "0 or 1. A dead recovery is a 2, and needs recovery="
        for year, codes in zip(years.tolist(), seen.T.astype(int), strict=True):
            own = pd.DataFrame({year: codes}, table.index)
            refuse_rows(own, year, codes > 1 + bool(recovery), wanted, WHAT)
        history, is_removed, table = one_for_each_animal(table, seen, frequency)
        seen = seen[history]
        if (is_empty := ~seen.any(1)).any():
            raise DataError(
                f"The capture history in row {listing(table.index[is_empty], 3)} has no capture. "
                "An animal enters the data when it is marked: correct the row, or drop it."
            )
        if recovery and seen.max(initial=0) < 2:
            raise DataError("No history has a 2, which marks a dead recovery. Leave recovery= out.")
        animal, occasion = np.nonzero(seen)
        rows = table.iloc[animal].assign(year=years[occasion])
        if "age" in table:
            born = years[(seen > 0).argmax(1)] - whole_numbers_in(table, "age", WHAT, missing=True)
            rows["age"] = years[occasion] - born[animal]
        encounters = rows, animal, seen[animal, occasion] == 2
        return cls._of_encounters(
            *encounters, years, rates, searched, ["id"], is_removed=is_removed[animal]
        )

    @classmethod
    def from_captures(
        cls,
        table: Table,
        last_year: float | None = None,
        survival: str = "survival",
        detection: str | None = "recapture",
        *,
        id: str | Sequence[str] = "id",
        searched: Any = None,
        recovery: str | None = None,
        fidelity: str | None = None,
        keep_last: str | Sequence[str] = (),
    ) -> Self:
        """A row for each capture, with ``id``, ``year`` and whatever was measured then.

        `last_year` is that of the last search, by default that of the last row. `id` names the
        column of marks, or several that make one together. With `recovery`, a column ``dead`` is 1
        or True in the rows that are dead recoveries.

        A trait or state that changes is unknown while an animal is missed, so a formula cannot use
        it. `keep_last` names those that are to keep their value from the last capture. That biases
        the rates, the more so the more often animals are missed.

        Examples
        --------
        >>> birds = {"id": ["a", "a", "b", "b", "c"], "year": [2001, 2002, 2001, 2003, 2002]}
        >>> ipm.Recaptures.from_captures(birds)
        Recaptures: 2 from 4 releases, 2001 to 2003
        """
        rates = _roles(survival, detection=detection, recovery=recovery, fidelity=fidelity)
        table, is_dead = without_deaths(as_table(table), bool(recovery))
        animal = identities(table, id, WHAT)
        for name in as_list(id):
            refuse_rows(table, name, table[name].isna(), "given", WHAT)
        for name in as_list(keep_last):
            require_column(table, name, "keep_last=")
        year = as_floats(table, "year", WHAT)
        is_dated = np.isnan(year) | (table.year.dtype.kind == "M")
        wanted = "a number. In place of dates, give all captures of one occasion the same year"
        refuse_rows(table, "year", is_dated, wanted, WHAT)
        is_whole = not (np.isfinite(year).all() and (year % 1).any())
        table = table.assign(year=years_in_full(table, WHAT) if is_whole else year)
        refuse_unsafe_ids(table, id, animal, table.year)
        is_repeat, wanted = table.duplicated([*as_list(id), "year"]), "there once for an animal"
        refuse_rows(table, "year", is_repeat, wanted + DATING * bool(recovery), WHAT)
        if table.empty:
            raise DataError("The recaptures have no rows.")
        last = table.year.max() if last_year is None else finite(last_year, "last_year")
        stated = [] if searched is None else searches_given(searched).year.tolist()
        last = max([last, *stated]) if last_year is None else last
        refuse_rows(table, "year", table.year > last, f"{last:g} or earlier", WHAT)
        occasions = np.union1d(table.year, [*stated, last])
        occasions = as_times(occasions[(occasions >= table.year.min()) & (occasions <= last)])
        if occasions.dtype.kind == "i":
            occasions = with_skipped_years(occasions, len(table))
        order = np.lexsort([table.year, animal])
        table, animal, is_dead = table.iloc[order], animal[order], is_dead[order]
        if not is_whole and searched is None:
            refuse_dates(table.year.to_numpy(), animal)
        refuse_misses(table, animal)
        refuse_deaths(table[~is_dead], animal[~is_dead], as_list(id))
        options = searched, as_list(id), last_year
        return cls._of_encounters(
            table, animal, is_dead, occasions, rates, *options, keep_last=keep_last
        )

    @classmethod
    def from_m_array(
        cls,
        table: Table,
        survival: str = "survival",
        detection: str | None = "recapture",
        *,
        searched: Any = None,
        recovery: str | None = None,
        fidelity: str | None = None,
    ) -> Self:
        """A row for each ``year`` of release and kind of animal, as `m_array` gives it.

        Columns named by year hold the numbers next caught then, columns such as ``"dead 2002"``
        those found dead, and ``never`` the rest. If there are only recoveries, their columns are
        named by year alone.

        Examples
        --------
        >>> releases = {"year": [2001, 2002], 2002: [12, 0], 2003: [3, 15], "never": [35, 45]}
        >>> ipm.Recaptures.from_m_array(releases)
        Recaptures: 30 from 110 releases, 2001 to 2003
        """
        rates = _roles(survival, detection=detection, recovery=recovery, fidelity=fidelity)
        table = as_table(table)
        table = table.reset_index() if "year" in table.index.names else table
        dead = dead_columns(table, bool(recovery and detection))
        rest, caught, later = year_columns(table.drop(columns=list(dead.values())), searched, 1)
        if dead and sorted(dead) != later.tolist():
            raise DataError(
                f"The m-array needs a column such as 'dead {later[0]}' for each year from "
                f"{later[0]} to {later[-1]}, and for no other{DATING}."
            )
        others = [*(dead[x] for x in sorted(dead)), "never"]
        found = np.column_stack([caught, *(whole_numbers_in(table, x, WHAT) for x in others)])
        year = as_times(numbers_in(rest, "year", WHAT))
        first = year.min() if later.dtype.kind == "f" or year.dtype.kind == "f" else later[0] - 1
        years = np.append(first, later)
        if len(with_skipped_years(years, len(year))) > len(years):
            raise DataError(
                f"The m-array needs a column for every year; it has {listing(later, 30)}. If some "
                "years had no search, list the others in searched=."
            )
        refuse_rows(rest, "year", ~np.isin(year, years), f"from {years[0]} to {years[-1]}", WHAT)
        is_early = (found[:, :-1] * (np.resize(later, found.shape[1] - 1) <= year[:, None])).any(1)
        wanted = "before the years of that row's recaptures" + DATING * bool(recovery)
        refuse_rows(rest, "year", is_early, wanted, WHAT)
        releases = rest.drop(columns="never").assign(year=year)
        searches = of_m_array(releases, found, years, searched, bool(detection))
        return cls._of(Marked(releases, found, years, searches, rates))

    def m_array(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """The numbers released each year by what was next heard of them, and when.

        Examples
        --------
        >>> birds = {2001: [1, 1, 0], 2002: [1, 0, 1], 2003: [0, 1, 0], "sex": ["f", "m", "f"]}
        >>> ipm.Recaptures.from_histories(birds).m_array(by="sex")
                  2002  2003  never
        sex year
        f   2001     1     0      0
            2002     0     0      2
        m   2001     0     1      0
        """
        releases, found, years, *_ = self._marked
        names = [*([by] if isinstance(by, str) else by), "year"]
        keys = [pd.Index(column(releases, name, "The m-array"), name=name) for name in names]
        labels = [*years[1:].tolist(), *(f"dead {x}" for x in years[1:])][: found.shape[1] - 1]
        table = pd.DataFrame(found.astype(int), columns=[*labels, "never"])
        return table.groupby(keys, dropna=False).sum()

    def __repr__(self) -> str:
        _, found, years, _, rates, _ = self._marked
        dead = f" ({found[:, -len(years) : -1].sum():.0f} dead)" * ("recovery" in rates)
        return (
            f"Recaptures: {found[:, :-1].sum():.0f}{dead} from {found.sum():.0f} releases, "
            f"{years[0]:g} to {years[-1]:g}"
        )
