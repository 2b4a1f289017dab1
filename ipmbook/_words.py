"""The words in which field records plainly tell of a fate."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

# Each matches a whole phrase, so that "not alive" and "died back" are not misread.
DEAD = re.compile(
    r"((found|standing|newly|new) )?(dead|died|death|deceased|killed|shot|predated|mort[eoa]?|"
    r"muert[oa]|tot)( (standing|down))?|(not|no longer) (alive|living)"
)
LOST = re.compile(
    r"missing|missed|lost|unknown|unk|absent|(tag )?not (found|seen|checked|censused|visited)|"
    r"tag lost|lost tag|\?"
)
LIVING = re.compile(
    r"(still )?(a?live|living|surviv(ed|or|ing)|present|seen|dorman(t|cy)|new( recruit)?|"
    r"(non ?|not )?(veg(etative)?|flower(ed|ing)?|fruit(ed|ing)?|reproductive|breeding)|"
    r"recruit|seedling|sapling|juvenile|(sub)?adult|resprout(ed)?) ?\d?"
)
_ALIVE_NAME = re.compile(r"(is)?(a?live|living|surv|survival|surviv(ed|es|or)|present)")
_DEAD_NAME = re.compile(r"(is|found)?(dead|died|death|mort|mortality|killed|recovered)")
_FATE_NAME = re.compile(r"(plant|tree|df|life)?(status|fate)")


def plain(value: Any) -> str:
    """Lower case, with single spaces for any other breaks."""
    return " ".join(re.split(r"[\s_.-]+", str(value).lower())).strip()


def mentions_death(value: Any) -> bool:
    words = plain(value).split()
    is_plain = (
        any(map(DEAD.fullmatch, words)) and len(words) <= 2 and not {"not", "no"} & set(words)
    )
    return is_plain or bool(DEAD.fullmatch(plain(value)))


def fate_columns(
    table: pd.DataFrame, spared: Collection[Any]
) -> Iterator[tuple[Any, pd.Series, str]]:
    """Each column that tells of deaths, the rows that it calls dead, and how to name it."""
    for name in table.columns[~table.columns.duplicated(keep=False)]:
        values, key = table[name], plain(name).replace(" ", "")
        is_named = [bool(x.fullmatch(key)) for x in (_ALIVE_NAME, _DEAD_NAME, _FATE_NAME)]
        if name in spared or (values.dtype.kind in "biufM" and not any(is_named)):
            continue
        try:
            distinct = values.dropna().unique().tolist()
        except TypeError:
            continue
        words = [x for x in distinct[:200] if isinstance(x, str) and mentions_death(x)]
        letters = {plain(x): x for x in distinct[:20]}
        no = [x for key, x in letters.items() if key in ("0", "0 0", "false", "no", "n")]
        if not words and is_named[2] and ("d" in letters or no):
            words = [letters["d"]] if "d" in letters else no
        if words:
            yield name, values.isin(words), f"dead={{{name!r}: {words[:3]}}}"
        elif is_named[0] and no:
            yield name, values.isin(no), f"alive={name!r}"
        elif is_named[1] and len(distinct) > len(no) and len(distinct) <= 3:
            yield name, values.notna() & ~values.isin(no), f"dead={name!r}"
