"""How many processes share some work, when the caller does not say."""

import os
from typing import Any

from ipmbook._memory import free_memory
from ipmbook.errors import ModelError

_BYTES_EACH = 10**9


class _Default(int):
    """A number that can be told from the same one given by the caller."""


#: The default of `workers` for jobs that are often too quick to be worth starting any.
ONE: int = _Default(1)


def _from_environment() -> int | None:
    if not (text := os.environ.get("IPMBOOK_WORKERS", "").strip()):
        return None
    if not text.isdecimal() or int(text) < 1:
        raise ModelError(f"IPMBOOK_WORKERS must be a whole number, 1 or more, not {text!r}.")
    return int(text)


def resolved(workers: int | None, client: Any) -> int | None:
    """As `replicate` takes it, from a function whose default is `ONE`."""
    if client is not None and workers == 1:
        return None
    return (_from_environment() or 1) if workers is ONE else workers


def default_workers() -> int:
    """joblib counts the cores that a container may use, and not those of its host."""
    import joblib

    return _from_environment() or max(1, min(joblib.cpu_count(), free_memory()[0] // _BYTES_EACH))
