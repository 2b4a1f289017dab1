"""The one way in which JAX compiles a function here: in 64 bits, quickly, and only once."""

import contextlib
import ctypes
import functools
import os
import platform
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from ipmbook._memory import fits_in_memory
from ipmbook.linalg import code_cache

_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # The older code generator takes half the time.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # Chains fill the cores.
}
_SMALLER = "Use fewer bins, ages, quality nodes or years."
_TURN = threading.RLock()  # Threads that need the same code wait for the first.


@functools.cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    known = {}
    for name, value in _OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x).lower(0).compile({name: value})
            known[name] = value
    return known


def _executable(lowered: Any) -> Any:
    device = jax.devices()[0]
    versions = jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS", "")
    key = code_cache.key_of(lowered.as_text(), device.device_kind, repr(_OPTIONS), *versions)
    if code := code_cache.read(key):
        with contextlib.suppress(Exception):  # Whatever is wrong with it, compiling will do.
            trees = lowered.in_tree, lowered.out_tree
            return serialize_executable.deserialize_and_load(code, *trees, None, [device])
    executable = lowered.compile(_options())
    try:
        code = serialize_executable.serialize(executable)[0]
    except (ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        return executable
    code_cache.write(key, code)
    if platform.libc_ver()[0] == "glibc":  # It would keep hundreds of MB of the compiler's heap.
        ctypes.CDLL(None).malloc_trim(0)
    return executable


def _in_order(tree: Any) -> Iterator[Any]:
    """Its leaves. NumPyro's own order for a distribution's differs between processes."""

    def is_distribution(node: Any) -> bool:
        return hasattr(node, "gather_pytree_data_fields")

    for leaf in jax.tree.leaves(tree, is_leaf=is_distribution):
        if is_distribution(leaf):
            yield from _in_order({x: vars(leaf).get(x) for x in leaf.gather_pytree_data_fields()})
        else:
            yield leaf


class Compiled:
    """A function whose first `static` arguments set its form, and whose others are trees of arrays.

    It gives NumPy arrays. Code for the last `kept` forms and shapes stays in memory.
    """

    def __init__(self, function: Callable[..., Any], static: int = 0, kept: int = 32) -> None:
        self._function, self._static = function, static
        self._ready = functools.lru_cache(kept)(self._compile)

    def _compile(self, form: tuple[Any, ...], tree: Any, kinds: tuple[Any, ...]) -> Any:
        order = list(_in_order(jax.tree.unflatten(tree, range(len(kinds)))))
        if Counter(order) != Counter(range(len(kinds))):  # It is a user's own kind of prior.
            order = list(range(len(kinds)))

        def flat(*ordered: Any) -> Any:
            leaves = (ordered[i] for i in np.argsort(order))
            return self._function(*form, *jax.tree.unflatten(tree, leaves))

        flat.__name__ = self._function.__name__
        shapes = (jax.ShapeDtypeStruct(*kinds[i]) for i in order)
        executable = _executable(jax.jit(flat, keep_unused=True).lower(*shapes))
        sizes = executable.memory_analysis()
        floats = (sizes.temp_size_in_bytes + sizes.output_size_in_bytes) / 8 if sizes else 0
        return (lambda *leaves: executable(*(leaves[i] for i in order))), floats

    def given(self, *first: Any) -> Callable[..., Any]:
        """A function of the other arguments, which must keep their shapes from call to call."""
        form, data = first[: self._static], first[self._static :]
        with jax.enable_x64(True):
            fixed = jax.device_put([np.asarray(x) for x in jax.tree.leaves(data)])
        found: list[Any] = []

        def run(*rest: Any) -> Any:
            leaves = [*fixed, *map(np.asarray, jax.tree.leaves(rest))]
            with jax.enable_x64(True):
                if not found:
                    kinds = tuple((x.shape, x.dtype) for x in leaves)
                    with _TURN:
                        code, floats = self._ready(form, jax.tree.structure((*data, *rest)), kinds)
                    # XLA's threads take some more when they start.
                    fits_in_memory(1.25 * floats, "This computation", _SMALLER)
                    found.append(code)
                return jax.tree.map(np.asarray, found[0](*leaves))

        return run

    def __call__(self, *arguments: Any) -> Any:
        return self.given(*arguments[: self._static])(*arguments[self._static :])


def compiled(static: int = 0, kept: int = 32) -> Callable[[Callable[..., Any]], Compiled]:
    return functools.partial(Compiled, static=static, kept=kept)
