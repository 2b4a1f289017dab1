"""What the functions that repeat an analysis share."""

import builtins
import contextlib
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from ipmbook import errors
from ipmbook.errors import _Recording, _recording, _warn

Said = dict[type[Warning], str]  # one message of each kind

_LOCK = threading.Lock()


class _Router:
    """Stands in for `warnings.showwarning` while any thread is recording, and serves the others."""

    def __init__(self, show: Callable[..., None]) -> None:
        self.show, self.blocks = show, 0

    def __call__(self, message: Any, *details: Any, **named: Any) -> None:
        if (recording := _recording.get()) is None:
            self.show(message, *details, **named)
            return
        recording.caught.append(message)
        # Python would take it as shown, and drop the next one from the same line.
        warnings._filters_mutated()  # type: ignore[attr-defined]


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[Warning]]:
    """Collect this thread's warnings in a list, and show none of them.

    Unlike `warnings.catch_warnings` it changes no filter, so it is safe in threads. The package's
    warnings are collected whatever the filters outside the block say, and those of other code if
    they would have been shown.
    """
    with _LOCK:
        show = warnings.showwarning
        router = show if isinstance(show, _Router) else _Router(show)
        router.blocks += 1
        warnings.showwarning = router
    recording = _Recording([], list(warnings.filters))
    token = _recording.set(recording)
    try:
        yield recording.caught
    finally:
        _recording.reset(token)
        with _LOCK:
            router.blocks -= 1
            if not router.blocks and warnings.showwarning is router:
                warnings.showwarning = router.show


@contextlib.contextmanager
def held_warnings() -> Iterator[Said]:
    """Keep the block's warnings in a dict, which is filled when it ends."""
    said: Said = {}
    with recorded_warnings() as caught:
        try:
            yield said
        finally:
            said.update({type(warning): str(warning) for warning in caught})


@contextlib.contextmanager
def ignored_warnings(kind: type[Warning], containing: str = "") -> Iterator[None]:
    """Drop this thread's warnings of one kind. Any others are given when the block ends."""
    try:
        with recorded_warnings() as caught:
            yield
    finally:
        for warning in caught:
            if not (isinstance(warning, kind) and containing in str(warning)):
                _warn(str(warning), type(warning))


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
