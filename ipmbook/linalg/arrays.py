"""Lets one piece of numerical code run on NumPy arrays, on a `tape`, or under JAX.

Plain analyses pass NumPy arrays, and their derivatives taped ones. Neither pays for compilation.
Samplers and time loops pass JAX tracers through the same functions.
"""

from typing import Any

import numpy as np
import scipy.special

from ipmbook.linalg import tape

Array = Any


def namespace(*arrays: Array) -> Any:
    """`jax.numpy` if any argument belongs to JAX, else `numpy` or the tape's version of it."""
    for array in arrays:
        if (kind := type(array)) is np.ndarray or array is None:
            continue
        if kind is tape.Taped:
            return tape.NUMPY
        if kind.__module__.startswith("jax"):
            import jax.numpy

            return jax.numpy
    return np


def is_jax(*arrays: Array) -> bool:
    return namespace(*arrays) not in (np, tape.NUMPY)


def held(array: Array) -> Array:
    """The same values, through which no derivative passes."""
    if not is_jax(array):
        return tape.plain(array)
    import jax

    return jax.lax.stop_gradient(array)


def special(*arrays: Array) -> Any:
    """The special functions that go with `namespace`."""
    if not is_jax(*arrays):
        return scipy.special
    import jax.scipy.special

    return jax.scipy.special


def read_only(values: Array) -> np.ndarray:
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array
