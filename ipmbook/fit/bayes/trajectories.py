"""The No-U-Turn sampler's draws (Hoffman and Gelman 2014), under JAX.

A trajectory doubles, forward or back at random, until it or any of its halves turns back on itself.
One of its points is chosen in proportion to its density, favouring the newest half (Betancourt
2017). The momenta have unit variance, since a `Frame` carries the metric.

NumPyro has the same sampler, but takes four times as long to compile. Here the random numbers come
from NumPy, the metric is learnt outside, and the gradient stands in one place only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ipmbook.linalg.arrays import Array

DEEPEST, DRAWS = 10, 25  # doublings of a trajectory, and draws in one call
STATISTICS = ("diverging", "energy", "n_steps", "acceptance_rate")
_DIVERGENT = 1000.0  # an error in the energy


def _partners(step: int) -> list[list[bool]]:
    """Step i of a doubling keeps its point, and the one before, in the row of its count of 1 bits.

    These are the ones that it must not have turned back toward: the first of each stretch that it
    closes. As in Stan, each half of a stretch is tried with one point of the other half too, or a
    trajectory of just over a full circle would go unnoticed.
    """
    row, lowest = step.bit_count(), (step & (step + 1)).bit_count()
    return [[min(lowest, row - 1) <= k < row, lowest < k < row] for k in range(DEEPEST)]


_ROW = np.array([step.bit_count() for step in range(2 ** (DEEPEST - 1))])
_PARTNERS = np.array([_partners(step) for step in range(len(_ROW))])

Potential = Callable[[Array], tuple[Array, Array]]  # the negative log density, and its gradient


class Point(NamedTuple):
    position: Array
    slope: Array
    cost: Array


class Noise(NamedTuple):
    """For each of `DRAWS` draws."""

    momentum: Array
    directions: Array  # 1 or -1, for each doubling
    log_chances: Array  # one for each step, and then one for each doubling

    @classmethod
    def drawn(cls, rng: np.random.Generator, size: int) -> "Noise":
        return cls(
            rng.standard_normal((DRAWS, size)),
            rng.choice([-1.0, 1.0], (DRAWS, DEEPEST)),
            -rng.standard_exponential((DRAWS, 2**DEEPEST + DEEPEST)),
        )


class _Path(NamedTuple):
    chosen: Point
    energy: Array  # of that point
    log_weight: Array
    steps: Array
    accepted: Array  # the sum over steps of the chance of accepting each
    has_turned: Array
    has_diverged: Array

    @property
    def goes_on(self) -> Array:
        return ~(self.has_turned | self.has_diverged)


def _either(test: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), yes, no)


def _extension(
    potential: Potential, path: _Path, end: Array, step: Array, energy: Array, log_chances: Array
) -> tuple[_Path, Array, Array]:
    """As many steps again as `path` has points, from an `end`: its position, momentum and slope.

    Gives the new end too, and the position and momentum of the first new point.
    """
    before = path.steps

    def leapfrog(state: tuple[Any, ...]) -> tuple[Any, ...]:
        new, (q0, p0, slope, product), kept = state
        p = p0 - step / 2 * slope
        cost, slope = potential(q := q0 + step * p)
        p = p - step / 2 * slope
        gain = energy - (here := cost + p @ p / 2)
        gain = jnp.where(jnp.isfinite(gain), gain, -jnp.inf)
        total = jnp.logaddexp(new.log_weight, gain)
        is_chosen = log_chances[new.steps] < gain - total
        row, partners = (jnp.asarray(x)[new.steps - before] for x in (_ROW, _PARTNERS))
        own = q @ p
        positions, momenta, products = kept = [
            jax.lax.dynamic_update_slice_in_dim(rows, jnp.stack(pair), 2 * row, 0)
            for rows, pair in zip(kept, [(q, q0), (p, p0), (own, product)], strict=True)
        ]
        is_back = (step * (momenta @ q - products) <= 0) | (step * (own - positions @ p) <= 0)
        chosen, its = _either(is_chosen, (Point(q, slope, cost), here), (new.chosen, new.energy))
        new = _Path(
            chosen,
            its,
            total,
            new.steps + 1,
            new.accepted + jnp.exp(jnp.minimum(gain, 0)),
            (partners.ravel() & is_back).any(),
            gain < -_DIVERGENT,
        )
        return new, (q, p, slope, own), kept

    rows = jnp.zeros((2 * DEEPEST, end.shape[1]))
    start = path._replace(log_weight=-jnp.inf), (*end, 0.0), [rows, rows, rows[:, 0]]
    new, last, kept = jax.lax.while_loop(
        lambda state: state[0].goes_on & (state[0].steps <= 2 * before), leapfrog, start
    )
    return new, jnp.stack(last[:3]), jnp.stack([kept[0][0], kept[1][0]])


def _draw(potential: Potential, point: Point, step: Array, deepest: Array, noise: Noise) -> _Path:
    energy = point.cost + noise.momentum @ noise.momentum / 2

    def double(state: tuple[_Path, Array, Array]) -> tuple[_Path, Array, Array]:
        path, ends, depth = state
        is_forward = (direction := noise.directions[depth]) > 0
        far, near = jnp.where(is_forward, ends, ends[::-1])
        new, end, first = _extension(
            potential, path, near, direction * step, energy, noise.log_chances
        )
        odds = new.log_weight - path.log_weight
        is_chosen = new.goes_on & (noise.log_chances[2**DEEPEST + depth] < odds)
        chosen, own = _either(is_chosen, (new.chosen, new.energy), (path.chosen, path.energy))
        pairs = jnp.array([[far[:2], end[:2]], [far[:2], first], [near[:2], end[:2]]])
        gaps = direction * (pairs[:, 1, 0] - pairs[:, 0, 0])
        is_back = ((pairs[:, :, 1] @ gaps[..., None]) <= 0).any()
        total = jnp.logaddexp(path.log_weight, new.log_weight)
        path = new._replace(
            chosen=chosen, energy=own, log_weight=total, has_turned=new.has_turned | is_back
        )
        return path, jnp.where((np.arange(2) == is_forward)[:, None, None], end, ends), depth + 1

    ends = jnp.stack([jnp.stack([point.position, noise.momentum, point.slope])] * 2)
    start = _Path(point, energy, 0.0, 0, 0.0, False, False), ends, 0
    path: _Path = jax.lax.while_loop(lambda x: x[0].goes_on & (x[2] < deepest), double, start)[0]
    return path


class Tuning(NamedTuple):
    """The step size, by Nesterov's dual averaging."""

    step: Array
    first: Array  # the log of the step that it started from
    error: Array = 0.0  # the mean shortfall in acceptance
    mean: Array = 0.0  # of the log of the step, which is the one to keep
    count: Array = 0.0

    def after(self, shortfall: Array) -> "Tuning":
        count = self.count + 1
        error = self.error + (shortfall - self.error) / (count + 10)
        log_step = self.first - error * jnp.sqrt(count) / 0.05
        mean = self.mean + (log_step - self.mean) * count**-0.75
        return Tuning(jnp.exp(log_step), self.first, error, mean, count)


