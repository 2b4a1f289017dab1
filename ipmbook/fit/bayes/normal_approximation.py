"""A normal approximation at the posterior's mode, in the sampler's unbounded coordinates."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

from ipmbook.errors import ConvergenceError, ModelError
from ipmbook.fit.bayes import padding
from ipmbook.fit.bayes.log_posterior import Joint
from ipmbook.fit.bayes.unknowns import Coefficients, Levels, Scalar, Smooth
from ipmbook.linalg.arrays import Array
from ipmbook.linalg.compiling import compiled
from ipmbook.linalg.whitening import square_root

_LEAST_ROWS = 8192
_STEP = 1e-5  # of the differences of exact gradients that give the Hessian
_MOST_SHIFT = 0.01  # that one more Newton step may still make, in posterior sds
# Two sds from its mode, a normal log density has fallen by 2.
_LEAST_FALL, _MOST_FALL = 0.5, 8.0
_MOST_CUT = 0.02  # of the draws, for making a rate impossible

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]


@compiled()
def _log_posterior(joint: Joint, free: Array) -> tuple[Array, Array]:
    value, slope = jax.value_and_grad(joint.log_posterior)(free)
    return value, slope


def padded(joint: Joint) -> Joint:
    """The same posterior with arrays of a standard size, so that replicates share a compilation."""
    if any(isinstance(unknown, Levels | Smooth) for unknown in joint.unknowns):
        raise ModelError(
            "A mode over random effects or smooths gives biased variances. Use method='nuts'."
        )
    if joint.counts is not None and joint.counts.traits == "overlap":
        raise ModelError("The overlap has corners, so it has no curvature. Use method='nuts'.")
    joint = dataclasses.replace(joint, recaptures=joint.recaptures and joint.recaptures.padded())
    length = _LEAST_ROWS
    while any(len(each.y) > length for each in joint.regressions.values()):
        length *= 4
    return padding.padded(joint, dict.fromkeys(joint.regressions, length))


def cost_function(joint: Joint) -> Cost:
    """The negative log posterior and its gradient."""
    density = _log_posterior.given(joint)

    def cost(free: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = density(free)
        is_finite = np.isfinite(value + slope.sum())
        return (-float(value), -slope) if is_finite else (np.inf, np.zeros(len(free)))

    return cost


def find_mode(cost: Cost, size: int) -> tuple[np.ndarray, float, np.ndarray]:
    """The mode, the cost there, and a square root of the covariance."""
    free, root, options = np.zeros(size), np.eye(size), {"gtol": 1e-3}

    def nearby(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = cost(free + root @ x)
        return value, slope @ root

    # Starting again clears a curvature that was learnt far from the mode. It is then in units of
    # the posterior's sds, since along a wide one a small slope can still be far from the mode.
    for _ in range(4):
        with np.errstate(all="ignore"):
            found = scipy.optimize.minimize(
                nearby, 0 * free, jac=True, method="BFGS", options=options
            )
        free = free + root @ found.x
        least, slope = nearby(0 * free)
        hessian = np.array([nearby(step)[1] - slope for step in _STEP * np.eye(size)]) / _STEP
        if np.isfinite(least + hessian.sum()):
            curvatures, axes = scipy.linalg.eigh((hessian + hessian.T) / 2)
            if curvatures[0] > 0:
                root = root @ (axes := axes / np.sqrt(curvatures))
                if np.linalg.norm(slope @ axes) < _MOST_SHIFT:
                    return free, least, root
    raise ConvergenceError(
        "No mode of the posterior was found. Check that the model can give the counts at all, give "
        "firmer priors, or use method='nuts'. A parameter at a limit, such as a ceiling of 1, "
        "needs a bounded prior."
    )


def sample(joint: Joint, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, list[str]]:
    """Free coordinates as one chain, and what is wrong with the approximation."""
    cost = cost_function(joint)
    mode, least, root = find_mode(cost, joint.size)
    falls = np.array([[cost(mode + s * axis)[0] - least for s in (-2, 2)] for axis in root.T])
    problems = []
    if (is_poor := ((falls < _LEAST_FALL) | (falls > _MOST_FALL)).any(1)).any():
        names = [
            name
            for u in joint.unknowns
            for name in (
                u.names
                if isinstance(u, Coefficients)
                else [u.name]
                if isinstance(u, Scalar)
                else []
            )
        ]
        worst = names[np.argmax((root[:, is_poor] ** 2).sum(1) / (root**2).sum(1))]
        problems.append(f"The posterior is far from normal in {worst!r}. Use method='nuts'.")
    noise = rng.standard_normal((draws, joint.size))
    if draws > 2 * joint.size:  # Whitened draws have the approximation's exact mean and covariance.
        noise = scipy.linalg.polar(noise - noise.mean(0))[0] * np.sqrt(draws - 1)
    root = square_root(root @ root.T)  # Rounding can turn the axes, and a seed's draws with them.
    free = mode + noise @ root.T
    if joint.has_expressions and (share := _redraw(cost, free, mode, root, rng)) > _MOST_CUT:
        problems.append(
            f"{share:.0%} of the normal approximation lies where a rate is not possible, and was "
            "left out. Give bounded priors, or use method='nuts'."
        )
    return free[None], problems


def _redraw(
    cost: Cost, free: np.ndarray, mode: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> float:
    """Replace the draws that the posterior rules out, and give their share."""
    tries = 0
    for i in range(len(free)):
        while np.isinf(cost(free[i])[0]):
            free[i], tries = mode + root @ rng.standard_normal(len(mode)), tries + 1
            if tries > 20 * len(free):
                raise ConvergenceError(
                    "Nearly all of the normal approximation lies where a rate is not possible. "
                    "Give bounded priors, or use method='nuts'."
                )
    return tries / (tries + len(free))
