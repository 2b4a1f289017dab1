"""A free expression of variables and named parameters, such as ``L - (L - z) * exp(-k)``.

Its largest pieces that hold no parameter are *known*. They are evaluated first, with NumPy, and may
compare text. What is left is arithmetic on those and the parameters, which can be differentiated.

``sum``, ``max`` and ``min`` run over a ``seq(from, to, length.out)`` that stands inside them, which
is how a published model refers to its whole mesh.
"""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.formula import evaluation, grammar, learning, printing
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.grammar import Call, Constant, Name, Tree
from ipmbook.linalg.arrays import Array, held, namespace

Leaves = Mapping[str | int, Array]  # open names, and known pieces by position
Step = Callable[[Leaves], Array]
_REDUCTIONS = ("sum", "max", "min")
_STEPS = ("floor", "ceiling", "round", "trunc", "sign", "as.integer", "as.logical", "%/%", "!")
_LONGEST_SEQUENCE = 100_000
_MOST_NODES = 4000
_MOST_NESTED = 30


def read(text: str, parameters: Collection[str]) -> tuple[str, Tree]:
    """The text left of any ``~``, and the tree right of it, with ``pi`` filled in."""
    tree, left = grammar.parse(text), ""
    if isinstance(tree, Call) and tree.function == "~":
        tilde = next(token.start for token in grammar.tokens(text) if token.text == "~")
        tree, left = tree.arguments[-1], text[:tilde].strip()
    evaluation.require_shallow(tree)
    return left, tree if "pi" in parameters else substituted(tree, {"pi": Constant(np.pi)})


def substituted(tree: Tree, values: Mapping[str, Tree]) -> Tree:
    return grammar.rewritten(tree, lambda x: values.get(x.name, x) if isinstance(x, Name) else x)


def written_out(tree: Tree, definitions: Mapping[str, Tree], within: tuple[str, ...] = ()) -> Tree:
    """With no brackets, and each defined name replaced by what it stands for."""
    done: dict[str, Tree] = {}

    def change(node: Tree) -> Tree:
        if isinstance(node, Name) and (name := node.name) in definitions:
            if name in within or len(within) > _MOST_NESTED:
                raise ModelError(f"{name!r} is defined by itself, or through too many others.")
            if name not in done:
                done[name] = written_out(definitions[name], definitions, (*within, name))
            return done[name]
        return grammar.bare(node)

    return require_small(grammar.rewritten(tree, change))


def require_small(tree: Tree) -> Tree:
    evaluation.require_shallow(tree)
    if next(itertools.islice(grammar.walk(tree), _MOST_NODES, None), None):
        raise ModelError(f"Written out, an expression has over {_MOST_NODES:,} operations.")
    return tree


def abbreviated(tree: Tree, pieces: Mapping[str, Tree], used: dict[str, Tree]) -> Tree:
    """The reverse of `written_out`, for `pieces` that are written out. `used` gets those met."""

    def inside(call: Call) -> Tree:
        keywords = tuple((key, abbreviated(x, pieces, used)) for key, x in call.keywords)
        arguments = tuple(abbreviated(x, pieces, used) for x in call.arguments)
        return Call(call.function, arguments, keywords)

    if not isinstance(tree, Call):
        return tree
    if (name := next((name for name, x in pieces.items() if x == tree), None)) is None:
        return inside(tree)
    if name not in used:
        used[name] = tree  # It keeps its place before its own pieces.
        used[name] = inside(tree)
    return Name(name)


def is_step(node: Tree) -> bool:
    """Whether its value only jumps as its arguments change."""
    return grammar.is_comparison(node) or grammar.called(node) in _STEPS


def _as_corner(node: Tree) -> Tree:
    """``ifelse(x < least, least, x)`` chooses between the sides of its test, so it only bends."""
    if isinstance(node, Call) and grammar.called(node) == "ifelse":
        test, yes, no = evaluation.arguments(node).values()
        match test:
            case Call("<" | "<=" | ">" | ">=", sides) if sides in [(yes, no), (no, yes)]:
                return Call("c", sides)
    return node


def at_jumps(tree: Tree) -> Iterator[str]:
    """The names in conditions and roundings, and at the edge of a density."""
    for node in grammar.walk(grammar.rewritten(tree, _as_corner)):
        if isinstance(node, Call) and grammar.called(node) == "dexp":
            yield from grammar.variables_in(evaluation.arguments(node)["x"])
        elif is_step(node) or grammar.called(node) == "dunif":
            yield from grammar.variables_in(node)


