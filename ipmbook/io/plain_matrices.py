"""Matrices that are kept in an R file by themselves or in lists, laid out like a database's."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import DataError, ReadWarning, _warn

# What the parts are called by COMPADRE and Rage, by popbio, and by us: matU, mat_U, Tmat or P.
_PART = re.compile(r"(?i:mat(?:rix)?[_.]?)?([AUFCTPK])(?i:[_.]?mat(?:rix)?)?|(?i:mat[_.]?([aufc]))")
_SYNONYMS = {"T": "U", "P": "U", "K": "A"}


def _role(name: Any) -> str | None:
    if not (found := _PART.fullmatch(str(name))):
        return None
    letter = (found[1] or found[2]).upper()
    return _SYNONYMS.get(letter, letter)


def _is_square(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.ndim == 2 and len(item) == item.shape[1] > 0


def _is_divided(item: dict[str, Any]) -> bool:
    """Single letters may instead name sites or years, as in A to F."""
    squares = {name: x for name, x in item.items() if _is_square(x)}
    roles = [role for name in squares if (role := _role(name))]
    has_letters = any(len(name) == 1 and not _role(name) for name in squares)
    has_whole = any(len(name) > 1 and _role(name) == "A" for name in squares)
    if len(set(roles)) == len(roles) and (
        ({"U", "F"} <= set(roles) and not has_letters) or has_whole
    ):
        return True
    if len(squares) > 2 and len({x.shape for x in squares.values()}) == 1:
        total = sum(squares.values())
        for name in (name for name, x in squares.items() if x.any() and np.allclose(2 * x, total)):
            raise DataError(
                f"The matrix {name!r} is the sum of the others in {listing(squares)}, so they seem "
                "to be parts of one model. Name them matA, matU, matF and matC."
            )
    return False


def _paired(item: dict[str, Any]) -> dict[Any, dict[str, Any]]:
    """From a list of each part to the parts of each model."""
    lists = {
        name: x if isinstance(x, dict) else dict(enumerate(x, 1))
        for name, x in item.items()
        if _role(name) and isinstance(x, dict | list)
    }
    if not {"U", "F"} <= {_role(name) for name in lists}:
        return {}
    if len({frozenset(x) for x in lists.values()}) > 1:
        raise DataError(f"The lists {listing(lists)} do not hold parts of the same models.")
    return {key: {name: x[key] for name, x in lists.items()} for key in next(iter(lists.values()))}


def _models(item: Any, name: str, skipped: list[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    if _is_square(item):
        yield name, {"A": item}
    elif isinstance(item, np.ndarray) and item.ndim == 3 and item.shape[0] == item.shape[1]:
        labels = getattr(item, "labels", [None] * 3)
        for i, label in enumerate(labels[2] or range(1, item.shape[2] + 1)):
            layer = item[:, :, i]
            layer.labels = labels[:2]  # type: ignore[attr-defined]
            yield f"{name}${label}", {"A": layer}
    elif isinstance(item, np.ndarray) and item.ndim > 1:
        skipped.append(name)
    elif isinstance(item, dict) and {"Dim", "class"} <= set(item):
        raise DataError(
            f"{name or 'The file'} is a sparse or other Matrix. Save R's as.matrix() of it."
        )
    elif isinstance(item, dict | list):
        items = item if isinstance(item, dict) else dict(enumerate(item, 1))
        if isinstance(item, dict) and (paired := _paired(item)):
            items = {key: x for key, x in item.items() if not _role(key)} | paired
        elif isinstance(item, dict) and _is_divided(item):
            own = {key: x for key, x in item.items() if _role(key) and _is_square(x)}
            yield name, {str(_role(key)): x for key, x in own.items()}
            items = {key: x for key, x in item.items() if key not in own}
        for key, each in items.items():
            yield from _models(each, f"{name}${key}".lstrip("$"), skipped)


def _aligned(matrix: np.ndarray, stages: list[Any] | None) -> np.ndarray:
    """Read by its labels, where those are the stages in another order."""
    for axis, own in enumerate(getattr(matrix, "labels", ())):
        if (
            own
            and stages
            and len(own) == len(set(stages)) == len(stages)
            and set(own) == set(stages)
        ):
            matrix = np.take(np.asarray(matrix), [own.index(x) for x in stages], axis)
    return np.asarray(matrix)


def as_database(objects: Any, path: Path) -> dict[str, Any] | None:
    skipped: list[str] = []
    names, entries, classes = [], [], []
    for name, parts in _models(objects, "", skipped):
        if len({x.shape for x in parts.values()}) > 1:
            raise DataError(f"In {path}, the parts of {name or 'the matrix'} differ in size.")
        labelled = [x for each in parts.values() for x in getattr(each, "labels", ())[::-1] if x]
        stages = next(iter(labelled), None)
        parts = {role: _aligned(x, stages) for role, x in parts.items()}
        if {"U", "F"} <= set(parts):
            parts.setdefault("C", np.zeros_like(parts["U"]))
            parts.setdefault("A", parts["U"] + parts["F"] + parts["C"])
        names.append(name.lstrip("$") or path.stem)
        entries.append({f"mat{role}": x for role, x in parts.items()})
        classes.append({"MatrixClassAuthor": stages} if stages else {})
    if entries and skipped:
        _warn(f"In {path}, {listing(skipped, 3)} is not square, and was left out.", ReadWarning)
    return (
        {"metadata": {"name": names}, "mat": entries, "matrixClass": classes} if entries else None
    )
