"""Checks of arguments, and the wording that their errors share."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

from ipmbook.errors import ModelError


def listing(items: Iterable[Any], most: int = 10) -> str:
    """Quote the first few of `items` for a message."""
    shown = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return (", ".join(shown[:most]) or "none") + more


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence offering the known name nearest to a misspelt one, or nothing."""
    spellings = {str(item).lower(): str(item) for item in known}
    near = difflib.get_close_matches(str(name).lower(), spellings, n=1)
    return f" Did you mean {spellings[near[0]]!r}?" if near else ""


def one_of(value: Any, choices: Collection[Any], what: str) -> Any:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ModelError(
            f"{what} must be one of {listing(choices, 20)}, not {value!r}."
            f"{suggestion(value, choices)}"
        )
    return value


def finite(value: Any, what: str) -> float:
    if not isinstance(value, float | numbers.Real) or not math.isfinite(value):
        raise ModelError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def whole(value: Any, what: str, least: int) -> int:
    is_whole = isinstance(value, numbers.Real) and math.isfinite(value) and value % 1 == 0
    if isinstance(value, bool) or not is_whole or value < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def central_limits(level: Any) -> tuple[float, float]:
    if not 0 < finite(level, "level") < 1:
        raise ModelError(f"level must be between 0 and 1, not {level}.")
    return 0.5 - level / 2, 0.5 + level / 2


def named(value: Any, what: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ModelError(f"{what} needs a name, given as text first; got {value!r}.")
    return value


def brief(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
