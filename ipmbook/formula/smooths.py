"""Reads mgcv's ``s``, ``te`` and ``ti``, and ``hgam``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ipmbook._checks import one_of, whole
from ipmbook.errors import ModelError
from ipmbook.formula import evaluation, grammar, printing
from ipmbook.formula.factors import Factor
from ipmbook.formula.grammar import Call, Constant, Name, Precedence, Tree

HGAM_TYPES = ("G", "GS", "GI", "S", "I")
_SETTINGS = {"s": ("k", "bs", "by", "m", "fx", "xt"), "te": ("k", "bs", "by", "fx")}


@dataclass(frozen=True)
class SmoothTerm:
    text: str
    factors: tuple[Factor, ...]  # one, or two for a tensor product; any number for type "re"
    type: str = "G"  # an HGAM's, of which s(z) is "G"; or mgcv's "fs", "re", "te" or "ti"
    sizes: tuple[int, ...] = ()
    bases: tuple[str, ...] = ("tp",)
    group: tuple[Factor, ...] = ()
    by: tuple[Factor, ...] = ()  # a number, a category, or the categories of an interaction
    order: int = 2  # of the derivative that is penalised
    is_fixed: bool = False  # with no penalty


def crossed(tree: Tree, precedence: Precedence) -> tuple[Factor, ...]:
    """``a``, ``a:b`` or ``interaction(a, b)``."""
    match grammar.bare(tree):
        case Call(":" | "interaction", parts) if parts:
            return tuple(factor for part in parts for factor in crossed(part, precedence))
    return (Factor.of(tree, precedence),)


def _each(given: Mapping[str, Tree], key: str, default: Any, count: int) -> tuple[Any, ...]:
    values = evaluation.constants(given.get(key, Constant(default)))
    if len(values) not in (1, count):
        raise ModelError(f"{key}={printing.text(given[key])} needs one value, or one a variable.")
    return tuple(default if x == -1 else x for x in values * (count // len(values)))


def numeric(tree: Tree, precedence: Precedence) -> Factor:
    """What is smoothed, or is an offset: never a category, nor several columns."""
    evaluation.require_valid(tree)
    return Factor(Factor.of(tree, precedence).text, tree)


def _hgam(call: Call, text: str, precedence: Precedence) -> SmoothTerm:
    if (given := evaluation.matched(call, "x group type [k]")) is None:
        raise ModelError(f'Cannot read {text!r}. Write hgam(z, year, "GS") as a whole term.')
    kind = given["type"].value if isinstance(given["type"], Constant) else None
    kind = one_of(kind or printing.text(given["type"]), HGAM_TYPES, f"The type in {text!r}")
    size = whole(_each(given, "k", 10, 1)[0], f"k in {text!r}", 3)
    group = crossed(given["group"], precedence) if kind != "G" else ()
    return SmoothTerm(text, (numeric(given["x"], precedence),), kind, (size,), group=group)


def read_smooth(call: Call, precedence: Precedence) -> SmoothTerm:
    evaluation.require_shallow(call)
    text, kind = printing.text(call), str(grammar.called(call))
    if kind == "hgam":
        return _hgam(call, text, precedence)
    given, placed, known = dict(call.keywords), list(call.arguments), _SETTINGS.get(kind)
    placed += [given.pop("x")] if "x" in given else []
    if kind == "s" and len(placed) == 2 and isinstance(placed[1], Constant):
        given["k"] = placed.pop()

    def refusal(why: str) -> ModelError:
        return ModelError(f"Cannot read {grammar.shortened(text)}. {why}")

    if set(given) - set(known := known or _SETTINGS["te"]) or not placed:
        raise refusal(f"Write {kind}(z, k=6) and the like. It takes {', '.join(known)}.")
    by = crossed(given["by"], precedence) if given.get("by", Name("NA")) != Name("NA") else ()
    bases = _each(given, "bs", "tp" if kind == "s" else "cr", 1 if kind == "s" else len(placed))
    group: tuple[Factor, ...] = ()
    if (kind, bases) == ("s", ("re",)):
        factors = tuple(x for tree in placed for x in crossed(tree, precedence))
        return SmoothTerm(text, factors, "re", by=by)
    if (kind, bases) == ("s", ("fs",)):
        if len(placed) != 2 or by:
            raise refusal('Write s(z, year, bs="fs").')
        kind, group, inner = "fs", crossed(placed.pop(), precedence), given.pop("xt", None)
        if isinstance(inner, Call) and inner.function == "list" and len(inner.children) == 1:
            inner = inner.children[0]
        bases = evaluation.constants(inner) if inner else ("tp",)
    if len(placed) > (1 if kind in ("s", "fs") else 2):
        raise refusal('For two numbers write te(x, z); for a category, s(z, year, bs="fs").')
    if set(bases) - {"tp", "cr"} or len(bases) != len(placed) or "xt" in given:
        raise refusal('bs may be "tp" or "cr"; and in s(), "re" or "fs".')
    sizes = _each(given, "k", 10 if kind in ("s", "fs") else 5, len(placed))
    order = one_of(_each(given, "m", 2, 1)[0], [1, 2], f"m in {text!r}")
    return SmoothTerm(
        text,
        tuple(numeric(x, precedence) for x in placed),
        kind if kind == "fs" or len(placed) > 1 else "G",
        tuple(whole(k, f"k in {text!r}", 3) for k in sizes),
        bases,
        group,
        by,
        order if bases == ("tp",) else 2,  # mgcv ignores m for a cubic spline.
        evaluation.flag(given, "fx", False),
    )
