"""Loops over years, and the derivatives that the tape does not give: with JAX, or without it.

`compiled` and `uncompiled` have the same three functions, with the same arguments and results.
"""

from types import ModuleType

from ipmbook.linalg import optional_jax


def backend() -> ModuleType:
    if optional_jax.why_absent():
        from ipmbook.analysis.backends import uncompiled

        return uncompiled
    from ipmbook.analysis.backends import compiled

    return compiled
