"""Writes a file whole or not at all, and never over one of another kind."""

import contextlib
import errno
import os
import platform
import re
import secrets
import stat
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import psutil

from ipmbook._fields import DAMAGE
from ipmbook.errors import DataError

_DRAFT = ".ipmbook-draft-"  # then the machine, the process and a random token
_MACHINE = f"{zlib.crc32(platform.node().encode()):08x}"
_DAY = 86_400  # seconds
_KNOWN_SUFFIX = re.compile(
    r"\.([ct]sv|txt|dat|inp|json|xml|xlsx?|ods|rds|rda|rdata|nc|h5|hdf5|mat|np[yz]|pkl|pickle|"
    r"joblib|parquet|feather|sqlite|gz|bz2|xz|py|r|ipynb|md|html|pdf|png|svg|ipm)"
)


def require_replaceable(
    path: Path, writer: str, suffixes: list[str], is_own: Callable[[Path], bool]
) -> None:
    """Refuse a name that promises another format, and a file that `writer` did not write."""
    is_replaceable = not path.is_file() or not path.stat().st_size
    with contextlib.suppress(*DAMAGE):
        is_replaceable = is_replaceable or is_own(path)
    if not is_replaceable:
        raise DataError(
            f"{path} was not written by {writer}, or is damaged, so it is not replaced. Give "
            "another name, or delete it first."
        )
    if _KNOWN_SUFFIX.fullmatch(path.suffix.lower()) and path.suffix.lower() not in suffixes:
        raise DataError(
            f"{writer} writes its own format, and not {path.suffix}. Name the file "
            f"{path.with_suffix(suffixes[0]).name!r}. For other programs, use a table's to_csv."
        )


def _remove_abandoned_drafts(folder: Path) -> None:
    """Those whose process has ended; or, since it may be on another machine, that are a day old."""
    with contextlib.suppress(OSError):
        for name in [name for name in os.listdir(folder) if name.startswith(_DRAFT)]:
            with contextlib.suppress(OSError, ValueError):
                machine, process, _ = name.removeprefix(_DRAFT).split("-")
                has_ended = machine == _MACHINE and not psutil.pid_exists(int(process))
                if has_ended or (folder / name).stat().st_mtime < time.time() - _DAY:
                    (folder / name).unlink()


def _copy_permissions(original: os.stat_result, draft: Path) -> None:
    if hasattr(os, "chown"):
        for owner, group in [(-1, original.st_gid), (original.st_uid, -1)]:
            with contextlib.suppress(OSError):  # Few users may give a file away.
                os.chown(draft, owner, group)
    with contextlib.suppress(OSError):  # Some file systems have no permissions.
        draft.chmod(stat.S_IMODE(original.st_mode))


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a draft that takes the place of `path` if the block ends without an error.

    The file keeps its permissions, and a symbolic link is followed.
    """
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to save in.")
    original = path.stat() if path.exists() else None
    if original and not path.is_file():
        raise FileExistsError(f"{path} is a folder or a device. Give the name of a file.")
    if original and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only. Make it writable, or give another name.")
    _remove_abandoned_drafts(path.parent)
    draft = path.with_name(f"{_DRAFT}{_MACHINE}-{os.getpid()}-{secrets.token_hex(8)}")
    mode = 0o600 if original else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if original:
                _copy_permissions(original, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EROFS, errno.ENOSPC, errno.EFBIG):
            message = f"{error.strerror}, so {path} is left as it was. Save in another folder."
            raise OSError(error.errno, message) from error
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
