"""Holds a page's sentences to its run.

A page's numbers and findings are written in its Markdown. The file of the same name in `checks/`
quotes each one to `says`, with what bears it out. That file runs in the page's kernel, after the
last cell, and is no part of any page or notebook. This module runs there too.
"""

import contextlib
import io
import re
import traceback
from pathlib import Path
from typing import Any

import numpy as np

NUMBER = r"(?<![\d.,])([-+\u2212]?\d+(?:,\d{3})*(?:\.\d+)?)"
# Of a unit in the last digit. The extra tenth is for a value that another processor rounds the
# other way.
SLACK = 0.6


def checks_of(page: Path) -> Path:
    return page.parent / "checks" / f"{page.stem}.py"


def fault(text: str, words: str, *found: Any) -> str:
    """What is wrong with a quotation of `text`, if anything.

    Each ``{}`` in `words` stands for a number there, which must be the next of `found`, rounded.
    Whatever else is in `found` must be true.
    """
    pieces = " ".join(words.split()).split("{}")
    matches = list(re.finditer(NUMBER.join(map(re.escape, pieces)), " ".join(text.split())))
    numbers, conditions = found[: len(pieces) - 1], found[len(pieces) - 1 :]
    if not found or len(numbers) < len(pieces) - 1:
        return f'"{words}" needs a value for each {{}}, or a condition.'
    if not all(isinstance(x, bool | np.bool_) for x in conditions):
        return f'"{words}" has a condition that is neither true nor false.'
    if not matches:
        return f'"{words}" is not on the page.'
    for match in matches:
        for written, value in zip(match.groups(), numbers, strict=True):
            unit = 10.0 ** -len(written.partition(".")[2])
            if (
                not abs(float(written.replace(",", "").replace("\u2212", "-")) - value)
                <= SLACK * unit
            ):
                return f'"{match[0]}" has {written}, and the run gives {value:.6g}.'
    return "" if all(conditions) else f'"{matches[0][0]}" is not borne out by the run.'


def check(page: Path, variables: dict[str, Any]) -> dict[str, list]:
    """The page's false sentences, and the `claims` that its checks list."""
    text, path, faults = page.read_text(encoding="utf-8"), checks_of(page), []
    own = variables | {"says": lambda *given: faults.append(fault(text, *given)), "claims": []}
    try:
        if path.exists():
            with contextlib.redirect_stdout(io.StringIO()):
                exec(compile(path.read_text(encoding="utf-8"), path, "exec"), own)
        claims = [vars(each) | {"verdict": each.verdict} for each in own["claims"]]
    except Exception:  # The page's own results, which may have taken hours, are still kept.
        faults.append(f"Its checks stopped:\n{traceback.format_exc(-3)}")
        claims = []
    return {"faults": [x for x in faults if x], "claims": claims}
