r"""Draws parameters from their priors times a normal density of :math:`\log \lambda`.

The result is that product, so its :math:`\log \lambda` has the target's mean and sd only as far as
the priors leave it flat.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ipmbook as ipm
from ipmbook._checks import finite, whole
from ipmbook._progress import progress, ticker
from ipmbook.analysis.environments.environment import Seed
from ipmbook.errors import ConvergenceError, FitWarning, ModelError, _warn
from ipmbook.fit.bayes.libraries import array_stats
from ipmbook.studies.null_model.plant import PRIORS, log_growth, log_growths

Subject = ipm.IPM | Callable[[dict[str, float]], Any]
Priors = Mapping[str, Sequence[float]]

_ADAPT_EVERY, _SECOND_STEP, _LEAST_ESS = 500, 0.4, 100
_BATCH = 100  # plants that are solved together
_LEAST_BURN_IN, _LEAST_KEPT = 25, 200  # steps of each chain


class _Space:
    """The priors, and the growth rate as a function of a vector of parameters."""

    def __init__(self, model: Subject, priors: Priors) -> None:
        for name, prior in priors.items():
            is_flat = len(prior) == 2 and np.isfinite(prior).all()
            is_normal = len(prior) == 4 and np.isfinite(prior[2:]).all() and prior[3] > 0
            if not (is_flat or is_normal) or not prior[0] < prior[1]:
                raise ModelError(
                    f"Give the prior of {name!r} as finite (lower, upper), or as (lower, upper, "
                    f"mean, sd); got {prior!r}."
                )
        if not priors:
            raise ModelError("Give a prior for at least one parameter.")
        self.names, self._model = list(priors), model
        self.is_batched = model is log_growth
        rows = np.array([(*prior, 0, math.inf)[:4] for prior in priors.values()], float)
        self.lower, self.upper, self.mean, self.sd = rows.T

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        from scipy.stats import truncnorm  # Slow to import.

        columns = [
            rng.uniform(low, high, count)
            if sd == math.inf
            else truncnorm.rvs(
                (low - mean) / sd, (high - mean) / sd, mean, sd, count, random_state=rng
            )
            for low, high, mean, sd in zip(self.lower, self.upper, self.mean, self.sd, strict=True)
        ]
        return np.column_stack(columns)

    def log_lambda(self, rows: np.ndarray) -> np.ndarray:
        if self.is_batched and len(rows):
            return log_growths(dict(zip(self.names, rows.T, strict=True)))
        return np.array([self._log_lambda(x) for x in rows])

    def _log_lambda(self, x: np.ndarray) -> float:
        values = dict(zip(self.names, x.tolist(), strict=True))
        found = (
            self._model.replace(values) if isinstance(self._model, ipm.IPM) else self._model(values)
        )
        if isinstance(found, ipm.IPM | ipm.MatrixModel):
            return math.log(rate) if (rate := ipm.growth_rate(found)) else -math.inf
        if math.isnan(found):
            raise ModelError(f"The log growth rate is NaN at {values}.")
        return float(found)

    def table(self, x: np.ndarray, log_lambda: Any) -> pd.DataFrame:
        return pd.DataFrame(x, columns=self.names).assign(log_lambda=log_lambda)


def _check_target(mean: float, sd: float) -> None:
    finite(mean, "mean")
    if finite(sd, "sd") <= 0:
        raise ModelError(f"The target's sd must be positive, not {sd}.")


def prior_sample(
    draws: int, seed: Seed = None, *, model: Subject = log_growth, priors: Priors = PRIORS
) -> pd.DataFrame:
    """Parameters from the priors alone, with their ``log_lambda``. See `metropolis` for `model`.

    Examples
    --------
    >>> from ipmbook.studies import null_model
    >>> prior = null_model.prior_sample(10, seed=1)
    >>> prior.shape, list(prior.columns[-3:])
    ((10, 13), ['birth_sd', 'establishment', 'log_lambda'])
    """
    space = _Space(model, priors)
    x = space.draw(whole(draws, "draws", 1), np.random.default_rng(seed))
    with threadpool_limits(1):  # Threads only slow such small matrices.
        batches = np.array_split(x, -(-len(x) // _BATCH))
        found = [space.log_lambda(rows) for rows in progress(batches, "Batches of prior draws")]
    return space.table(x, np.concatenate(found))


def accept(
    sample: pd.DataFrame, mean: float = 0.0, sd: float = 0.1, seed: Seed = None
) -> pd.DataFrame:
    """The rows of a `prior_sample` that pass rejection sampling: exact draws from the target.

    Examples
    --------
    >>> from ipmbook.studies import null_model
    >>> prior = null_model.prior_sample(100, seed=1)
    >>> steady = null_model.accept(prior, mean=0, sd=0.1, seed=1)
    >>> len(steady) < len(prior), bool(steady.log_lambda.abs().max() < 0.5)
    (True, True)
    """
    _check_target(mean, sd)
    chance = np.exp(-0.5 * ((sample.log_lambda - mean) / sd) ** 2)
    # A stream of its own: the seed that drew the sample would give its first parameter again.
    return sample[np.random.default_rng(seed).spawn(1)[0].random(len(sample)) < chance]


def rejection(
    draws: int = 1000,
    mean: float = 0.0,
    sd: float = 0.1,
    seed: Seed = None,
    *,
    model: Subject = log_growth,
    priors: Priors = PRIORS,
) -> pd.DataFrame:
    """Exact, independent draws. ``attrs["acceptance"]`` is the share of prior draws that passed.

    Examples
    --------
    With a model of your own, give the priors of its parameters.

    >>> from ipmbook.studies import null_model
    >>> model = ipm.IPM(None, P=0.5, F=ipm.Rate("litter", "b", parameters={"b": 1.0}))
    >>> priors = {"litter.b": (0, 1)}
    >>> drawn = null_model.rejection(100, sd=0.05, seed=1, model=model, priors=priors)
    >>> drawn.mean().round(1).abs().to_dict()
    {'litter.b': 0.5, 'log_lambda': 0.0}
    """
    rng, draws = np.random.default_rng(seed), whole(draws, "draws", 1)
    passed: list[pd.DataFrame] = []
    batch = min(draws + 20, 500)
    with ticker("Accepted", draws) as bar:
        while (count := sum(map(len, passed))) < draws:
            if batch * len(passed) > 2000 * (count + 1):
                raise ConvergenceError(
                    f"Only {count} of {batch * len(passed):,} prior draws met the target. "
                    "Widen it, or use metropolis."
                )
            passed.append(
                accept(prior_sample(batch, rng, model=model, priors=priors), mean, sd, rng)
            )
            bar.update(len(passed[-1]))
    table = pd.concat(passed, ignore_index=True)[:draws]
    table.attrs["acceptance"] = count / (batch * len(passed))
    return table


def _step(
    x: np.ndarray,
    known: np.ndarray,
    root: np.ndarray,
    density: Callable[[np.ndarray], np.ndarray],
    is_batched: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Of each chain, whose density is `known`. In a batch, both tries are solved together."""
    long, short = noise = rng.standard_normal((2, *x.shape)) * [[[1]], [[_SECOND_STEP]]]
    tries, (u1, u2), here = x + noise @ root.T, np.log(rng.random((2, len(x)))), known[:, 0]
    found = density(np.concatenate(tries) if is_batched else tries[0])
    with np.errstate(all="ignore"):
        is_first = u1 < (failed := found[: len(x), 0]) - here
        tries[1, is_first] = np.nan  # which is outside the priors, and so is not solved
        second = found[len(x) :] if is_batched else density(tries[1])
        # How much likelier the first proposal is from the second one than from the start.
        odds, there = 0.5 * (long**2 - (long - short) ** 2).sum(1), second[:, 0]
        odds += there - here + np.log(np.expm1(failed - there) / np.expm1(failed - here))
    choice = np.where(is_first, 0, np.where((there > failed) & (u2 < odds), 1, 2)), range(len(x))
    return np.array([*tries, x])[choice], np.array([found[: len(x)], second, known])[choice]


