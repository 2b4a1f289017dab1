"""The Bayesian entry point."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipmbook._checks import finite, fits_in_memory, whole
from ipmbook.errors import ModelError
from ipmbook.fit.bayes.posterior import Posterior
from ipmbook.fit.bayes.specification import specify


def fit_joint(
    data: Any,
    rates: Mapping[str, tuple[str, str]] | None = None,
    transitions: Mapping[str, str | tuple[str, str]] | None = None,
    *,
    correlate: Sequence[Any] = (),
    copula: Sequence[Any] = (),
    priors: Mapping[str, Any] | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    target_accept: float = 0.9,
    seed: int | np.random.Generator | None = None,
) -> Posterior:
    """Fit several rates together, by the No-U-Turn sampler.

    Parameters
    ----------
    data : DataFrame, or dict of them by rate
        A row counts toward every rate whose variables it has. If it lacks a Bernoulli outcome that
        another formula uses, that outcome is summed out.
    rates : dict
        ``name: (formula, family)``, as for `fit_rate`.
    transitions : dict
        ``name: formula``, or ``name: (formula, sd)``, as for `fit_transition`.
    correlate : tuple of labels, or list of tuples
        Random effects of one grouping that are correlated across rates:
        ``("growth.year", "breeding.year")``. A term's slopes come with its intercept.
    copula : pair of names, or list of pairs
        A normal and a Bernoulli rate whose outcomes are joined by a Gaussian copula, with the
        parameter ``cor(breeding, growth)``.
    priors : dict, optional
        NumPyro distributions by parameter name, in place of the defaults.
    draws, warmup, chains : int
        The draws kept and discarded in each chain, and the number of chains.
    target_accept : float
        Raise it toward 1 if there are divergences.
    seed : int or Generator, optional

    Warns
    -----
    FitWarning
        If an R-hat is above 1.02, an effective sample size is below 300, or any step diverged.

    Notes
    -----
    The default priors are weak, and scaled by u: the sd of a normal response, or 1 on a link scale.
    ``posterior.priors`` lists them.

    ======================  ===============================================================
    slope                   normal, with mean 0 and sd 5 u for each sd of its column
    intercept               normal with sd 5 u, at the means of the covariates, around the
                            mean response (logit 0 for a probability)
    standard deviation      half-normal with scale 2 u; half-Cauchy with scale u for smooths
    correlation             uniform; LKJ(1) for three or more effects
    ======================  ===============================================================

    Examples
    --------
    .. code-block:: python

        posterior = ipm.fit_joint(
            ewes,
            rates={"breeding": ("reproduced ~ z + (1 | id)", "bernoulli")},
            transitions={"growth": "z_next ~ z + (1 | id)"},
            correlate=("growth.id", "breeding.id"),
            seed=1,
        )
    """
    draws, chains = whole(draws, "draws", 10), whole(chains, "chains", 2)
    if not 0 < finite(target_accept, "target_accept") < 1:
        raise ModelError(f"target_accept must be between 0 and 1, not {target_accept}.")
    spec = specify(data, {} if rates is None else rates, {} if transitions is None else transitions)

    import jax

    from ipmbook.fit.bayes import nuts
    from ipmbook.fit.bayes.builder import Builder
    from ipmbook.fit.bayes.priors import Priors

    chosen = Priors(priors)
    with jax.enable_x64(True):
        built = Builder(spec, correlate, copula, chosen)
    floats = chains * draws * (4.0 * built.joint.size + len(spec.alternatives))
    fits_in_memory(floats, f"{chains * draws:,} draws", "Ask for fewer draws.")
    settings = nuts.Settings(whole(warmup, "warmup", 0), target_accept)
    statistics = nuts.sample(built.joint, draws, chains, settings, np.random.default_rng(seed))
    values, log_likelihood = nuts.named_draws(built.joint, statistics.pop("free"))
    return Posterior._from(
        built.forms, chosen.used, spec.fingerprint, values, log_likelihood, statistics
    )
