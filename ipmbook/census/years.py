"""The census of each record, from a year such as 2021, 98, T3 or 2021/22, or from a date."""

import re

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError
from ipmbook.model.tables import as_floats, unwrapped

_NUMBERED = re.compile(r"([^\W\d]*[ _.']?)(\d{1,4})")
_SEASON = re.compile(r"(\d{4})[-/\u2013](?:\d\d)?(\d\d)")  # as in 2021/22
_ORDERS = ["%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y"]
_DATE_FORMATS = ["%Y %m %d", "%Y%m%d", "%Y %m", *_ORDERS, *(x.replace("Y", "y") for x in _ORDERS)]


def years_in(table: pd.DataFrame, name: str, what: str) -> np.ndarray:
    """NaN where there is none, as for a date."""
    years = as_floats(table, name, what)
    if (
        table[name].dtype.kind in "mM"
        or (years > 9999).all()
        or (years % 1 > 0).sum() > len(years) / 2
    ):
        return np.full(len(table), np.nan)
    if np.isnan(years).all():
        codes, labels = pd.factorize(table[name])
        matches = [_NUMBERED.fullmatch(str(label).strip()) for label in labels]
        seasons = [_SEASON.fullmatch(str(label).strip()) for label in labels]
        if all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in seasons):
            years = np.array([*(float(x[1]) for x in seasons if x), np.nan])[codes]
        elif len({match[1].lower() for match in matches if match}) == 1:
            years = np.array([*(float(x[2]) if x else np.nan for x in matches), np.nan])[codes]
    return unwrapped(years)


def _successive(who: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times of each pair of successive records of one individual."""
    order = np.lexsort([times, who])
    order = order[np.isfinite(times[order]) & (who[order] >= 0)]
    is_pair = np.diff(who[order]) == 0
    return times[order[:-1][is_pair]], times[order[1:][is_pair]]


def _field_seasons(months: np.ndarray, who: np.ndarray) -> np.ndarray:
    """Count years from a month that cuts no census in two, and from January if that will do."""
    earlier, later = _successive(who, months)
    distinct = np.unique(months[np.isfinite(months)])

    def faults(start: int) -> tuple[int, int]:
        apart = (later - start) // 12 - (earlier - start) // 12
        misplaced = int((apart != np.round((later - earlier) / 12)).sum())
        return misplaced, len(np.unique((distinct - start) // 12))

    seasons = (months - min(range(12), key=faults)) // 12
    is_mostly_after_new_year = np.nanmean(months // 12 - seasons) > 0.5
    return np.asarray(seasons + is_mostly_after_new_year)


def years_of_dates(dates: pd.Series, who: np.ndarray) -> np.ndarray:
    """Give a census that spans New Year the year of most of its records. NaN is for no date."""
    if dates.dtype.kind == "f" and dates.between(1000, 9999).any():  # as in 2021.96
        return _field_seasons(np.floor(12 * dates.to_numpy(float, na_value=np.nan)), who)
    codes, distinct = pd.factorize(dates)
    text = pd.Series([str(x) for x in distinct], dtype=object)
    text = text.str.replace(r"[T ]\d+:.*|\.0$", "", regex=True)
    text = text.str.replace(r"[-/., ]+", " ", regex=True).str.strip()
    readings = [pd.to_datetime(text, format=each, errors="coerce") for each in _DATE_FORMATS]
    most = max(reading.count() for reading in readings)
    if not most:
        return np.full(len(dates), np.nan)
    months = [12 * x.dt.year + x.dt.month - 1 for x in readings if x.count() == most]
    first, *others = (_field_seasons(np.append(x, np.nan)[codes], who) for x in months)
    if not all(np.array_equal(first, other, equal_nan=True) for other in others):
        raise DataError(
            f"The dates in {dates.name!r}, such as {listing(distinct, 1)}, fall in other censuses "
            "if the day comes first than if the month does. Convert them with pd.to_datetime, and "
            "its format=."
        )
    return first


def _refuse_other_step(years: np.ndarray, intervals: np.ndarray) -> None:
    lengths, counts = np.unique(intervals if len(intervals) else np.diff(years), return_counts=True)
    is_clear = counts.max(initial=0) >= 5 or 1 not in np.diff(years)
    if len(lengths) and is_clear and (usual := lengths[counts.argmax()]) != 1:
        raise DataError(
            f"The records ({listing(years.astype(int), 6)}) are mostly {usual:g} years apart, and "
            f"only those one year apart would give a fate. Give step={usual:g}, which is then the "
            "model's unit of time; or step=1 to keep to single years."
        )


def long_censuses(who: np.ndarray, year: np.ndarray, step: int | None) -> dict[float, float]:
    """Relabel the years of censuses that took several, so that each has one.

    Two successive years are of one census if they have hardly any individuals in common. Censuses
    whose mean dates are within a fifth of `step` apart, or half a year, are labelled a step apart.
    """
    earlier, later = _successive(who, year)
    years, sizes = np.unique(year, return_counts=True)
    if step is None:
        _refuse_other_step(years, later - earlier)
    if step is None or not ((later - earlier) % step).any():
        return {}
    shared = np.bincount(years.searchsorted(earlier[later - earlier == 1]), minlength=len(years))
    goes_on = (np.diff(years) == 1) & (shared[:-1] <= 0.05 * np.minimum(sizes[:-1], sizes[1:]))
    if not goes_on.any():
        return {}
    census = np.append(0, np.cumsum(~goes_on))
    is_twice = census[years.searchsorted(earlier)] == census[years.searchsorted(later)]
    if is_twice.mean() > 0.05:
        raise DataError(
            f"Individuals are recorded at intervals of {listing(np.unique(later - earlier), 5)} "
            "years, and the calendar does not show where one census ends and the next begins. "
            "Number the censuses in a column, and give that as year=, without step=."
        )
    middles = np.bincount(census, years * sizes) / np.bincount(census, sizes)
    gaps = np.diff(middles)
    gaps = np.where(np.abs(gaps - step) <= max(step / 5, 0.5), step, np.round(gaps))
    labels = np.floor(middles[0]) + np.append(0, np.cumsum(gaps))
    return dict(zip(years, labels[census], strict=True))
