"""A hash of all that a function's results depend on, which is the same in every process.

It follows the user's code through closures, defaults, globals and helpers to the data. Installed
code counts by its name and version. A pickle would not do: it names an importable function and
leaves out its code, and it differs with line numbers, the order of sets and the state of caches.
"""

import contextlib
import dis
import enum
import functools
import hashlib
import inspect
import io
import os
import random
import re
import sys
import sysconfig
import threading
from collections.abc import Iterator
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from tqdm import tqdm

from ipmbook.errors import DataError
from ipmbook.model.definition import Definition
from ipmbook.model.rates import rate_from

_PLAIN = {type(None), bool, int, float, complex, str, bytes}
_DEEPEST = 10_000
_HEAP_TYPE = 1 << 9  # Py_TPFLAGS_HEAPTYPE, which every class that is written in Python has
# Compiled libraries open these without Python's knowledge, so they are found by their names.
_OPENED_UNSEEN = (".nc", ".h5", ".hdf5", ".parquet", ".feather", ".db", ".sqlite", ".duckdb")
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
# Each process seeds these anew, and SciPy's distributions refer to the first.
_GLOBAL_GENERATORS = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]
# By class, what the package's objects keep besides cached properties, and does not define them.
_CACHES = {
    "CrowdedRun": ["_last"],
    "FunctionPredictor": ["rates_used"],
    "LifeCycle": ["passed", "_hash"],
    "MeshRates": ["exposures"],
    "ModelDraws": ["_block"],
    "_Measure": ["estimate"],
}
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))


def is_installed(path: Path) -> bool:
    """Whether a file belongs to Python or to an installed library."""
    is_in_library = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return is_in_library or path.is_relative_to(_STANDARD_LIBRARY)


@functools.cache
def _release(package: str) -> str | None:
    """The version of an installed package, or else a hash of its code. None for the user's own."""
    if package in sys.builtin_module_names:
        return ""
    module = sys.modules.get(package)
    source = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", [])), "")
    if package == "__main__" or not (package == "ipmbook" or is_installed(Path(source))):
        return None
    if package in sys.stdlib_module_names:
        return ""
    if package != "ipmbook" and hasattr(module, "__version__"):
        return str(getattr(module, "__version__", ""))
    files = [x for folder in getattr(module, "__path__", []) for x in Path(folder).rglob("*.py")]
    code = b"".join(x.read_bytes() for x in sorted(files or [Path(source)]))
    return hashlib.sha256(code).hexdigest()


def _release_of(module: Any) -> str | None:
    return _release(module.partition(".")[0]) if isinstance(module, str) else None


def _installed_name(value: Any) -> str | None:
    """The name by which a library's module, class or function is imported, with its release."""
    if isinstance(value, ModuleType):
        module, name = value.__name__, ""
    elif callable(value):
        module = getattr(value, "__module__", "")
        name = getattr(value, "__qualname__", "")
    else:
        return None
    if (release := _release_of(module)) is None or not isinstance(name, str):
        return None
    found: Any = sys.modules.get(module)
    for part in filter(None, name.split(".")):
        found = getattr(found, part, None)
    # Some of Python's own types, such as that of a function, have no name to be imported by.
    is_named = found is value or (isinstance(value, type) and not value.__flags__ & _HEAP_TYPE)
    return f"{module}.{name} {release}" if is_named else None


