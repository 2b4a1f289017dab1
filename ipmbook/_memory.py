"""How much memory this process may still take, and the refusal of work that needs more."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from ipmbook.errors import TooLargeError

_SMALL = 2**25  # bytes, for which it is not worth looking
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# Versions 2 and 1: the limit, what is used, and the line for cached files that can be dropped.
_CGROUP_FILES = [
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
]


def _under_process_limits() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    used = psutil.Process().memory_info()
    kinds = {resource.RLIMIT_AS: used.vms, resource.RLIMIT_DATA: getattr(used, "data", used.rss)}
    limits = [(resource.getrlimit(kind)[0], taken) for kind, taken in kinds.items()]
    return [limit - taken for limit, taken in limits if limit != resource.RLIM_INFINITY]


def _cgroups() -> Iterator[Path]:
    """The process's own, and all above it. In a container the top one is often its own."""
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_GROUPS / controllers / x for x in [own, *own.parents])


def _under_cgroup_limits() -> Iterator[int]:
    for folder in _cgroups():
        for limit, usage, droppable in _CGROUP_FILES:
            with contextlib.suppress(OSError, ValueError):  # It is absent, or says "max".
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                with contextlib.suppress(OSError, KeyError):
                    lines = (folder / "memory.stat").read_text().splitlines()
                    room += int(dict(line.split() for line in lines)[droppable])
                yield room


def _under_hub_limit() -> Iterator[int]:
    """JupyterHub, and so Binder, states its limit, which a sandbox may show in no other way."""
    if (limit := os.environ.get("MEM_LIMIT", "")).isdecimal() and int(limit):
        yield int(limit) - psutil.Process().memory_info().rss


def free_memory() -> tuple[int, str]:
    """In bytes, and where."""
    rooms = [(psutil.virtual_memory().available, "")]
    rooms += [(x, " under this process's limit") for x in _under_process_limits()]
    contained = [*_under_cgroup_limits(), *_under_hub_limit()]
    rooms += [(x, " under this container's limit") for x in contained]
    free, where = min(rooms)
    return max(free, 0), where


def keep_heap() -> None:
    """Before many arrays of a megabyte or so, to map new pages for which would double their cost.

    Once glibc has freed a larger block, it keeps that much for reuse (mallopt's dynamic threshold).
    """
    np.empty(3_000_000)


def fits_in_memory(floats: float, what: str, remedy: str) -> None:
    """Refuse work that needs more 64-bit numbers than there is memory for."""
    if (needed := 8 * floats) > _SMALL and needed > (room := free_memory())[0]:
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.2f} GB of memory, "
            f"and {room[0] / 1e9:,.2f} GB is free{room[1]}. {remedy}"
        )
