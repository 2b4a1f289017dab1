"""Links: from a mean to the scale on which terms add up, and back. All run under JAX too."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ipmbook.linalg.arrays import Array, namespace, special

Function = Callable[[Array], Array]


class Link(NamedTuple):
    name: str
    of: Function  # from the mean
    inverse: Function
    slope: Function  # of the inverse
    # The log odds and their slope, where going through a probability near 1 would lose them.
    log_odds: tuple[Function, Function] | None = None
    has_units: bool = False  # whether its scale changes with the units of the outcome


def _exp(x: Array) -> Array:
    return namespace(x).exp(x)


def _log(x: Array) -> Array:
    return namespace(x).log(x)


def _square(x: Array) -> Array:
    return namespace(x).where(x < 0, np.nan, x * x)  # No mean has a negative root.


def _expit(x: Array) -> Array:
    return special(x).expit(x)


def _log_normal_density(x: Array) -> Array:
    return -0.5 * x * x - 0.5 * np.log(2 * np.pi)


def _log_tails(x: Array, sign: int) -> Array:
    return special(x).log_ndtr(x) + sign * special(x).log_ndtr(-x)


def _hazard(eta: Array) -> Array:
    return _exp(namespace(eta).clip(eta, -700, 300))


def _happens(eta: Array) -> Array:
    return -namespace(eta).expm1(-_hazard(eta))


_ALL = [
    Link("identity", lambda x: x, lambda x: x, lambda x: 1.0, has_units=True),
    Link("log", _log, _exp, _exp),
    Link("logit", lambda p: special(p).logit(p), _expit, lambda x: _expit(x) * _expit(-x)),
    Link(
        "probit",
        lambda p: special(p).ndtri(p),
        lambda x: special(x).ndtr(x),
        lambda x: _exp(_log_normal_density(x)),
        (lambda x: _log_tails(x, -1), lambda x: _exp(_log_normal_density(x) - _log_tails(x, 1))),
    ),
    Link(
        "cloglog",
        lambda p: _log(-namespace(p).log1p(-p)),
        _happens,
        lambda x: _exp(x - _hazard(x)),
        (lambda x: _hazard(x) + _log(_happens(x)), lambda x: _hazard(x) / _happens(x)),
    ),
    Link("inverse", lambda x: 1 / x, lambda x: 1 / x, lambda x: -1 / (x * x), has_units=True),
    Link("sqrt", lambda x: namespace(x).sqrt(x), _square, lambda x: 2 * x, has_units=True),
]
LINKS = {link.name: link for link in _ALL}
