"""The file: a zip archive of one JSON document and the NumPy arrays that it refers to."""

import contextlib
import io
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ipmbook._fields import DAMAGE, FieldError, check, field, require
from ipmbook._files import atomic_write, require_replaceable
from ipmbook._memory import fits_in_memory
from ipmbook.errors import DataError, TooLargeError
from ipmbook.storage.models import ModelReader, ModelWriter

FORMAT = 6
_KIND, _CONTENTS = "ipmbook objects", "contents.json"
_MOST_CONTAINERS, _MOST_NESTED = 10_000_000, 250  # lists and dicts in the JSON document


def _was_saved(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive, archive.open(_CONTENTS) as contents:
        return json.dumps(_KIND).encode() in contents.read(100)


def _is_shallow(document: Any) -> bool:
    level = [document]
    for _ in range(_MOST_NESTED):
        items = (x for own in level for x in (own.values() if isinstance(own, dict) else own))
        level = [x for x in items if isinstance(x, list | dict)]
    return not level


def _containers(text: bytes) -> int:
    return text.count(b"[") + text.count(b"{")


def _encoded(writer: ModelWriter, value: Any) -> bytes:
    """The JSON document, if it is one that `load` will open."""
    document: dict[str, Any] = {"kind": _KIND, "format": FORMAT}
    with contextlib.suppress(RecursionError):
        document |= {"value": writer.write(value), "rates": writer.parts}
    if "value" not in document or not _is_shallow(document):
        raise DataError(
            "This is nested too deeply to save, or holds itself. A file takes about "
            f"{_MOST_NESTED} levels of lists, or {_MOST_NESTED // 3} of dicts. Flatten it."
        )
    text = json.dumps(document, allow_nan=False).encode()
    if _containers(text) > _MOST_CONTAINERS:
        raise DataError(
            f"A file takes up to {_MOST_CONTAINERS:,} lists, dicts and dates. Put these values in "
            "arrays or in columns of numbers or times, or save them in several files."
        )
    return text


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than its stated size is unpacked, in case that is false."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size)


def _decoded(archive: zipfile.ZipFile, path: Any) -> dict[str, Any]:
    what, remedy = f"Opening {path}", "Use a machine with more memory."
    fits_in_memory(sum(member.file_size for member in archive.infolist()) / 2, what, remedy)
    text = _member(archive, _CONTENTS)
    count = _containers(text)
    require(count <= _MOST_CONTAINERS, f"has over {_MOST_CONTAINERS:,} lists and dicts")
    fits_in_memory(30.0 * count + 10.0 * text.count(b","), what, remedy)
    document: dict[str, Any] = check(json.loads(text), {"kind": str, "format": int})
    require(_is_shallow(document), f"is nested over {_MOST_NESTED} deep")
    return document


def save(value: Any, path: str | os.PathLike[str], *, fits: bool = True) -> None:
    """Write models, rates, fits or tables to a file, which is replaced whole or not at all.

    Parameters
    ----------
    value : IPM, MatrixModel, Rate or Transition
        Or a list or dict of those, with any numbers, text, arrays and tables. A rate that is a
        Python function cannot be saved. A `Posterior` has its own `Posterior.save`.
    path : str or Path
        By custom it ends in ``.ipm``. Another format's ending, such as ``.csv``, is an error, and
        so is a file that `save` did not write.
    fits : bool
        Keep each fit's results, **and the rows that it was fitted to**, so that summaries and
        intervals work after loading. A rate from a posterior keeps its draws. With False the rates
        are saved as plain ones.

    Examples
    --------
    >>> import tempfile
    >>> plant = ipm.MatrixModel([[0, 0], [0.5, 0.5]], [[0, 2], [0, 0]], ["seed", "adult"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ipm.save({"model": plant, "site": "meadow"}, f"{folder}/study.ipm")
    ...     list(ipm.load(f"{folder}/study.ipm"))
    ['model', 'site']
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError("Give what to save first and the file second: save(model, 'sheep.ipm').")
    writer, path = ModelWriter(fits), Path(path)
    require_replaceable(path, "save", [".ipm"], _was_saved)
    text = _encoded(writer, value)
    with (
        atomic_write(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_CONTENTS, text)
        for i, array in enumerate(writer.arrays):
            with archive.open(f"{i}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _array(data: bytes) -> np.ndarray:
    """From the header and the bytes that are there, so that a false shape allocates nothing."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    flat = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    return flat.reshape(shape, order="F" if is_fortran else "C").copy()


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. Nothing in the file is run.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ipm.save(ipm.MatrixModel(P=[[0.5]], F=[[0.7]]), f"{folder}/plant.ipm")
    ...     plant = ipm.load(f"{folder}/plant.ipm")
    >>> round(ipm.growth_rate(plant), 3)
    1.2
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with open(path, "rb") as file:
        if file.read(4) == b"\x89HDF":
            raise DataError(f"{path} is a netCDF file. If it is a posterior, use Posterior.load.")
        try:
            with zipfile.ZipFile(file) as archive:
                document = _decoded(archive, path)
                require(document["kind"] == _KIND, f"must be {_KIND!r}", "kind")
                require(document["format"] > 0, "must be 1 or more", "format")
                if (version := document["format"]) <= FORMAT:
                    check(document, {"rates": list, "value": object})
                    reader = ModelReader(
                        lambda i: _array(_member(archive, f"{i}.npy")), document["rates"], version
                    )
                    with field("value"):
                        return reader.read(document["value"])
        except TooLargeError:
            raise
        except DAMAGE as error:
            why = error if isinstance(error, FieldError) else repr(error)
            raise DataError(f"{path} is damaged, or was not written by save: {why}.") from error
    raise DataError(f"{path} has format {version}, newer than this ipmbook. Upgrade it.")
