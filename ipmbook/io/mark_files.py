"""MARK's .inp files, in which a line has a capture history, some numbers and a semicolon."""

import re
from pathlib import Path

import pandas as pd

from ipmbook.errors import DataError

_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_RECORD = re.compile(r"\s*[\w.]+(?:[ \t]+-?[\d.]+(?:[eE][-+]?\d+)?)+\s*;\s*")


def _without_comments(data: bytes) -> list[str]:
    text = data.decode(errors="ignore")
    return _COMMENT.sub(lambda found: " " + "\n" * found[0].count("\n"), text).split("\n")


def is_mark_file(data: bytes) -> bool:
    first = next(filter(str.strip, _without_comments(data[:100_000])), "")
    return bool(_RECORD.fullmatch(first))


def read_mark_file(data: bytes, path: Path) -> pd.DataFrame:
    """Name the columns ``ch``, then ``freq`` or ``freq_1`` and so on, then ``covariate_1``.

    The file has a frequency for each group and then any covariates, and does not say how many of
    each. Every column before the first with a fraction is named as a frequency.
    """
    rows: list[list[str]] = []
    for number, line in enumerate(_without_comments(data), 1):
        if not line.strip():
            continue
        rows.append(line.replace(";", " ").split())
        if not _RECORD.fullmatch(line) or len(rows[-1]) != len(rows[0]):
            raise DataError(
                f"Line {number} of {path} must have a capture history, {len(rows[0]) - 1} "
                "numbers and a semicolon, as the first does."
            )
    cells = pd.DataFrame(rows)
    numbers = cells.drop(columns=0).apply(pd.to_numeric, errors="coerce")
    groups = int((numbers % 1 == 0).all().cummin().sum())
    names = ["freq"] if groups == 1 else [f"freq_{i + 1}" for i in range(groups)]
    names += [f"covariate_{i + 1}" for i in range(numbers.shape[1] - groups)]
    return pd.concat([cells[0], numbers], axis=1).set_axis(["ch", *names], axis=1)
