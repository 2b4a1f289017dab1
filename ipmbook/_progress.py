"""Progress bars that appear only once work has proved to be long, and only where someone looks."""

import multiprocessing
import sys
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")


def is_watched() -> bool:
    """A terminal and a notebook are. A file, a pipe and a worker process are not."""
    try:
        is_shown = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):  # It is absent, or closed.
        return False
    return is_shown and multiprocessing.parent_process() is None


def _bar(label: str, **options: Any) -> tqdm:
    # Left to itself, tqdm takes `disable` from TQDM_DISABLE.
    return tqdm(desc=label, leave=False, **options, **({} if is_watched() else {"disable": True}))


def progress(items: Iterable[T], label: str) -> Iterable[T]:
    """Iterate with a bar after two seconds."""
    return _bar(label, iterable=items, delay=2) if is_watched() else items


def steps(most: int, label: str) -> Iterator[int]:
    """The same for a search that should end long before `most`. It counts, and promises no time."""
    yield from progress((step for step in range(most)), label)


def ticker(label: str, total: int | None = None, done: int = 0) -> tqdm:
    """A bar to be updated by hand. What was `done` earlier does not count toward its speed."""
    return _bar(label, total=total, initial=done, delay=2)


def notice(label: str) -> tqdm:
    """A label that shows at once, for long work that cannot report how far it is."""
    return _bar(label, bar_format="{desc}")
