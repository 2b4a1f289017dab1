"""Where the real data files are kept, and the only code that uses the network."""

import functools
import hashlib
import os
import sys
import time
import tomllib
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlsplit

from ipmbook._checks import listing, suggestion
from ipmbook.errors import DataError
from ipmbook.io.folders import bundled, user_cache

_PAUSES = (1.0, 3.0, 9.0)  # seconds before each further try


@functools.cache
def registry() -> dict[str, dict[str, str]]:
    """Each file's address, checksum, credit and licence."""
    return tomllib.loads(bundled("registry.toml").read_text(encoding="utf-8"))


def folder() -> Path:
    """The folder of real data: that in ``IPMBOOK_DATA`` if it is set, or else the user's cache.

    Examples
    --------
    A copy of a real file that is saved here by hand is found as a downloaded one is.

    >>> path = ipm.datasets.folder() / "SHEEP.csv"
    >>> path.name
    'SHEEP.csv'
    """
    chosen = os.environ.get("IPMBOOK_DATA")
    return Path(chosen).expanduser() if chosen else user_cache()


def _files_of(name: str) -> list[str]:
    return [key for key in registry() if key.partition("/")[0] == name]


def credit(name: str) -> str:
    return registry()[_files_of(name)[0]]["credit"]


def find(name: str) -> Path | None:
    """The file, or the folder of files, if it is all there. An altered one is an error."""
    path = folder() / name
    if name not in registry():
        return path if all(map(find, _files_of(name))) else None
    if not path.is_file():
        return None
    if hashlib.sha256(path.read_bytes()).hexdigest() != registry()[name]["sha256"]:
        raise DataError(
            f"{path} is not the published file: its checksum differs, so it was changed, saved "
            "again or cut short. Move it away and run ipmbook.datasets.download()."
        )
    return path


def _is_firm(error: Exception) -> bool:
    """Whether it would only happen again."""
    status = getattr(getattr(error, "response", None), "status_code", 0)
    return isinstance(error, PermissionError) or (400 <= status < 500 and status not in (408, 429))


def _fetch(name: str, url: str, pauses: Sequence[float]) -> Exception | None:
    """The last error, if every try failed."""
    import pooch  # Reading needs none of its network libraries.

    checksum = f"sha256:{registry()[name]['sha256']}"
    downloader = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), timeout=60)
    try:
        pooch.retrieve(url, checksum, name, folder(), downloader=downloader)
    except (OSError, ValueError) as error:
        if _is_firm(error) or not pauses:
            return error
        time.sleep(pauses[0])
        return _fetch(name, url, pauses[1:])
    return None


def download(files: str | Sequence[str] | None = None, *, mirror: str | None = None) -> list[Path]:
    """Fetch the real data into `folder`, skipping files that are already there.

    A file takes its place only once its checksum is right, so an interrupted download leaves
    nothing behind. Each is tried four times, over about 15 seconds.

    Parameters
    ----------
    files : str or list, optional
        File names from `sources`, or ``"padrino"`` for all its tables; or the ``files`` of what
        `available` returns. By default, all.
    mirror : str, optional
        The address of a folder that holds the same files, to use in place of their homes.

    Examples
    --------
    .. code-block:: python

        ipm.datasets.download("SHEEP.csv")
        ewes = ipm.datasets.sheep(source="real")
    """
    names = [files] if isinstance(files, str) else list(registry() if files is None else files)
    names = [file for name in names for file in _files_of(name) or [name]]
    for name in names:
        if name not in registry():
            raise DataError(
                f"There is no data file {name!r}.{suggestion(name, registry())} "
                f"The files are {listing(registry())}."
            )
    failures: list[str] = []
    troubled: set[str] = set()
    for name in names:
        # A damaged file in the cache is replaced. One in the user's own folder is theirs to move.
        if folder() != user_cache() and find(name):
            continue
        url = f"{mirror.rstrip('/')}/{name}" if mirror else registry()[name]["url"]
        # With no network, the pauses are waited out once and not for every file.
        host = urlsplit(url).netloc
        if error := _fetch(name, url, () if host in troubled else _PAUSES):
            failures.append(f"{name} from {url}: {error}")
        if error is None or _is_firm(error):
            troubled.discard(host)
        else:
            troubled.add(host)
    if failures:
        raise DataError(
            "Could not download " + "; ".join(failures) + f"\nTry again, or save the files in "
            f"{folder()} by hand. Those that arrived whole were kept."
        )
    return [folder() / name for name in names]
