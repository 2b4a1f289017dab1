"""Two special functions that JAX lacks, or cannot differentiate in every argument."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.special

from ipmbook.linalg.arrays import Array, is_jax, namespace

_STEP = 1e-5


def owens_t(h: Array, a: Array) -> Array:
    xp = namespace(h, a)
    if xp is np:
        return scipy.special.owens_t(h, a)
    nodes, weights = np.polynomial.legendre.leggauss(64)
    end = xp.arctan(a)
    secants = 1 / xp.cos(end[..., None] * (nodes + 1) / 2)
    return end * (xp.exp(-0.5 * (h[..., None] * secants) ** 2) @ weights) / (4 * np.pi)


def incomplete_beta(a: Array, b: Array, x: Array) -> Array:
    if not is_jax(a, b, x):
        return scipy.special.betainc(a, b, x)
    return _differentiable_beta()(*namespace(a, b, x).broadcast_arrays(a, b, x * 1.0))


@functools.cache
def _differentiable_beta() -> Callable[..., Array]:
    """The derivatives by a and b are central differences, good to about eight digits."""
    import jax
    import jax.numpy as jnp
    from jax.scipy.special import betainc, betaln

    function = jax.custom_jvp(lambda a, b, x: betainc(a, b, x))

    def derivative(point: tuple[Array, ...], change: tuple[Array, ...]) -> tuple[Array, Array]:
        a, b, x = point
        up, down = 1 + _STEP, 1 - _STEP
        by_a = (betainc(a * up, b, x) - betainc(a * down, b, x)) / (2 * _STEP * a)
        by_b = (betainc(a, b * up, x) - betainc(a, b * down, x)) / (2 * _STEP * b)
        density = jnp.exp((a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - betaln(a, b))
        by_x = jnp.where((x > 0) & (x < 1), density, 0)
        return betainc(a, b, x), by_a * change[0] + by_b * change[1] + by_x * change[2]

    function.defjvp(derivative)
    return function
