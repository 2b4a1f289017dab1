"""Where the real data files are kept, and the only code that uses the network."""

import contextlib
import functools
import hashlib
import os
import random
import sys
import time
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ipmbook._checks import listing, suggestion
from ipmbook._files import atomic_write
from ipmbook.errors import DataError
from ipmbook.io.folders import bundled, user_cache

_PAUSES = (1.0, 3.0, 9.0)  # seconds before each further try, after a fault
_MOST_WAITING = 600.0  # seconds for one file, in all
_USUAL_WAIT = 60.0  # seconds after a rate limit that names no time, as GitHub asks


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


class _Failure(Exception):
    """Why a request failed, with the HTTP status and the seconds that the host asked us to wait."""

    def __init__(self, why: str, status: int = 0, wait: float | None = None) -> None:
        super().__init__(why)
        self.status, self.wait = status, wait


def _request(session: Any, url: str, checksum: str) -> bytes:
    """Ask for a file once."""
    import requests
    import urllib3

    try:
        response = session.get(url, timeout=60)
    except ValueError as error:
        raise _Failure("that is not an address in http:// or https://", 400) from error
    except requests.RequestException as error:
        raise _Failure(f"the connection failed ({type(error).__name__})") from error
    if not response.ok:
        status = response.status_code
        wait = _USUAL_WAIT if status == 429 else None
        with contextlib.suppress(KeyError, ValueError, urllib3.exceptions.InvalidHeader):
            wait = urllib3.Retry().parse_retry_after(response.headers["Retry-After"])
        raise _Failure(f"the host answered {status} {response.reason}", status, wait)
    if hashlib.sha256(response.content).hexdigest() != checksum:
        raise _Failure("what arrived has the wrong checksum")
    return response.content


def _fetch(session: Any, name: str, url: str) -> bytes:
    """Ask for a file until it arrives, or until more tries would be useless or unwelcome.

    urllib3's own retries would not cover the body, and cut a long Retry-After short.
    """
    pauses, waited = list(_PAUSES), 0.0
    while True:
        try:
            return _request(session, url, registry()[name]["sha256"])
        except _Failure as failure:
            if failure.wait is not None:
                # A host that keeps refusing is asked less often, however short a wait it names.
                pause = max(failure.wait, min(waited / 2, _USUAL_WAIT), _PAUSES[0])
            elif pauses and (failure.status in (0, 408) or failure.status >= 500):
                pause = pauses.pop(0)
            else:
                raise
            if waited + pause > _MOST_WAITING:
                raise _Failure(f"{failure}, and wants a further wait of {pause:,.0f} s") from None
            # Jitter, so that a class that was refused together does not return together.
            pause = min(pause * random.SystemRandom().uniform(1, 1.5), _MOST_WAITING - waited)
            print(f"{name}: {failure}. Trying again in {pause:.0f} s.", file=sys.stderr, flush=True)
            time.sleep(pause)
            waited += pause


def _is_needed(name: str) -> bool:
    """A damaged file in the cache is replaced. One in the user's own folder is theirs to move."""
    try:
        return not find(name)
    except DataError:
        if folder() != user_cache():
            raise
        return True


def download(files: str | Sequence[str] | None = None, *, mirror: str | None = None) -> list[Path]:
    """Fetch the real data into `folder`, skipping files that are already there.

    A file takes its place only once its checksum is right, so an interrupted download leaves
    nothing behind. After a fault it is tried three more times, over about 15 seconds. A host that
    limits its requests is left alone for as long as it asks, with a notice, up to ten minutes for
    one file. If a file still fails, the others are not asked for, unless that one is just absent.

    Parameters
    ----------
    files : str or list, optional
        File names from `sources`, or ``"padrino"`` for all its tables; or the ``files`` of what
        `available` returns. By default, all.
    mirror : str, optional
        The address of a folder that holds the same files, to use in place of their homes. By
        default, that in ``IPMBOOK_MIRROR`` if it is set.

    Examples
    --------
    .. code-block:: python

        ipm.datasets.download("SHEEP.csv")
        ewes = ipm.datasets.sheep(source="real")
    """
    import requests  # Reading needs no network library.

    names = [files] if isinstance(files, str) else list(registry() if files is None else files)
    names = [file for name in names for file in _files_of(name) or [name]]
    for name in names:
        if name not in registry():
            raise DataError(
                f"There is no data file {name!r}.{suggestion(name, registry())} "
                f"The files are {listing(registry())}."
            )
    mirror = mirror or os.environ.get("IPMBOOK_MIRROR")
    why = ""
    with requests.Session() as session:
        for name in filter(_is_needed, names):
            url = f"{mirror.rstrip('/')}/{name}" if mirror else registry()[name]["url"]
            try:
                (folder() / name).parent.mkdir(parents=True, exist_ok=True)
                contents = _fetch(session, name, url)
                with atomic_write(folder() / name) as file:
                    file.write(contents)
            except OSError as error:
                raise DataError(
                    f"Could not save {name} in {folder()}: {error.strerror}. Set IPMBOOK_DATA to "
                    "a folder that can be written."
                ) from error
            except _Failure as failure:
                why = f"Could not download {name} from {url}: {failure}."
                if failure.status not in (404, 410):
                    break
    if why:
        raise DataError(
            f"{why} Still missing: {listing(list(filter(_is_needed, names)), 3)}. Try again later, "
            f"name a mirror in IPMBOOK_MIRROR, or save the files in {folder()} by hand."
        )
    return [folder() / name for name in names]
