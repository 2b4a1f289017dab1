"""Pins the public names and signatures. Run this module to record changes in public_api.txt."""

import functools
import inspect
import json
import pkgutil
from pathlib import Path

import pytest

import ipmbook as ipm

PINNED = Path(__file__).with_name("public_api.txt")
STUDIES = ["flexible", "nonindependent", "null_model", "roe_deer"]
INTEGRATED = ["integrated.coverage", "integrated.passerine", "integrated.swallows"]
MODULES = ["", ".census", ".datasets", ".errors", ".plot", ".studies"]
MODULES += [f".studies.{x}" for x in [*STUDIES, *INTEGRATED]]
RESULTS = ["analysis.density.Equilibrium", "diagnostics.Report", "intervals.Interval"]
RESULTS += [
    "replicates.Replicates",
    "scoring.Scores",
    "io.padrino.padrino_database.PadrinoDatabase",
]


def arguments(value):
    """Each as it would be written, after a ``*`` if it can only be given by name."""
    if not inspect.isfunction(value):
        return []

    def written(p):
        is_plain = isinstance(p.default, str | int | float | tuple | None)
        default = "" if p.default is p.empty else f"={p.default!r}" if is_plain else "=..."
        prefix = {p.KEYWORD_ONLY: "*", p.VAR_POSITIONAL: "...", p.VAR_KEYWORD: "**"}
        return f"{prefix.get(p.kind, '')}{p.name}{default}"

    return [written(p) for p in inspect.signature(value).parameters.values()]


def members(name, value):
    yield name, arguments(value.__init__ if inspect.isclass(value) else value)
    for base in value.__mro__ if inspect.isclass(value) else []:
        if base.__module__.startswith("ipmbook"):
            for key in [*vars(base), *inspect.get_annotations(base)]:
                if not key.startswith("_"):
                    member = getattr(value, key, None)
                    yield f"{name}.{key}", arguments(getattr(member, "__func__", member))


@functools.cache
def public():
    names = [f"ipmbook.{name}" for name in RESULTS]
    for path in MODULES:
        module = pkgutil.resolve_name(f"ipmbook{path}")
        own = [
            key
            for key, x in vars(module).items()
            if key[0] != "_" and (key.isupper() or getattr(x, "__module__", "") == module.__name__)
        ]
        names += [f"ipmbook{path}.{key}" for key in getattr(module, "__all__", own)]
    return dict(sorted(x for name in names for x in members(name, pkgutil.resolve_name(name))))


def pinned():
    lines = (line.partition(" ") for line in PINNED.read_text(encoding="utf-8").splitlines())
    return {name: json.loads(rest or "[]") for name, _, rest in lines}


def keeps(old, new):
    """Whether every call that fitted the old arguments fits the new.

    A default may change, with its upgrade step in CHANGELOG.md. It may not be taken away.
    """

    def names(arguments):
        return [x.partition("=")[0] for x in arguments]

    def required(arguments):
        return {x for x in arguments if "=" not in x and not x.startswith(("**", "..."))}

    placed = [x for x in names(old) if x[0] != "*"]
    is_in_place = names(new)[: len(placed)] == placed and set(names(old)) <= set(names(new))
    return is_in_place and required(new) <= required(old)


def broken():
    return [k for k, old in pinned().items() if k not in public() or not keeps(old, public()[k])]


def test_nothing_that_was_released_has_changed():
    assert broken() == []


def test_additions_are_recorded():
    assert public() == pinned(), "Run python -m tests.test_public_api"
    assert "ipmbook.IPM.replace" in pinned() and len(pinned()) > len(ipm.__all__)


@pytest.mark.parametrize(
    "new", [["a"], ["b=1", "a"], ["a", "b"], ["a", "*b=1"], ["a", "b=1", "*c"]]
)
def test_the_pin_notices_a_break(new):
    assert keeps(["a", "b"], ["a", "b=None"]) and keeps(["a", "b=1"], ["a", "b=2"])
    assert not keeps(["a", "b=1"], new) and keeps(["a", "b=1"], ["a", "b=1", "*c=0"])


if __name__ == "__main__":
    assert not broken(), f"These would break users' programs: {broken()}"
    lines = (f"{name} {json.dumps(own) if own else ''}".strip() for name, own in public().items())
    PINNED.write_text("\n".join(lines) + "\n", encoding="utf-8")