def over_mesh(midpoints: np.ndarray) -> Tree:
    """Stands for the trait inside a sum over these midpoints."""
    ends = (Constant(float(x)) for x in midpoints[[0, -1]])
    return Call("seq", tuple(ends), (("length.out", Constant(len(midpoints))),))


def _sequence(call: Call) -> np.ndarray:
    given = evaluation.matched(call, "from to length.out")
    if given and "length.out" in dict(call.keywords):
        first, last, count = (evaluation.numbers(x) for x in given.values())
        if len(first) == len(last) == len(count) == 1 and 1 <= count[0] <= _LONGEST_SEQUENCE:
            return np.linspace(first[0], last[0], int(count[0]))
    raise ModelError(f"Write {printing.text(call)!r} as seq(from, to, length.out=n), with numbers.")


def _has_sequence(tree: Tree) -> bool:
    return any(grammar.called(node) == "seq" for node in grammar.walk(tree))


def _only_where(is_used: Array, leaves: Leaves, keys: Collection[str | int]) -> Leaves:
    """No derivative comes back from elsewhere, where it may be NaN."""
    traced = ((x, leaves[x]) for x in sorted(keys, key=str) if namespace(leaves[x]) is not np)
    return {**leaves, **{key: namespace(x).where(is_used, x, held(x)) for key, x in traced}}


class Arithmetic:
    """`tree`, made ready for values of the names in `open_names`. Refused if it is not valid."""

    def __init__(self, tree: Tree, open_names: Collection[str]) -> None:
        evaluation.require_shallow(tree)
        self._open, self.known = set(open_names), list[Tree]()
        self._step, self._keys = self._compiled(tree, False)

    def known_values(self, variables: Variables) -> list[Array]:
        return [evaluation.as_number(evaluation.evaluate(x, variables), x) for x in self.known]

    def __call__(self, known: Sequence[Array], values: Mapping[str, Array]) -> Array:
        leaves: Leaves = {**dict(enumerate(known)), **values}  # type: ignore[dict-item]
        result = self._step(leaves)
        if (xp := namespace(result)) is np:
            return np.asarray(result)
        return self._step(_only_where(xp.isfinite(result), leaves, self._keys))

    def _compiled(self, tree: Tree, is_inside: bool) -> tuple[Step, set[str | int]]:
        """A function of the leaves, and which of them it reads. `is_inside` a sum, or the like."""
        tree = grammar.bare(tree)
        key: str | int | None = None
        if isinstance(tree, Constant) and not isinstance(tree.value, str):
            constant = np.float64(tree.value)
            return lambda leaves: constant, set()
        if isinstance(tree, Name) and tree.name in self._open:
            key = tree.name
        elif self._open.isdisjoint(grammar.variables_in(tree)) and not _has_sequence(tree):
            evaluation.require_valid(tree)
            self.known += [tree] * (tree not in self.known)
            key = self.known.index(tree)
        if key is not None:
            return lambda leaves: leaves[key], {key}
        assert isinstance(tree, Call)
        name = str(grammar.called(tree))
        if name == "seq" and is_inside:
            sequence = _sequence(tree)
            return lambda leaves: sequence, set()
        if name in _REDUCTIONS and len(tree.children) == 1 and _has_sequence(tree):
            return self._reduction(name, tree.children[0])
        function, operands = evaluation.operation(tree)
        steps, each = zip(*(self._compiled(x, is_inside) for x in operands), strict=True)
        keys = set().union(*each)
        if name != "ifelse":
            return lambda leaves: function(*[step(leaves) for step in steps]), keys

        def choice(leaves: Leaves) -> Array:
            test, both = steps[0](leaves), [leaves, leaves]
            if namespace(*(leaves[x] for x in keys)) is not np:
                both = [_only_where(x, leaves, keys) for x in (test != 0, test == 0)]
            return function(test, steps[1](both[0]), steps[2](both[1]))

        return choice, keys

    def _reduction(self, name: str, inner: Tree) -> tuple[Step, set[str | int]]:
        step, keys = self._compiled(inner, True)
        ordered = sorted(keys, key=str)  # so that every process writes the same program

        def reduced(leaves: Leaves) -> Array:
            lifted = {x: namespace(leaves[x]).asarray(leaves[x])[..., None] for x in ordered}
            values = step(lifted)
            return getattr(values, name)(-1) if np.ndim(values) else values

        return reduced, keys

    @property
    def needs_data(self) -> bool:
        return any(map(learning.needs_data, self.known))
