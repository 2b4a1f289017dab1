"""A folder with a file for each finished replicate, which never answers for other data or code.

A file's name holds a fingerprint of the function, the case and the random numbers, so no two runs
write to one file. Which files the function reads is known only once it has run, so each outcome
lists them, with their hashes.
"""

import contextlib
import functools
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from ipmbook import storage
from ipmbook._fingerprint import fingerprint, hash_of_file, is_installed
from ipmbook.errors import DataError

Job = tuple[int, tuple[Any, ...], np.random.Generator]
Outcome = dict[str, Any]

# The hash of each file that the running replicate has opened, or None if it wrote to it.
_opened: ContextVar[dict[str, str | None] | None] = ContextVar("opened", default=None)
# A run may change its function's variables, as when it fills a cache, and is still the same run.
# This has the fingerprint that it began with, by its folder and the one that it ended with.
_began_as: dict[tuple[Path, str], str] = {}


def _is_no_data(path: str) -> bool:
    """Whether a file is code, which is in the fingerprint, or belongs to the system."""
    is_code = path.endswith((".py", ".pyc", ".xla")) or is_installed(Path(path))
    return is_code or path.startswith(("/dev/", "/etc/", "/proc/", "/sys/"))


def _note_opening(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or (opened := _opened.get()) is None or isinstance(arguments[0], int):
        return
    path, flags = os.fsdecode(arguments[0]), arguments[2]
    if flags & (os.O_WRONLY | os.O_CREAT):
        opened[path] = None
    elif not (path in opened or _is_no_data(path)):
        opened[path] = None  # To hash it opens it again.
        opened[path] = hash_of_file(path)


@functools.cache
def _watch_files() -> None:
    sys.addaudithook(_note_opening)  # It cannot be removed, so it is added only when first needed.


@contextlib.contextmanager
def files_read() -> Iterator[dict[str, str]]:
    """Keep the hash of each data file that the block reads in a dict, filled when it ends."""
    _watch_files()
    read: dict[str, str] = {}
    opened: dict[str, str | None] = {}
    token = _opened.set(opened)
    try:
        yield read
    finally:
        _opened.reset(token)
        read |= {path: own for path, own in opened.items() if own and os.path.exists(path)}
        if (outer := _opened.get()) is not None:
            outer |= opened


class Checkpoints:
    def __init__(self, folder: Any, function: Callable[..., Any], jobs: list[Job]) -> None:
        self._folder, self._function = Path(folder).absolute(), function
        now = fingerprint(function)
        self._run = _began_as.get((self._folder, now), now)
        self._names = []
        for number, case, rng in jobs:
            label = fingerprint((self._run, case, rng.bit_generator.state))[:32]
            self._names.append(f"replicate-{number:06}-{label}.ipm")

    def done(self) -> list[Outcome]:
        """The outcomes that are kept. It is an error if the folder cannot serve this run."""
        present = {path.name for path in self._folder.glob("replicate-*.ipm")}
        own = [name for name in self._names if name in present]
        if not own:
            self._refuse_other_runs(present)
        if len(own) < len(self._names):
            self._require_writable()
        outcomes = [storage.load(self._folder / name) for name in own]
        for path, then in {pair for outcome in outcomes for pair in outcome["files"].items()}:
            if hash_of_file(path) != then:
                raise DataError(
                    f"The replicates in the checkpoint {self._folder} read {path}, which has since "
                    "changed or cannot be read from here. Put it back, or use a new folder."
                )
        return outcomes

    def _refuse_other_runs(self, present: set[str]) -> None:
        if any(name.count("-") == 1 for name in present):
            raise DataError(
                f"The checkpoint {self._folder} is from an earlier ipmbook, which did not record "
                "its data and code, so it cannot be verified. Use a new folder. Its files are left "
                "as they are, and ipm.load opens them."
            )
        numbers = {name.split("-")[1] for name in self._names}
        if any(name.split("-")[1] in numbers for name in present):
            raise DataError(
                f"The checkpoint {self._folder} is from a run with another function, case or seed: "
                "the code, the data that it uses, or the version of a library differs. Undo the "
                "change to resume it, or give this run its own checkpoint folder."
            )

    def _require_writable(self) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self._folder, buffering=0) as file:
                file.write(b"0")
        except OSError as error:
            raise DataError(
                f"The checkpoint folder {self._folder} cannot be written ({error.strerror}). "
                "Give another."
            ) from error

    def keep(self, outcome: Outcome) -> None:
        if outcome.get("is_final", True):
            storage.save(outcome, self._folder / self._names[outcome["number"]])

    def close(self) -> None:
        with contextlib.suppress(DataError):  # It may now hold what cannot be hashed.
            _began_as[self._folder, fingerprint(self._function)] = self._run
