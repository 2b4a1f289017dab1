"""Runs chains of the No-U-Turn sampler on a log posterior.

Chains run in threads, on one compiled function that advances a chain by a few draws. That uses
every core without setting JAX's number of devices, shows progress, and can be interrupted. During
warm-up they meet now and then, to learn one metric from all their draws.
"""

import functools
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import joblib
import numpy as np

from ipmbook._progress import ticker
from ipmbook.errors import ConvergenceError
from ipmbook.fit.bayes.frame import Frame, first_frame, free_coordinates, plain_frame
from ipmbook.fit.bayes.log_posterior import Joint
from ipmbook.fit.bayes.trajectories import (
    DEEPEST,
    DRAWS,
    STATISTICS,
    Noise,
    Plan,
    Point,
    Tuning,
    advance,
)
from ipmbook.linalg.arrays import Array
from ipmbook.linalg.compiling import compiled
from ipmbook.linalg.threads import one_thread

_FIRST_STEP = 0.1
_SHALLOW = 6  # Long paths are wasted until the metric has adapted.
_EARLY_ACCEPT = 0.8  # and so are short steps
_VAST = 1e300


@compiled(kept=3)
def _advance(joint: Joint, frame: Frame, *others: Any) -> tuple[Tuning, Point, Array]:
    def cost(position: Array) -> Array:
        return -joint.log_posterior(free_coordinates(joint, frame.stretched(position)))

    return advance(jax.value_and_grad(cost), *others)


def _tuning(step: float) -> Tuning:
    return Tuning(step, np.log(step), mean=np.log(step))


def _windows(warmup: int) -> list[int]:
    """The numbers of draws between changes of the metric. The last only tunes the step size."""
    stop, stops = warmup - min(warmup // 3, 75), [warmup]
    while stop >= 8:
        stops.append(stop)
        stop = stop * 3 // 5
    return np.diff([0, *stops[::-1]]).tolist()


class _Sampler:
    def __init__(self, joint: Joint) -> None:
        self._run, self.frame = _advance.given(joint), plain_frame(joint)
        self._size, self.is_stopped = joint.size, threading.Event()
        self._idle = Noise.drawn(np.random.default_rng(0), joint.size)
        self.frame = first_frame(joint, self.cost)

    def cost(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """One step of no length finds it, and so nothing more need be compiled."""
        start, still = Point(position, 0 * position, _VAST), Tuning(0.0, 0.0)
        found = self._run(self.frame, start, still, Plan(1, 1, 0.0), self._idle)[1]
        return (np.inf if found.cost[0] == _VAST else float(found.cost[0])), found.slope[0]

    def start(self, rng: np.random.Generator) -> Point:
        for reach in 2 * 0.8 ** np.arange(30):
            cost, slope = self.cost(position := rng.uniform(-reach, reach, self._size))
            if np.isfinite(cost):
                return Point(position, slope, cost)
        raise ConvergenceError(
            "No starting point has a finite posterior density. Check that the priors allow values "
            "that fit the data."
        )

    def chain(
        self, plan: Plan, bar: Any, point: Point, step: float, rng: np.random.Generator
    ) -> tuple[Point, np.ndarray, float]:
        """Rows of points and of statistics, and the step size to go on with."""
        kept, tuning = [], _tuning(step)
        for first in range(0, plan.count, DRAWS):
            own = plan._replace(count=min(DRAWS, plan.count - first))
            noise = Noise.drawn(rng, self._size)
            tuning, points, statistics = self._run(self.frame, point, tuning, own, noise)
            point = Point(*(x[own.count - 1] for x in points))
            slopes = points.slope if plan.target_accept else points.slope[:, :0]  # for the metric
            kept.append(
                [x[: own.count] for x in (points.position, slopes.copy(), points.cost, statistics)]
            )
            bar.update(own.count)
            if self.is_stopped.is_set():
                break
        *points, statistics = map(np.concatenate, zip(*kept, strict=True))
        return Point(*points), statistics, float(np.exp(tuning.mean))

    def learn(self, draws: Point, is_settled: bool) -> Point:
        """Change the frame, and give these draws in the new one."""
        old, self.frame = self.frame, self.frame.learnt(draws.position, draws.slope, is_settled)
        positions = np.array([self.frame.shrunk(old.stretched(x)) for x in draws.position])
        return Point(positions, old.slope_in(self.frame, draws.slope), draws.cost)


class Chains:
    """Chains that can be warmed up, run, and run further."""

    def __init__(self, joint: Joint, count: int, rng: np.random.Generator) -> None:
        self._joint, self._streams, self._steps = joint, rng.spawn(count), [_FIRST_STEP] * count
        with one_thread():
            self._sampler = _Sampler(joint)
            self._points = list(map(self._sampler.start, self._streams))

    def _run(self, plan: Plan, bar: Any) -> tuple[Point, np.ndarray]:
        """The points and statistics, by chain and draw."""
        chain = functools.partial(self._sampler.chain, plan, bar)
        with ThreadPoolExecutor(min(len(self._steps), joblib.cpu_count())) as pool:
            try:
                runs = list(pool.map(chain, self._points, self._steps, self._streams))
            except BaseException:  # The other chains must stop too, as on an interrupt.
                self._sampler.is_stopped.set()
                raise
        each, statistics, self._steps[:] = zip(*runs, strict=True)
        return Point(*map(np.array, zip(*each, strict=True))), np.array(statistics)

    def warm_up(self, length: int, target_accept: float) -> None:
        windows = _windows(length) if length else []
        with one_thread(), ticker("Warming up", len(self._steps) * length) as bar:
            for left, count in zip(range(len(windows))[::-1], windows, strict=True):
                target = min(target_accept, _EARLY_ACCEPT if left > 1 else 1)
                found = self._run(Plan(count, _SHALLOW if left > 1 else DEEPEST, target), bar)[0]
                found = self._sampler.learn(found, left <= 2) if left else found
                self._points = list(map(Point, *(x[:, -1] for x in found)))
        # A chain that warmed up in an easy place would take steps too long for elsewhere.
        self._steps[:] = np.minimum(self._steps, np.median(self._steps))

    def sample(self, draws: int) -> dict[str, np.ndarray]:
        """The next free coordinates and the sampler's statistics, by chain and draw."""
        with one_thread(), ticker("Sampling", len(self._steps) * draws) as bar:
            found, statistics = self._run(Plan(draws, DEEPEST, 0.0), bar)
        with one_thread():  # These draws have not kept their slopes.
            ends = [(x, *self._sampler.cost(x)[::-1]) for x in found.position[:, -1]]
        self._points = list(itertools.starmap(Point, ends))
        result = dict(zip(STATISTICS, np.moveaxis(statistics, -1, 0), strict=True))
        result |= {"diverging": result["diverging"] > 0, "n_steps": result["n_steps"].astype(int)}
        free = free_coordinates(self._joint, self._sampler.frame.stretched(found.position))
        return result | {"free": free}
