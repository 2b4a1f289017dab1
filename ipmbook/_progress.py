"""Progress bars that appear only once work has proved to be long."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """Iterate with a bar after two seconds. ``TQDM_DISABLE=1`` turns it off."""
    return tqdm(items, desc=label, total=total, delay=2, leave=False)


def ticker(label: str, total: int | None = None) -> tqdm:
    """The same bar, to be updated by hand."""
    return tqdm(desc=label, total=total, delay=2, leave=False)


def notice(label: str) -> tqdm:
    """A label that shows at once, for long work that cannot report how far it is."""
    return tqdm(desc=label, bar_format="{desc}", leave=False)