def metropolis(
    draws: int = 1000,
    mean: float = 0.0,
    sd: float = 0.1,
    seed: Seed = None,
    *,
    iterations: int = 200_000,
    burn_in: int = 25_000,
    model: Subject = log_growth,
    priors: Priors = PRIORS,
) -> pd.DataFrame:
    """Draws by delayed-rejection adaptive Metropolis, thinned evenly.

    The proposal takes its covariance from the chain every 500 steps of the burn-in, and is then
    fixed. A rejected step is followed by one try of a shorter one. The steps are shared among up to
    100 chains, of at least 200 kept steps each, since many plants can be solved at a time. They
    start from prior draws that are weighted by the target.

    Parameters
    ----------
    draws : int
    mean, sd : float
        Of the target for log lambda.
    seed : int or Generator, optional
    iterations, burn_in : int
        All the steps, and those of them that are discarded.
    model : IPM or callable
        An IPM whose parameters the priors name. Or a function from a dict of parameters to a model,
        or to its log growth rate. By default, the thesis's plant.
    priors : dict
        As in `PRIORS`.

    Returns
    -------
    DataFrame
        The parameters and ``log_lambda``. ``attrs`` has the ``acceptance`` rate, and the
        ``effective_size`` of all the steps for each column. One below 100 gives a warning.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies import null_model

        plants = null_model.metropolis(1000, mean=0, sd=0.1, seed=1)
        plants.log_lambda.std(), plants.attrs["acceptance"]
    """
    _check_target(mean, sd)
    space, rng = _Space(model, priors), np.random.default_rng(seed)
    draws, burn_in = whole(draws, "draws", 1), whole(burn_in, "burn_in", 0)
    iterations, size = whole(iterations, "iterations", burn_in + max(draws, 10)), len(space.names)

    count = max(min(_BATCH, burn_in // _LEAST_BURN_IN, (iterations - burn_in) // _LEAST_KEPT), 1)
    burn_in, length = burn_in // count, burn_in // count - (burn_in - iterations) // count

    def density(x: np.ndarray) -> np.ndarray:
        """For each row, the log of the target's density, and log lambda."""
        found, is_inside = np.full((len(x), 2), -np.inf), (x > space.lower) & (x < space.upper)
        if (rows := np.flatnonzero(is_inside.all(1))).size:
            log_lambda, standard = space.log_lambda(x[rows]), (x[rows] - space.mean) / space.sd
            found[rows, 0] = -0.5 * ((standard**2).sum(1) + ((log_lambda - mean) / sd) ** 2)
            found[rows, 1] = log_lambda
        return found

    starts, chain = space.draw(max(100, 10 * count), rng), np.empty((length, count, size + 1))
    floor, every = 1e-4 * np.diag(starts.var(0)), _ADAPT_EVERY // count
    with threadpool_limits(1), ticker("Metropolis", length * count) as bar:
        known, root = density(starts), 10 * np.sqrt(floor)
        # These are drawn in proportion to the target's weight on them, by Gumbel's method.
        weights = rng.gumbel(size=len(starts)) - 0.5 * ((known[:, 1] - mean) / sd) ** 2
        best = np.argsort(-weights)[:count]
        x, known = starts[best], known[best]
        for step in range(length):
            if 0 < step <= burn_in and step % every == 0:
                covariance = np.atleast_2d(
                    np.cov(chain[step // 2 : step, :, :-1].reshape(-1, size).T)
                )
                root = np.linalg.cholesky(2.4**2 / size * covariance + floor)
            x, known = _step(x, known, root, density, space.is_batched, rng)
            chain[step, :, :-1], chain[step, :, -1] = x, known[:, 1]
            bar.update(count)
    kept = chain[burn_in:].swapaxes(0, 1)
    rows = kept.reshape(-1, size + 1)
    thinned = rows[np.linspace(0, len(rows) - 1, draws).astype(int)]
    table = space.table(thinned[:, :-1], thinned[:, -1])
    sizes = {
        name: float(array_stats().ess(chains)) if np.ptp(chains) else 0.0
        for name, chains in zip(table, np.moveaxis(kept, -1, 0), strict=True)
    }
    table.attrs = {
        "acceptance": float(np.diff(kept[..., 0]).astype(bool).mean()),
        "effective_size": sizes,
    }
    if sizes[worst := min(sizes, key=sizes.__getitem__)] < _LEAST_ESS:
        _warn(
            f"The effective size is only {sizes[worst]:.0f} for {worst!r}. Raise iterations.",
            FitWarning,
        )
    return table
