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
from ipmbook.fit.bayes.libraries import arviz
from ipmbook.studies.null_model.plant import PRIORS, log_growth

Subject = ipm.IPM | Callable[[dict[str, float]], Any]
Priors = Mapping[str, Sequence[float]]

_ADAPT_EVERY, _SECOND_STEP, _LEAST_ESS = 500, 0.4, 100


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

    def log_lambda(self, x: np.ndarray) -> float:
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
    """Parameters from the priors alone, with their ``log_lambda``. See `metropolis` for `model`."""
    space = _Space(model, priors)
    x = space.draw(whole(draws, "draws", 1), np.random.default_rng(seed))
    with threadpool_limits(1):  # Threads only slow such small matrices.
        return space.table(x, [space.log_lambda(row) for row in progress(x, "Prior draws")])


def accept(
    sample: pd.DataFrame, mean: float = 0.0, sd: float = 0.1, seed: Seed = None
) -> pd.DataFrame:
    """The rows of a `prior_sample` that pass rejection sampling: exact draws from the target."""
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
    """Exact, independent draws. ``attrs["acceptance"]`` is the share of prior draws that passed."""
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
    fixed. A rejected step is followed by one try of a shorter one.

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
        ``effective_size`` of the whole chain for each column. One below 100 gives a warning.
    """
    _check_target(mean, sd)
    space, rng = _Space(model, priors), np.random.default_rng(seed)
    draws, burn_in = whole(draws, "draws", 1), whole(burn_in, "burn_in", 0)
    iterations, size = whole(iterations, "iterations", burn_in + max(draws, 10)), len(space.names)

    def density(x: np.ndarray) -> tuple[float, float]:
        if ((x <= space.lower) | (x >= space.upper)).any():
            return -math.inf, math.nan
        log_lambda, standard = space.log_lambda(x), (x - space.mean) / space.sd
        return -0.5 * (standard @ standard + ((log_lambda - mean) / sd) ** 2), log_lambda

    starts, chain = space.draw(100, rng), np.empty((iterations, size + 1))
    floor = 1e-4 * np.diag(starts.var(0))
    with threadpool_limits(1):
        x = max(starts, key=lambda start: density(start)[0])
        (here, log_lambda), root = density(x), 10 * np.sqrt(floor)
        for first in progress(range(0, iterations, _ADAPT_EVERY), "Metropolis"):
            if 0 < first <= burn_in:
                covariance = np.atleast_2d(np.cov(chain[first // 2 : first, :-1].T))
                root = np.linalg.cholesky(2.4**2 / size * covariance + floor)
            rows = chain[first : first + _ADAPT_EVERY]
            long, short = rng.standard_normal((2, len(rows), size)) * [[[1]], [[_SECOND_STEP]]]
            # How much likelier the first proposal is from the second one than from the start.
            asymmetry = 0.5 * (long**2 - (long - short) ** 2).sum(1)
            steps = zip(
                rows,
                long @ root.T,
                short @ root.T,
                asymmetry,
                np.log(rng.random((len(rows), 2))),
                strict=True,
            )
            for row, one, two, odds, (u1, u2) in steps:
                there, rate = density(y := x + one)
                if u1 >= there - here:
                    failed = there
                    there, rate = density(y := x + two)
                    if there <= failed or u2 >= there - here + odds + math.log(
                        math.expm1(failed - there) / math.expm1(failed - here)
                    ):
                        y, there, rate = x, here, log_lambda
                x, here, log_lambda = y, there, rate
                row[:-1], row[-1] = x, log_lambda
    kept = chain[burn_in:]
    thinned = kept[np.linspace(0, len(kept) - 1, draws).astype(int)]
    table = space.table(thinned[:, :-1], thinned[:, -1])
    sizes = {
        name: float(arviz().ess(column)) if np.ptp(column) else 0.0
        for name, column in zip(table, kept.T, strict=True)
    }
    table.attrs = {
        "acceptance": float(np.diff(kept[:, 0]).astype(bool).mean()),
        "effective_size": sizes,
    }
    if sizes[worst := min(sizes, key=sizes.__getitem__)] < _LEAST_ESS:
        _warn(
            f"The effective size is only {sizes[worst]:.0f} for {worst!r}. Raise iterations.",
            FitWarning,
        )
    return table
