"""What the functions that repeat an analysis share."""

import builtins
import contextlib
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from ipmbook import errors
from ipmbook.errors import IpmbookWarning, _warn

Said = dict[type[Warning], str]  # one message of each kind


@contextlib.contextmanager
def held_warnings() -> Iterator[Said]:
    """Keep the block's warnings in a dict, which is filled when it ends."""
    said: Said = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IpmbookWarning)
        try:
            yield said
        finally:
            said.update({warning.category: str(warning.message) for warning in caught})


def kinds_named(said: Mapping[str, str]) -> Said:
    """From the names by which warnings leave a worker, and are kept in a checkpoint."""
    kinds = vars(builtins) | vars(errors) if said else {}
    return {kinds.get(name, UserWarning): text for name, text in said.items()}


def warn_once(runs: Iterable[Said], noun: str) -> None:
    """One warning of each kind, with the number of runs that gave it."""
    runs = list(runs)
    examples = {kind: message for said in runs for kind, message in said.items()}
    for kind, count in Counter(kind for said in runs for kind in said).items():
        _warn(f"In {count} of {len(runs)} {noun}, such as: {examples[kind]}", kind)


def result_name(analysis: Callable[..., Any]) -> str:
    """What to call the one number that `analysis` returns."""
    return getattr(analysis, "__name__", "").replace("<lambda>", "") or "value"
