r"""Density dependence: :math:`n_{t+1} = K(N_t) \, n_t`, where :math:`N = c^T n`, a total.

At an equilibrium :math:`\lambda(N) = 1`, and :math:`n` has the stable structure of :math:`K(N)`.
A small disturbance is multiplied each year by the Jacobian :math:`K + (K'(N) \, n) \, c^T`, and
dies away if all its eigenvalues lie inside the unit circle. The weights :math:`c` are 1 by default.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import finite, listing
from ipmbook._frozen import Frozen
from ipmbook.analysis.checked import checked, of_numbers
from ipmbook.analysis.growth.asymptotic import eigenvectors, solve
from ipmbook.errors import ConvergenceError, ModelError, UndefinedWarning, _warn
from ipmbook.linalg.eigen import leading_root
from ipmbook.linalg.operators import Operator
from ipmbook.model.interface import core_of, kernels_of
from ipmbook.model.ipm import IPM
from ipmbook.model.tolerances import Figures, figure

_GRID = np.log(10) * np.linspace(-3, 12, 61)  # of log N
_STEP = 1e-5
Excess = Callable[[float], float]  # lambda - 1, of log N


class NoEquilibrium(ModelError):
    pass


class Equilibrium(Frozen):
    """The result of `equilibrium`. Give it to `sensitivity` or `elasticity` for those of its size.

    Attributes
    ----------
    size : float
        The N at which lambda is 1: the total, weighted by the model's `density` if it has one.
    numbers : Series
        The number in each state.
    model : IPM
        The model with ``N`` fixed at that size, for any other analysis.
    eigenvalue : complex
        The Jacobian's largest. Its modulus is what is left of a small disturbance after a year.

    Examples
    --------
    >>> recruits = ipm.Rate("recruits", "N", family="poisson", coef=[1.5, -0.01])
    >>> resting = ipm.equilibrium(ipm.IPM(None, P=0, F=recruits))
    >>> round(resting.size), resting.is_stable, round(ipm.growth_rate(resting.model), 3)
    (150, True, 1.0)
    """

    size: float
    numbers: pd.Series
    model: IPM
    eigenvalue: complex
    _slope: float  # d lambda / d log N

    def __init__(self, crowded: IPM, size: float) -> None:
        model = crowded.at(N=size)
        v, w = eigenvectors(solve(model))
        up, down = (kernels_of(crowded.at(N=size * np.exp(h))).K.dot(w) for h in (_STEP, -_STEP))
        K, feedback = kernels_of(model).K, (up - down) / (2 * _STEP)
        weights = core_of(model).crowding
        if not (each := float(weights @ w)) > 1e-12 * weights.max():
            raise NoEquilibrium(f"At N = {size:.5g}, nobody in the stable structure adds to N.")
        jacobian = Operator(
            K.size,
            lambda n: K.dot(n) + (n @ weights / each)[:, None] * feedback,
            lambda rows: K.rdot(rows) + (rows @ feedback / each)[:, None] * weights,
        )
        self._set(
            size=size,
            numbers=pd.Series(size / each * w, model.states, name="numbers"),
            model=model,
            eigenvalue=leading_root(jacobian),
            _slope=float(v @ feedback),
        )

    @property
    def is_stable(self) -> bool:
        """Whether small disturbances die away."""
        return abs(self.eigenvalue) < 1

    @property
    def period(self) -> float:
        """The years in one swing of a small disturbance; infinite if it does not swing."""
        angle = abs(np.angle(self.eigenvalue))
        return float(2 * np.pi / angle) if angle > 1e-9 else np.inf

    def __repr__(self) -> str:
        swing = f", period {self.period:.3g}" if np.isfinite(self.period) else ""
        state = "stable" if self.is_stable else "unstable"
        modulus = f"modulus {abs(self.eigenvalue):.3f}"
        return f"Equilibrium at N = {self.size:.5g}: {state} ({modulus}{swing})"


def require_density(model: Any) -> None:
    if (
        not isinstance(model, IPM)
        or "N" not in core_of(model).cycle.required
        or "N" in core_of(model).fixed
    ):
        raise ModelError(
            "This needs an IPM with a rate that uses N, the population's size, and with N not "
            "fixed by at()."
        )


def crossings(excess: Excess) -> list[tuple[float, float]]:
    """Every pair of sizes between which lambda passes 1."""
    from scipy.optimize import minimize_scalar

    seen: dict[float, float] = {}
    failure: Exception | None = None
    for x in _GRID:
        try:
            seen[x] = excess(x)
        except (ModelError, ConvergenceError) as error:  # A rate need not be valid at every size.
            failure = error
            if seen:
                seen |= _up_to_edge(excess, max(seen), x)
                break
            continue
        if seen[x] < -0.999 and max(seen.values()) > 0:
            break
    if not seen:
        raise failure or AssertionError
    xs, ys = np.array(sorted(seen.items())).T
    # A narrow peak or trough may pass 1 between two points of the grid.
    for i in np.flatnonzero(abs(ys[1:-1]) < np.minimum(abs(ys[:-2]), abs(ys[2:])) - 1e-9):
        nearest = minimize_scalar(lambda x, y=ys[i + 1]: y * excess(x), bounds=xs[[i, i + 2]]).x
        seen[nearest] = excess(nearest)
    xs, ys = np.array(sorted(seen.items())).T
    xs, ys = xs[abs(ys) > 1e-12], ys[abs(ys) > 1e-12]
    if pairs := [(xs[i], xs[i + 1]) for i in np.flatnonzero(np.diff(np.sign(ys)))]:
        return pairs
    fate = "above 1, so growth is never checked" if ys.sum() > 0 else "at most 1, so it never grows"
    raise NoEquilibrium(
        f"There is no equilibrium from N = {np.exp(min(seen)):.3g} to {np.exp(max(seen)):.3g}: "
        f"lambda is always {fate}.{f' Beyond that: {failure}' if failure else ''}"
    )


def _up_to_edge(excess: Excess, valid: float, invalid: float) -> dict[float, float]:
    seen = {}
    for _ in range(12):
        middle = (valid + invalid) / 2
        try:
            seen[middle], valid = excess(middle), middle
        except (ModelError, ConvergenceError):
            invalid = middle
    return seen


def _around(excess: Excess, x: float) -> list[tuple[float, float]]:
    try:
        for reach in 0.05 * 2.0 ** np.arange(7):
            for other in (x + reach, x - reach)[:: 1 if excess(x) > 0 else -1]:
                if excess(x) * excess(other) < 0:
                    return [(x, other)]
    except (ModelError, ConvergenceError):
        pass  # The scan copes with sizes at which a rate is not valid, or reports them.
    return crossings(excess)


def _of_equilibrium(found: Equilibrium, _: Any) -> Figures:
    figures = {"the equilibrium": figure(found.size), "its modulus": figure(abs(found.eigenvalue))}
    return figures | of_numbers(found.numbers, " at the equilibrium")


@checked(_of_equilibrium)
def equilibrium(model: IPM, near: float | None = None) -> Equilibrium:
    """The size at which a density-dependent population replaces itself, and its stability.

    Parameters
    ----------
    model : IPM
        With ``N``, the population's size, in some formula. Fix other variables with `IPM.at`.
    near : float, optional
        Look first around this size, which is quicker, and chooses among several equilibria.
        Otherwise sizes from 0.001 to 1e12 are searched, and the result is the one at which
        growth turns to decline. Several of those are an error. A warning lists any Allee threshold.

    Examples
    --------
    >>> recruits = ipm.Rate("recruits", "N", family="poisson", coef=[1.5, -0.01])
    >>> ipm.equilibrium(ipm.IPM(None, P=0, F=recruits))
    Equilibrium at N = 150: stable (modulus 0.500, period 2)
    """
    from scipy.optimize import brentq

    require_density(model)
    if near is not None and finite(near, "near") <= 0:
        raise ModelError(f"near is a population's size, so it must be positive, not {near}.")

    @functools.cache
    def excess(x: float) -> float:
        return kernels_of(model.at(N=float(np.exp(x)))).perron.root - 1

    pairs = crossings(excess) if near is None else _around(excess, np.log(near))
    roots = np.array([brentq(excess, *pair, xtol=1e-12) for pair in pairs])
    if near is None:
        chosen = roots[np.argmax([excess(pair[0]) > 0 for pair in pairs])]
    else:
        chosen = roots[np.argmin(abs(roots - np.log(near)))]
    if abs(excess(chosen)) > 1e-8:
        raise NoEquilibrium(
            f"Lambda jumps past 1 at N = {np.exp(chosen):.5g} without equalling it, so there is no "
            "equilibrium. Use project to follow the population."
        )
    if near is None and len(roots) > 1:
        sizes = listing(float(f"{size:.5g}") for size in np.exp(roots))
        message = f"There are equilibria at N = {sizes}. Choose one with near=."
        if sum(excess(pair[0]) > 0 for pair in pairs) > 1:
            raise ModelError(message)
        _warn(message, UndefinedWarning)  # The others are thresholds, which nothing returns to.
    return Equilibrium(model, float(np.exp(chosen)))