class Plan(NamedTuple):
    count: Array  # of draws, up to `DRAWS`
    deepest: Array
    target_accept: Array  # or 0, to keep the step size


def advance(
    potential: Potential, point: Point, tuning: Tuning, plan: Plan, noise: Noise
) -> tuple[Tuning, Point, Array]:
    """The tuning, and rows of points and of `STATISTICS`. Only `plan.count` rows are filled."""

    def one(i: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, tuning, rows = state
        own = jax.tree.map(lambda x: x[i], noise)
        path = _draw(potential, point, tuning.step, plan.deepest, own)
        accepted = path.accepted / path.steps
        tuning = _either(
            plan.target_accept > 0, tuning.after(plan.target_accept - accepted), tuning
        )
        row = path.chosen, jnp.array([path.has_diverged, path.energy, path.steps, accepted])
        rows = jax.tree.map(lambda x, y: jax.lax.dynamic_update_index_in_dim(x, y, i, 0), rows, row)
        return path.chosen, tuning, rows

    rows = jax.tree.map(lambda x: jnp.zeros((DRAWS, *x.shape)), (point, np.zeros(len(STATISTICS))))
    _, tuning, (points, statistics) = jax.lax.fori_loop(0, plan.count, one, (point, tuning, rows))
    return tuning, points, statistics
