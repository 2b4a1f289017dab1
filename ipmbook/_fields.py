"""Checks what a saved file holds, so that damage is reported by the name of its field."""

import contextlib
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ipmbook.errors import TooLargeError

DAMAGE = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)
_WORDS = {
    str: "text",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    dict: "a dict",
    list: "a list",
    tuple: "a list",
    np.ndarray: "an array of numbers",
}


class FieldError(ValueError):
    def __init__(self, why: str, *path: Any) -> None:
        self.why, self.path = why, path
        place = "".join(f"[{x}]" if isinstance(x, int) else f".{x}" for x in path).lstrip(".")
        super().__init__(f"the field {place!r} {why}" if path else f"it {why}")


class Maybe(NamedTuple):
    """It may be null."""

    form: Any


class Each(NamedTuple):
    """A dict by name, all of whose values have one form."""

    form: Any


@contextlib.contextmanager
def field(*path: Any) -> Iterator[None]:
    """Whatever goes wrong in the block is the fault of this field."""
    try:
        yield
    except TooLargeError:
        raise
    except FieldError as error:
        raise FieldError(error.why, *path, *error.path) from error
    except DAMAGE as error:
        raise FieldError(f"cannot be read ({type(error).__name__}: {error})", *path) from error


def require(is_valid: Any, why: str, *path: Any) -> None:
    if not is_valid:
        raise FieldError(why, *path)


def check(value: Any, form: Any, *path: Any) -> Any:
    """`form` is a type, a dict of forms by key, a list of the form of its items, or as above."""
    if isinstance(form, Maybe):
        return value if value is None else check(value, form.form, *path)
    kind: Any = dict if isinstance(form, Each | dict) else list if isinstance(form, list) else form
    allowed = {float: int | float, list: list | tuple, tuple: list | tuple}.get(kind, kind)
    is_valid = isinstance(value, allowed) and (kind not in (int, float) or type(value) is not bool)
    if is_valid and kind is np.ndarray:
        is_valid = value.dtype.kind in "iuf"
    wanted = _WORDS.get(kind) or getattr(kind, "__name__", kind)
    require(is_valid, f"must be {wanted}, and not {type(value).__name__}", *path)
    if isinstance(form, Each):
        for key, item in value.items():
            check(item, form.form, *path, check(key, str, *path))
    elif isinstance(form, dict):
        for key, own in form.items():
            require(key in value, "is missing", *path, key)
            check(value[key], own, *path, key)
    elif isinstance(form, list):
        for i, item in enumerate(value):
            check(item, form[0], *path, i)
    return value
