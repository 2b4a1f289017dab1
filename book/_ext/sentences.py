"""Holds a page's sentences to its run.

A page's numbers and findings are written in its Markdown. The file of the same name in `checks/`
quotes each one to `says`, with what bears it out. That file runs in the page's kernel, after the
last cell, and is no part of any page or notebook. So does `check`. The build then gives what it
found to `faults`, so that a change of words alone needs no new run.
"""

import contextlib
import io
import re
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

NUMBER = r"(?<![\d.,])([-+\u2212]?\d+(?:,\d{3})*(?:\.\d+)?)"
# Of a unit in the last digit. The extra tenth is for a value that another processor rounds the
# other way.
SLACK = 0.6


def checks_of(page: Path) -> Path:
    return page.parents[1] / "checks" / f"{page.stem}.py"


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


def check(page: Path, variables: dict[str, Any]) -> dict[str, Any]:
    """What the page's checks quote and claim, the `audit` that they report to, and any errors."""
    path, quotes, errors = checks_of(page), [], []
    listed: dict[str, list] = {"claims": [], "readings": []}

    def says(words: str, *found: Any, on: str = page.stem) -> None:
        plain = [bool(x) if isinstance(x, bool | np.bool_) else float(x) for x in found]
        quotes.append([on, words, *plain])

    own = variables | listed | {"says": says, "audit": page.stem}
    try:
        if path.exists():
            with contextlib.redirect_stdout(io.StringIO()):
                exec(compile(path.read_text(encoding="utf-8"), path, "exec"), own)
        listed = {key: [vars(x) | {"verdict": x.verdict} for x in own[key]] for key in listed}
    except Exception:  # The page's own results, which may have taken hours, are still kept.
        errors.append(f"Its checks stopped:\n{traceback.format_exc(-3)}")
    return listed | {"quotes": quotes, "audit": own["audit"], "errors": errors}


def faults(found: Mapping[str, Any], pages: Mapping[str, Path]) -> list[str]:
    """The false sentences among those that `check` found."""
    said = [
        fault(pages[on].read_text(encoding="utf-8"), *rest) if on in pages else f"There is no {on}."
        for on, *rest in found["quotes"]
    ]
    return [*found["errors"], *filter(None, said)]
