"""Reads COMPADRE and COMADRE, and caches what it has parsed.

The cache is an .npz file named by the source's checksum. It is only ever a short cut: one that is
missing, damaged or cannot be written costs time and nothing else.
"""

import contextlib
import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._files import atomic_write
from ipmbook._progress import notice
from ipmbook.errors import DataError
from ipmbook.io.contents import contents_of
from ipmbook.io.folders import user_cache
from ipmbook.io.matrix_database import MatrixDatabase
from ipmbook.io.plain_matrices import as_database
from ipmbook.io.published_matrix import PARTS, Entry
from ipmbook.io.r_objects import read_r

Parsed = tuple[dict[str, Any], np.ndarray]  # what JSON can hold, and every matrix entry


def _is_database(item: Any) -> bool:
    if not isinstance(item, dict):
        return False
    return {"metadata", "mat"} <= set(item) or (
        isinstance(item.get("data"), dict) and "mat" in item["data"]
    )


def _is_absent(part: Any, size: int) -> bool:
    return part is None or (np.shape(part) != (size, size) and bool(np.all(pd.isna(part))))


def _listed(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray):
        return list(values.tolist())
    return list(values.values() if isinstance(values, dict) else values)


def _parse(path: Path) -> Parsed:
    with notice(f"Parsing {path.name}, once"):
        objects = read_r(contents_of(path), path)
    found = list(
        filter(_is_database, [objects, *(objects.values() if isinstance(objects, dict) else ())])
    )
    if not found and (plain := as_database(objects, path)):
        found = [plain]
    if len(found) != 1:
        raise DataError(
            f"{path} holds {len(found)} matrix databases, and must hold one: a list with metadata "
            "and mat, or a CompadreDB; or else square matrices, alone or in lists."
        )
    database = found[0]
    columns = dict(database.get("metadata") or database["data"])
    matrices = _listed(columns.pop("mat") if "mat" in columns else database["mat"])
    classes = _listed(database.get("matrixClass") or [{}] * len(matrices))
    metadata = {name: _listed(values) for name, values in columns.items() if values is not None}
    if {len(classes), *map(len, metadata.values())} != {len(matrices)}:
        raise DataError(f"{path} has {len(matrices)} matrices, but not as many rows of metadata.")
    entries, sizes, stages = [np.zeros(0)], [], []
    for row, (matrix, own) in enumerate(zip(matrices, classes, strict=True)):
        parts: list[Any] = [
            matrix.get(f"mat{part}") if isinstance(matrix, dict) else None for part in PARTS
        ]
        size = len(parts[0]) if isinstance(parts[0], np.ndarray) else 0
        parts = [
            np.full((size, size), np.nan) if size and _is_absent(x, size) else x for x in parts
        ]
        if any(not isinstance(x, np.ndarray) or x.shape != (size, size) for x in parts):
            raise DataError(
                f"In {path}, row {row} lacks a square matA, with any parts of its size."
            )
        entries.append(np.ravel(parts))
        sizes.append(size)
        stages.append(
            {name: _listed(x) for name, x in dict(matrix.get("matrixClass") or own).items()}
        )
    version = {
        name: next(iter(_listed(x)), None)
        for name, x in dict(database.get("version") or {}).items()
        if x is not None
    }
    return {
        "metadata": metadata,
        "sizes": sizes,
        "stages": stages,
        "version": version,
    }, np.concatenate(entries)


def _cached(path: Path) -> Parsed:
    with path.open("rb") as source:
        file = user_cache() / f"matrices-2-{hashlib.file_digest(source, 'sha256').hexdigest()}.npz"
    failures = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
    with contextlib.suppress(*failures), file.open("rb") as stream, np.load(stream) as saved:
        return json.loads(saved["described"].tobytes()), saved["entries"]
    described, entries = _parse(path)
    if list(described["metadata"]) == ["name"]:  # Plain matrices are few, and may be named by file.
        return described, entries
    with contextlib.suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        text = np.frombuffer(json.dumps(described).encode(), np.uint8)
        with atomic_write(file) as draft:
            np.savez(draft, described=text, entries=entries)
    return described, entries


def read_compadre(path: str | os.PathLike[str]) -> MatrixDatabase:
    """Read COMPADRE or COMADRE from an R data file, in the list form or as a CompadreDB.

    It also reads plain matrices, alone or in lists. Each is a row, with its ``name``. A list of
    ``matU`` and ``matF``, or of ``T`` and ``F``, is one model in parts.

    The first reading of a whole database takes about half a minute. It is then kept in the user's
    cache, by the file's checksum.

    Examples
    --------
    .. code-block:: python

        plants = ipm.read_compadre("COMPADRE_v.4.0.1.RData")
        trees = plants.filter(lambda t: (t.OrganismType == "Tree") & ~t.missing)
        trees.mean("SpeciesAccepted").map(ipm.life_history)
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    described, entries = _cached(path)
    sizes = np.array(described["sizes"], int)
    pieces = np.split(entries, np.cumsum(len(PARTS) * sizes**2))
    metadata = pd.DataFrame(described["metadata"], pd.RangeIndex(len(sizes), name="row"))
    said = metadata.reindex(columns=["MatrixSplit", "MatrixFec"]).to_numpy()
    held = []
    for piece, size, stages, (split, fecundity) in zip(
        pieces, sizes, described["stages"], said, strict=False
    ):
        parts = piece.reshape(len(PARTS), size, size)
        lacks_fecundity = fecundity == "No" and not (parts[PARTS.index("F")] > 0).any()
        held.append(Entry(parts, stages, split == "Indivisible", lacks_fecundity))
    return MatrixDatabase._of(metadata, dict(enumerate(held)), version=described["version"])
