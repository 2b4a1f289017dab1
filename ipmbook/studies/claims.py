"""A published figure beside ours. A page's checks list theirs in a variable `claims`, and the
build gathers them into the book's audit."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ipmbook._checks import one_of
from ipmbook.errors import DataError

_NUMBER = r"(-?\d+(?:\.\d+)?)"
#: "simulated" is synthetic in the paper too; "synthetic" stands in for data that are absent.
_DATA = ["real", "simulated", "synthetic", "calibrated"]

Limits = tuple[float, float]


def _rounding(printed: str) -> Limits:
    half = 0.5 * 10.0 ** -len(printed.partition(".")[2])
    return float(printed) - half, float(printed) + half


def quantiles(draws: Iterable[float]) -> Limits:
    lower, upper = np.quantile(list(draws), [0.025, 0.975])
    return float(lower), float(upper)


def around(value: float, se: float) -> Limits:
    return float(value - 1.96 * se), float(value + 1.96 * se)


@dataclass(frozen=True)
class Claim:
    """`published` is like "0.53", "33 to 42", "0.03 (0.01, 0.05)", or "< 1" with <, >, ≥ or =.

    `limits` are ours, and `uncertainty` says what they cover. `ours` may be None. `published_se` is
    the Monte Carlo error of the paper's figure, which widens them. Limits that then hold the figure
    are inconclusive if they span more than `widest`: by default, the size of the figure itself.
    """

    where: str
    quantity: str
    published: str
    ours: float | None
    limits: Limits | None
    uncertainty: str
    data: str
    note: str = ""
    published_se: float = 0.0
    widest: float | None = None

    @property
    def verdict(self) -> str:
        if one_of(self.data, _DATA, "data") == "synthetic" or self.ours is None:
            return "not tested"
        lower, upper = self.limits or (self.ours, self.ours)
        if not all(map(math.isfinite, [self.ours, lower, upper])):
            raise DataError(f"Our figure for {self.quantity!r} is not finite.")
        if self.data == "calibrated":
            return "not tested"
        lower = self.ours - math.hypot(self.ours - lower, 1.96 * self.published_se)
        upper = self.ours + math.hypot(upper - self.ours, 1.96 * self.published_se)
        if found := re.fullmatch(f"([<>≥=]) {_NUMBER}", self.published):
            sign, bound = found[1], float(found[2])
            if lower <= bound <= upper:
                return self._met(upper - lower, math.inf) if sign in "≥=" else "not shown"
            return "agrees" if sign in ("<" if upper < bound else ">≥") else "differs"
        pattern = rf"{_NUMBER}(?: to {_NUMBER}| \({_NUMBER}, {_NUMBER}\))?"
        if not (found := re.fullmatch(pattern, self.published)):
            raise DataError(f"Cannot read the published figure {self.published!r}.")
        least, most = _rounding(found[1])[0], _rounding(found[2] or found[1])[1]
        is_in_theirs = found[3] and float(found[3]) <= self.ours <= float(found[4])
        if (lower <= most and least <= upper) or is_in_theirs:
            return self._met(upper - lower, max(abs(least), abs(most)))
        return "differs"

    def _met(self, width: float, size: float) -> str:
        return "inconclusive" if width > (self.widest or size) else "agrees"
