"""Matrices that are kept in an R file by themselves or in lists, laid out like a database's."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import DataError, ReadWarning, _warn

# What the parts are called by COMPADRE and Rage, by popbio, and by us.
_ROLES = {name: name[-1] for name in ["matA", "matU", "matF", "matC", "A", "U", "F", "C"]} | {
    "T": "U",
    "P": "U",
    "K": "A",
    "Tmat": "U",
    "Fmat": "F",
    "Amat": "A",
}


def _is_square(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.ndim == 2 and len(item) == item.shape[1] > 0


def _is_divided(item: dict[str, Any]) -> bool:
    names = [name for name, x in item.items() if _is_square(x) and name in _ROLES]
    roles = [_ROLES[name] for name in names]
    others = [name for name, x in item.items() if _is_square(x) and name not in _ROLES]
    is_plain = {"U", "F"} <= set(roles) and not any(len(name) == 1 for name in others)
    return len(set(roles)) == len(roles) and (is_plain or "matA" in names)


def _paired(item: dict[str, Any]) -> dict[Any, dict[str, Any]]:
    """From a list of each part to the parts of each model."""
    lists = {
        name: x if isinstance(x, dict) else dict(enumerate(x, 1))
        for name, x in item.items()
        if name in _ROLES and isinstance(x, dict | list)
    }
    if not {"U", "F"} <= {_ROLES[name] for name in lists}:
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
    elif isinstance(item, dict | list):
        items = item if isinstance(item, dict) else dict(enumerate(item, 1))
        if isinstance(item, dict) and (paired := _paired(item)):
            items = {key: x for key, x in item.items() if key not in _ROLES} | paired
        elif isinstance(item, dict) and _is_divided(item):
            own = {key: x for key, x in item.items() if key in _ROLES and _is_square(x)}
            yield name, {_ROLES[key]: x for key, x in own.items()}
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
