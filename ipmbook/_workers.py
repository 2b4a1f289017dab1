"""How many processes share some work when the caller does not say, and when they end."""

import contextlib
import os
import threading
import time
from typing import Any

import psutil

from ipmbook._memory import free_memory
from ipmbook.errors import ModelError

_BYTES_EACH = 10**9


def _from_environment() -> int | None:
    if not (text := os.environ.get("IPMBOOK_WORKERS", "").strip()):
        return None
    if not text.isdecimal() or int(text) < 1:
        raise ModelError(f"IPMBOOK_WORKERS must be a whole number, 1 or more, not {text!r}.")
    return int(text)


def resolved(workers: int | None, client: Any) -> int | None:
    """As `replicate` takes it, for jobs that are often too quick to be worth starting any."""
    if client is not None:
        return None if workers == 1 else workers
    return (_from_environment() or 1) if workers is None else workers


def default_workers() -> int:
    """joblib counts the cores that a container may use, and not those of its host."""
    import joblib

    return _from_environment() or max(1, min(joblib.cpu_count(), free_memory()[0] // _BYTES_EACH))


def end_with(parent: int) -> None:
    """Make this worker end when the process `parent` does, even if that is killed."""

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
