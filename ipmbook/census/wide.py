"""Records with a row for each individual, and columns for each census."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.census.long import from_long
from ipmbook.census.marks import WHAT, Mark, Marks
from ipmbook.errors import DataError
from ipmbook.model.tables import Table, as_list, as_table, require_column, unwrapped

_LONG = re.compile(r"(?P<stem>.*?)[ _.]?(?P<year>[12]\d{3})")
_LEADING = re.compile(r"X?(?P<year>[12]\d{3})[ _.]?(?P<stem>[^\W\d].*)")
_SHORT = re.compile(r"(?P<stem>(?:.*?[^\W\d].*?)??)[ _.']?(?<!\d)(?P<year>\d{1,2})")
_CLOCK = re.compile(r"(?:[ _.](?:t|y|yr|year|census)|(?<=[a-z])(?-i:T|Y))$", re.IGNORECASE)
_NO_STEM = ("", "t", "x", "y", "yr", "year", "time", "census")


def _yearly(names: list[Any], traits: list[Any], named: list[Any]) -> dict[Any, tuple[str, int]]:
    """The stem and year of each column that has them."""
    long, short = {}, {}
    for name in names:
        if match := _LONG.fullmatch(str(name)) or _LEADING.fullmatch(str(name)):
            long[name] = match["stem"] or traits[0], int(match["year"])
        elif match := _SHORT.fullmatch(str(name)):
            stem = match["stem"]
            short[name] = stem if stem in named else _CLOCK.sub("", stem), int(match["year"])
    exact = {stem for stem, _ in [*long.values(), *short.values()]}
    spelt = {str(name).lower(): name for name in named}
    for found in (long, short):
        for name, (stem, year) in found.items():
            own = stem if stem in named else spelt.get(stem.lower(), stem)
            if own not in exact or (own, year) not in found.values():
                found[name] = own, year
    if traits[0] not in {stem for stem, _ in [*long.values(), *short.values()]}:
        for found in (long, short):
            nameless = {k: x for k, (stem, x) in found.items() if stem.lower() in _NO_STEM}
            found |= {name: (traits[0], year) for name, year in nameless.items()}
    # A short number is a year only beside others, since plot2 may be just a name.
    counts = Counter(stem for stem, _ in [*long.values(), *short.values()])
    short = {k: x for k, x in short.items() if x[0] in named or (x[0] and counts[x[0]] > 1)}
    in_full = {year % 100: year for _, year in long.values()}
    numbers = sorted({number for stem, number in short.values() if stem in named})
    if in_full and (not numbers or set(numbers) & set(in_full) or traits[0] in dict(long.values())):
        known = next(iter(in_full.values()))
        years = {x: known + (x - known + 50) % 100 - 50 for x in numbers} | in_full
        is_padded = {k: re.search(r"\d\d$", str(k)) for k in short}
        short = {k: x for k, x in short.items() if is_padded[k]}
    else:
        years = dict(zip(numbers, unwrapped(np.array(numbers, int)).tolist(), strict=True))
        long = {}
    found = long | {k: (stem, years[x]) for k, (stem, x) in short.items() if x in years}
    return {name: found[name] for name in names if name in found}


def from_wide(
    records: Table,
    traits: str | Sequence[str],
    *,
    id: str | Sequence[str] | None = "id",
    alive: Mark = None,
    absent: str | None = None,
    dead: Mark = None,
    dormant: Mark = None,
    lost: Mark = None,
    unmeasured: str | None = None,
    missed: str | None = None,
    step: int | None = None,
    site: str | Sequence[str] | None = None,
    censuses: Any = None,
    resurrected: str | None = None,
    covariates: str | Sequence[str] = (),
) -> pd.DataFrame:
    """`from_long` for one row for each individual, with columns such as ``size_2021``.

    Name such columns by their stem, ``"size"``. They may be spelt ``Size21``, ``size.1``,
    ``size_t1`` or ``2021_size``, and one named by its census alone (``2021``, ``T1``) is the one
    trait. A year in which an individual has no value counts as no record of it. With ``id=None``
    the rows are numbered.

    Examples
    --------
    >>> records = {"id": [1, 2], "z_2020": [3.0, 2.0], "z_2021": [4.5, None]}
    >>> ipm.census.from_wide(records, "z").survived.tolist()
    [1.0, nan, 0.0]
    """
    table, traits, marks = as_table(records), as_list(traits), Marks(alive, dead, dormant, lost)
    if not traits:
        raise DataError("Name at least one trait, by the stem of its columns.")
    if id is None:
        if "id" in table:
            raise DataError("The records have a column 'id', so leave out id=None.")
        table, id = table.assign(id=np.arange(len(table))), "id"
    own = [*as_list(id), *as_list([] if site is None else site)]
    for name in own:
        require_column(table, name, WHAT)
    columns = _yearly([x for x in table if x not in own], traits, [*traits, *marks.columns])
    for (stem, year), count in Counter(columns.values()).items():
        if count > 1:
            raise DataError(f"There are two columns for {stem!r} in {year}. Rename one.")
    stems = list(dict.fromkeys(stem for stem, _ in columns.values()))
    fixed = [name for name in table if name not in columns]
    absentees = [name for name in [*traits, *marks.columns] if name not in stems]
    if absentees or set(fixed) & {"year", *stems}:
        raise DataError(
            f"Wide records need columns like '{(absentees or traits)[0]}_2021', and none named "
            f"'year' or by a stem alone. These have {listing(table.columns, 20)}."
        )
    pattern = re.compile(
        rf"{re.escape(str(traits[0]))}\W?_?\d|\d\W?_?{re.escape(str(traits[0]))}", re.I
    )
    if odd := [name for name in fixed if pattern.search(str(name)) and name not in own]:
        example = next(x for x in columns if columns[x][0] == traits[0])
        raise DataError(
            f"{listing(odd)} would not be taken as a census of {traits[0]!r}. If it is one, name "
            f"it like {example!r}; if not, rename it."
        )
    pieces = []
    for year in sorted({year for _, year in columns.values()}):
        names = {name: stem for name, (stem, when) in columns.items() if when == year}
        pieces.append(table[[*fixed, *names]].rename(columns=names).assign(year=year))
    order = np.argsort(np.tile(np.arange(len(table)), len(pieces)), kind="stable")
    long = pd.concat(pieces).iloc[order][[*fixed, "year", *stems]]
    is_written = long[stems].notna().any(axis=1).to_numpy()
    options: dict[str, Any] = {"absent": absent, "unmeasured": unmeasured, "missed": missed}
    options |= {"step": step, "site": site, "censuses": censuses}
    options |= {"resurrected": resurrected, "covariates": covariates}
    result = from_long(long[is_written], traits, id=id, **marks._asdict(), **options)
    return result.reset_index(drop=True)
