"""Keeps each page's run, until its code, its checks, the package or the data that it read change.

Runs are in `_build`, or with IPMBOOK_CHECKPOINTS in that folder, where they outlast `make book`.
"""

import contextlib
import functools
import json
import os
import re
from pathlib import Path
from typing import NamedTuple

import joblib
import nbformat
import sentences

from ipmbook.datasets import downloads

ROOT = Path(__file__).parents[2]
MACHINERY = ["ipmbook/**/*.py", "book/_ext/*.py", "data/**/*.*", "requirements.txt"]


class Places(NamedTuple):
    """For a run that looked for no data, and for one that did."""

    without_data: Path
    with_data: Path


@functools.cache
def _machinery() -> str:
    return joblib.hash([x.read_bytes() for each in MACHINERY for x in sorted(ROOT.glob(each))])


@functools.cache
def _data() -> list[str]:
    return [name for name in downloads.registry() if downloads.find(name)]


def _code(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def places(page: Path, notebook: nbformat.NotebookNode) -> Places:
    own = [f"{cell.metadata.get('tags')}{cell.source}" for cell in _code(notebook)]
    own += [x.read_text(encoding="utf-8") for x in [sentences.checks_of(page)] if x.exists()]
    folder = Path(os.environ.get("IPMBOOK_CHECKPOINTS") or ROOT / "_build").expanduser() / "pages"
    key = [own, _machinery(), os.environ.get("IPMBOOK_SCALE")]
    plain, full = (folder / f"{page.stem}-{joblib.hash(x)}.json" for x in [key, [key, _data()]])
    may_read = re.search(r"datasets\.(?!published)", " ".join(own))  # perhaps in a worker
    return Places(full if may_read else plain, full)


def fill(notebook: nbformat.NotebookNode, where: Places) -> dict | None:
    """Gives the cells their outputs and returns the run's results, if there is such a run."""
    for path in where:
        with contextlib.suppress(OSError, ValueError):
            outputs, metadata, result = json.loads(path.read_text(encoding="utf-8"))
            for cell, own in zip(_code(notebook), outputs, strict=True):
                cell.outputs = nbformat.from_dict(own)
            notebook.metadata.update(nbformat.from_dict(metadata))
            return result
    return None


def keep(notebook: nbformat.NotebookNode, result: dict, where: Places) -> None:
    if not result.get("is_cut_short"):
        path = where.with_data if result["has_data"] else where.without_data
        path.parent.mkdir(parents=True, exist_ok=True)
        found = [[cell.outputs for cell in _code(notebook)], notebook.metadata, result]
        path.write_text(json.dumps(found), encoding="utf-8")
