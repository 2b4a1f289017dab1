"""Compiled code on disk, for later processes.

A file is named by a hash of the whole program, the compiler and the processor, so it can serve no
other computation. It is only ever a short cut: one that is absent, damaged or unwritable costs a
compilation. JAX's own cache is not used, since it is a setting of the user's whole process.
"""

import contextlib
import functools
import hashlib
import os
import platform
from pathlib import Path

import platformdirs

from ipmbook._files import atomic_write
from ipmbook.errors import ModelError

_MEGABYTES = 500
_DIGEST = hashlib.sha256().digest_size


def folder() -> Path:
    chosen = os.environ.get("IPMBOOK_COMPILED")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("ipmbook") / "code"


def _most_bytes() -> int:
    if not (given := os.environ.get("IPMBOOK_COMPILED_MB") or str(_MEGABYTES)).isdecimal():
        raise ModelError(f"IPMBOOK_COMPILED_MB must be a whole number, not {given!r}.")
    return 1_000_000 * int(given)


@functools.cache
def _processor() -> str:
    """Machines that share a home folder may not share their instructions."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        if found := {x for x in lines if x.startswith(("model name", "flags", "Features"))}:
            return " ".join(sorted(found))
    return f"{platform.machine()} {platform.processor()} {platform.node()}"


def key_of(*texts: str) -> str:
    return hashlib.sha256("\0".join([_processor(), *texts]).encode()).hexdigest()


def _path(key: str) -> Path:
    return folder() / f"{key}.xla"


def read(key: str) -> bytes | None:
    if not _most_bytes():
        return None
    try:
        with _path(key).open("rb") as file:
            # Loading a file runs it, so it must be the user's own.
            if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
                return None
            digest, code = file.read(_DIGEST), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(_path(key))
    return code if hashlib.sha256(key.encode() + code).digest() == digest else None


def write(key: str, code: bytes) -> None:
    """Then the files used longest ago are deleted, until the rest are within the bound."""
    if len(code) > (room := _most_bytes()):
        return
    with contextlib.suppress(OSError):
        folder().mkdir(0o700, parents=True, exist_ok=True)
        with atomic_write(_path(key)) as file:
            os.chmod(file.name, 0o600)  # Loading it runs it, so nobody else may change it.
            file.write(hashlib.sha256(key.encode() + code).digest() + code)
    files = []
    with contextlib.suppress(OSError):
        for path in folder().glob("*.xla"):
            with contextlib.suppress(OSError):  # Another process may be deleting it.
                files.append((path.stat(), path))
    for stat, path in sorted(files, key=lambda each: -each[0].st_mtime_ns):
        if (room := room - stat.st_size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()