@functools.lru_cache(maxsize=1024)
def _hash_of_version(path: str, *version: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def hash_of_file(path: str) -> str | None:
    """None if there is no such file to read."""
    if not os.path.isfile(path):
        return None
    with contextlib.suppress(OSError):
        found = os.stat(path)
        return _hash_of_version(
            path, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
        )
    return None


def _is_inert(value: Any) -> bool:
    """Whether its state is no input: that of a lock, the console or a log."""
    if isinstance(value, io.IOBase):
        return value in (sys.stdout, sys.stderr) or not (value.closed or value.readable())
    return isinstance(value, _LOCKS) or any(value is x for x in _GLOBAL_GENERATORS)


def _unknown(what: str) -> DataError:
    return DataError(
        f"The function uses {what}, so a checkpoint cannot tell whether its data or code have "
        "changed. Take what it needs out of that beforehand, as numbers, tables or functions; or "
        "run without a checkpoint."
    )


def _code_within(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_within(constant)


def _read_by(code: CodeType, space: dict[str, Any], closure: dict[str, Any]) -> Iterator[Any]:
    """The variables that code reads from outside itself. Of a module, only the attributes count."""
    steps = [x for x in dis.get_instructions(code) if x.opname != "EXTENDED_ARG"]
    for i, step in enumerate(steps):
        name = step.argval
        if step.opname == "IMPORT_NAME":
            level, names = steps[i - 2].argval, steps[i - 1].argval
            with contextlib.suppress(ImportError):
                module = __import__(name, space, None, names, level)
                yield [getattr(module, x, None) for x in names] if names else module
            continue
        if not re.fullmatch(r"LOAD_.*(GLOBALS?|NAME|DEREF)", step.opname):
            continue
        variables = closure if step.opname.endswith("DEREF") else space
        if name in variables:
            value = variables[name]
            for later in steps[i + 1 :]:
                if later.opname not in ("LOAD_ATTR", "LOAD_METHOD"):
                    break
                if isinstance(value, ModuleType):
                    value = getattr(value, later.argval, None)
            yield name, value
        elif variables is space and name in ("eval", "exec", "globals"):
            raise _unknown(f"{name}()")
    for text in (x for x in code.co_consts if isinstance(x, str)):
        yield from (space.get(name) for name in re.findall(r"@(\w+)", text))  # in DataFrame.query


def _function_parts(function: FunctionType) -> list[Any]:
    code, space, closure = function.__code__, function.__globals__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It has no value yet.
            closure[name] = cell.cell_contents
    parts = [code, function.__defaults__, function.__kwdefaults__, vars(function)]
    if (release := _release_of(space.get("__name__"))) is not None:
        return [*parts, release, closure]
    return [*parts, *(x for own in _code_within(code) for x in _read_by(own, space, closure))]


def _code_parts(code: CodeType) -> list[Any]:
    """All but its name and its place in a file."""
    starred = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    arguments = code.co_argcount, code.co_kwonlyargcount, starred
    names = code.co_names, code.co_varnames, code.co_freevars
    return [code.co_code, code.co_exceptiontable, code.co_consts, arguments, names]


def _members(owner: type | ModuleType) -> list[tuple[str, Any]]:
    """Those of the user's own class or module, without the records that Python keeps there."""
    return [
        (name, member)
        for name, member in sorted(vars(owner).items())
        if inspect.isfunction(member) or not name.startswith(("__", "_abc_"))
    ]


def _cached_properties(kind: type) -> list[str]:
    members = {name: x for base in reversed(kind.__mro__) for name, x in vars(base).items()}
    return [name for name, x in members.items() if isinstance(x, functools.cached_property)]


def _own_state(value: Any) -> list[tuple[str, Any]]:
    """The attributes that define one of this package's objects."""
    if isinstance(value, Definition):
        rate_from(value)  # Its owner is made on first use.
    caches = _cached_properties(type(value)) + _CACHES.get(type(value).__name__, [])
    return [(name, x) for name, x in sorted(vars(value).items()) if name not in caches]


def _reduced(value: Any) -> list[Any]:
    """What pickle would rebuild an object from."""
    kind = type(value)
    if _release_of(kind.__module__) is None:
        for name in _cached_properties(kind):  # They can be assigned to, so their values count.
            with contextlib.suppress(Exception):
                getattr(value, name)
    try:
        reducer = cloudpickle.Pickler.dispatch_table.get(kind)
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception as error:
        raise _unknown(f"a {kind.__name__}, which cannot be pickled") from error
    if isinstance(reduced, str):  # It is pickled by name, as a function under functools.cache is.
        return [reduced, getattr(value, "__dict__", None)]
    parts = [list(x) if isinstance(x, Iterator) else x for x in reduced]
    if len(parts) > 2 and type(state := parts[2]) is dict:
        parts[2] = dict(sorted(state.items(), key=lambda item: str(item[0])))
    return parts


class _Walk:
    """Hashes each object from the hashes of its parts."""

    def __init__(self) -> None:
        self._done: dict[int, tuple[bytes, Any]] = {}  # The object is kept, to reserve its id.
        self._open: dict[int, int] = {}  # the depth of each object that is being hashed
        self._texts: set[str] = set()  # with every name that the code uses

    def digest(self, root: Any) -> bytes:
        """A loop and not a recursion, since formulas can be nested deeply."""
        stack = [(None, iter([root]), hashlib.sha256())]
        while True:
            owner, parts, total = stack[-1]
            for part in parts:
                if type(part) is str:
                    self._texts.add(part)
                if type(part) in _PLAIN:
                    total.update(f"{part!r},".encode())
                elif id(part) in self._done:
                    total.update(self._done[id(part)][0])
                elif id(part) in self._open:
                    total.update(f"<{len(self._open) - self._open[id(part)]} up>".encode())
                else:
                    if len(stack) > _DEEPEST:
                        raise _unknown(f"objects that are nested over {_DEEPEST:,} deep")
                    self._open[id(part)] = len(self._open)
                    stack.append((part, iter(self._parts(part)), hashlib.sha256()))
                    break
            else:
                stack.pop()
                if not stack:
                    return total.digest()
                del self._open[id(owner)]
                self._done[id(owner)] = total.digest(), owner
                stack[-1][2].update(total.digest())

    def _parts(self, value: Any) -> list[Any]:
        if name := _installed_name(value):
            self._texts.update(name.split()[0].split("."))
            return [name]
        if value is os.environ:
            return ["environ"]
        if _is_inert(value):
            return ["inert"]
        if isinstance(value, type):
            return ["class", value.__name__, value.__bases__, _members(value)]
        return [type(value), *self._contents(value)]

    def _contents(self, value: Any) -> list[Any]:
        kind = type(value)
        match value:
            case list() | tuple() if kind in (list, tuple):
                return list(value)
            case dict() if kind is dict:
                return [*value, *value.values()]
            case set() | frozenset():
                return sorted(map(self.digest, value))
            case FunctionType():
                return _function_parts(value)
            case MethodType():
                return [value.__func__, value.__self__]
            case CodeType():
                return _code_parts(value)
            case ModuleType():
                return _members(value)
            case functools.cached_property():
                return [value.func]
            case enum.Enum():
                return [value.name, value.value]
            case np.ma.MaskedArray():
                return [value.data, np.ma.getmaskarray(value)]
            case np.ndarray() if value.dtype.hasobject:
                return [str(value.dtype), value.tolist()]
            case np.ndarray() if kind in (np.ndarray, np.memmap):
                return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()]
            case pd.DataFrame():
                return [
                    value.index,
                    value.columns,
                    value.attrs,
                    *(x.array for _, x in value.items()),
                ]
            case pd.Series():
                return [value.index, value.name, value.attrs, value.array]
            case pd.MultiIndex():
                return [*value.names, value.tolist()]
            case pd.Index():
                return [value.name, value.array]
            case pd.Categorical():
                return [value.codes, value.categories, value.ordered]
            case pd.arrays.NumpyExtensionArray():
                return [str(value.dtype), np.asarray(value)]
            case pd.api.extensions.ExtensionArray():
                return [str(value.dtype), value.tolist()]
            case _ if kind.__module__.startswith("scipy.sparse") and hasattr(value, "tocsr"):
                ordered = value.tocsr().sorted_indices()  # Arithmetic sorts them in place.
                return [value.shape, ordered.data, ordered.indices, ordered.indptr]
            case tqdm():
                return [getattr(value, "iterable", None)]
            case PurePath():
                return [str(value)]
            case str() | tuple():
                return _reduced(value)
            case _ if kind.__module__.startswith("ipmbook.") and hasattr(value, "__dict__"):
                return _own_state(value)
        return _reduced(value)

    def surroundings(self) -> list[Any]:
        """The settings outside Python that the code which was hashed can read."""

        texts = self._texts
        files = sorted(x for x in texts if x.endswith(_OPENED_UNSEEN))
        found: list[Any] = list(map(hash_of_file, files))
        if texts & {"environ", "getenv"}:
            found += [(name, x) for name, x in sorted(os.environ.items()) if name in texts]
        if {"studies", "size"} <= texts:
            found.append(os.environ.get("IPMBOOK_SCALE") == "paper")
        if "datasets" in texts:
            from ipmbook.datasets import downloads

            found += [x for x in downloads.registry() if (downloads.folder() / x).exists()]
        return found


def fingerprint(value: Any) -> str:
    """Hash any data or code. It is an error if what some part depends on cannot be seen."""
    walk = _Walk()
    return hashlib.sha256(walk.digest(value) + walk.digest(walk.surroundings())).hexdigest()
