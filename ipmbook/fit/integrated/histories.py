"""Capture histories as MARK and RMark keep them: as text, with frequencies and groups."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook._memory import fits_in_memory
from ipmbook.errors import DataError
from ipmbook.fit.integrated.searches import WHAT
from ipmbook.model.tables import as_list, numbers_in, refuse_rows, refuse_tallies

_MOST_GROUPS = 10  # A column of numbers with more values is taken to be no grouping.


def _codes(table: pd.DataFrame) -> np.ndarray:
    """The column ``ch`` as (histories, occasions) digits, with -1 for a dot."""
    text = table["ch"].astype(str).str.strip()
    width = int(text.str.len().max())
    if table["ch"].dtype.kind in "iu":  # They were read as numbers, and lost their first zeros.
        text = text.str.zfill(width)
    wanted = "text of 0s and 1s. Histories with states are not supported"
    is_text = table["ch"].notna() & (table["ch"].dtype.kind != "f")
    refuse_rows(table, "ch", ~(is_text & text.str.fullmatch(r"[012.]+")), wanted, WHAT)
    refuse_rows(table, "ch", text.str.len() < width, f"{width} long, as others are", WHAT)
    digits = np.frombuffer("".join(text).encode(), np.uint8).reshape(-1, width)
    return np.maximum(digits.astype(int) - ord("0"), -1)


def _is_live_dead(codes: np.ndarray) -> bool:
    """Whether they fit MARK's pairs of digits for a live capture and a death after it (LDLD)."""
    if codes.shape[1] % 2 or codes.max() > 1:
        return False
    live, dead = codes[:, ::2] > 0, codes[:, 1::2] > 0
    is_after_death = dead.cumsum(1) > dead
    is_unmarked = live.cumsum(1) == 0
    return bool(dead.any() and not ((live | dead) & is_after_death | dead & is_unmarked).any())


def from_text(table: pd.DataFrame, times: Any, has_deaths: bool) -> tuple[pd.DataFrame, list[Any]]:
    """Spread ``ch`` over a column for each occasion, and list the times that had a search."""
    codes = _codes(table)
    is_paired = _is_live_dead(codes) and np.size(times) != codes.shape[1]
    if is_paired and not has_deaths and (codes[:, 1:-1:2] > 0).any():
        raise DataError(
            "No animal is marked at an even digit of 'ch', or seen again after a 1 there. So these "
            "seem to be MARK's pairs of digits for the living and the dead (LDLD). If so, give "
            "recovery='recovery', and detection=None if none is caught again alive. If each digit "
            f"is an occasion, give their {codes.shape[1]} years in times=."
        )
    is_paired = is_paired and has_deaths
    live = codes[:, ::2] if is_paired else codes
    times = np.arange(1, live.shape[1] + 1) if times is None else np.ravel(times)
    if (
        times.dtype.kind not in "iuf"
        or len(times) != live.shape[1]
        or not (np.diff(times) > 0).all()
    ):
        raise DataError(
            f"times= must be {live.shape[1]} rising numbers, the year of each occasion. For MARK's "
            "intervals, give the first year and their running sums."
        )
    is_searched = ~(live < 0).all(0)
    wanted = "without dots, unless all have them. For a place with no search, give searched="
    refuse_rows(table, "ch", (live[:, is_searched] < 0).any(1), wanted, WHAT)
    searched, codes = times[is_searched].tolist(), codes.clip(0)
    if is_paired:  # A death is entered under the next occasion, which the last must be given.
        times = np.append(times, times[-1] + 1)
        codes = np.pad(codes[:, ::2], [(0, 0), (0, 1)]) + 2 * np.pad(
            codes[:, 1::2], [(0, 0), (1, 0)]
        )
    occasions = pd.DataFrame(codes, table.index, times.tolist())
    return pd.concat([table.drop(columns="ch"), occasions], axis=1), searched


def _refuse_possible_frequencies(others: pd.DataFrame, seen: np.ndarray) -> None:
    """Animals often share a history. So a table in which no rows do may be one of frequencies."""
    remedy = "If it says how many animals had each history, name it in frequency=."
    refuse_tallies(others.rename(columns={"N": "n"} if "n" not in others else {}), WHAT, remedy)
    numbers = others.drop(columns=["age", "id"], errors="ignore").select_dtypes("number")
    labels = others.select_dtypes(exclude="number")
    has_tags = "id" in others or (labels.nunique() == len(others)).any()
    groups = [x for x in others if x in labels or x == "age" or others[x].nunique() <= _MOST_GROUPS]
    for name, values in numbers.items():
        is_count = not (values % 1).any() and values.abs().max() > 1 and not has_tags
        keys = [pd.factorize(others[x])[0] for x in groups if x != name]
        are_distinct = (
            is_count and not pd.DataFrame(np.column_stack([seen, *keys])).duplicated().any()
        )
        if re.fullmatch(r"freq_\d+", str(name)) or are_distinct:
            raise DataError(
                f"Each row would be taken as one animal, whatever {name!r} is. {remedy} A list of "
                "columns there has one for each group, and [] says that each row is one animal."
            )


def one_for_each_animal(
    table: pd.DataFrame, seen: np.ndarray, frequency: Any
) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """Give each animal's row of `seen`, whether it was lost on capture, and its variables."""
    if frequency is None and "freq" not in table:
        _refuse_possible_frequencies(table, seen)
    names = as_list(frequency) if frequency is not None else [x for x in ["freq"] if x in table]
    if not names:
        return np.arange(len(table)), np.zeros(len(table), bool), table
    counts = np.column_stack([numbers_in(table, name, WHAT) for name in names])
    for name, own in zip(names, counts.T, strict=True):
        refuse_rows(table, name, np.isinf(own) | (own > np.floor(own)), "a whole number", WHAT)
    total = np.abs(counts).sum()
    fits_in_memory(
        total * (table.shape[1] + seen.shape[1]),
        f"{total:,.0f} animals",
        f"Check {listing(names)}.",
    )
    cell = np.arange(counts.size).repeat(np.abs(counts).astype(int).ravel())
    animals = table.drop(columns=names).iloc[cell // len(names)]
    if len(names) > 1:
        if "group" in animals:
            raise DataError("Each column in frequency= is a 'group', so rename the table's own.")
        animals = animals.assign(group=np.array(names, object)[cell % len(names)])
    return cell // len(names), counts.ravel()[cell] < 0, animals
