"""The Bayesian entry point."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ipmbook._checks import finite, one_of, whole
from ipmbook._memory import fits_in_memory
from ipmbook.errors import ModelError
from ipmbook.fit.bayes.chain_checks import FULL_LENGTH
from ipmbook.fit.bayes.netcdf import Contents
from ipmbook.fit.bayes.padding import Room, padded
from ipmbook.fit.bayes.posterior import Posterior
from ipmbook.fit.bayes.ridges import curved_ridges
from ipmbook.fit.bayes.specification import specify
from ipmbook.fit.integrated.counts import Counts
from ipmbook.fit.integrated.recaptures import Recaptures
from ipmbook.linalg.optional_jax import require_for_bayes
from ipmbook.model.interface import core_of, model_from
from ipmbook.model.ipm import IPM
from ipmbook.model.rates import Part
from ipmbook.model.tables import Table
from ipmbook.model.year_correlations import with_year_correlations


def fit_joint(
    data: Any,
    rates: Mapping[str, Any] | None = None,
    transitions: Mapping[str, Any] | None = None,
    *,
    correlate: Sequence[Any] = (),
    copula: Sequence[Any] = (),
    recaptures: Recaptures | None = None,
    counts: Counts | None = None,
    model: IPM | Callable[[dict[str, Part]], IPM] | None = None,
    environment: Table | None = None,
    priors: Mapping[str, Any] | None = None,
    method: str = "nuts",
    draws: int | None = None,
    warmup: int = 500,
    chains: int = 4,
    target_accept: float | None = None,
    seed: int | np.random.Generator | None = None,
    resume: Posterior | None = None,
) -> Posterior:
    """Fit several rates together, with any recaptures and counts of the population.

    Parameters
    ----------
    data : DataFrame, or dict of them by rate
        A row counts toward every rate whose variables it has. If it lacks a Bernoulli outcome that
        another formula uses, that outcome is summed out. Give None if no formula has a response.
    rates : dict
        ``name: (formula, family)``, as for `fit_rate`. A formula without a response, such as
        ``"~ 1"`` for immigration, is estimated from the recaptures or the counts alone.
    transitions : dict
        ``name: formula``, ``(formula, sd)`` or ``(formula, sd, family)``, as for `fit_transition`.
        Any rate or transition may also be a dict of the arguments ``formula``, ``family``, ``sd``,
        ``link``, ``weights`` (a column's name), ``clamp``, ``outcome``, ``averaged`` and
        ``parameters`` (the starting values of a free expression, whose parameters are then named as
        in ``"growth.k"``).
    correlate : tuple of labels, or list of tuples
        Random effects of one grouping that are correlated across rates:
        ``("growth.year", "breeding.year")``. A term's slopes come with its intercept.
    copula : pair of names, or list of pairs
        A normal and a Bernoulli rate whose outcomes are joined by a Gaussian copula, with the
        parameter ``cor(breeding, growth)``.
    recaptures : Recaptures, optional
        Live recaptures of marked animals, dead recoveries, or both.
    counts : Counts, optional
        Their likelihood comes from projecting `model`. If a formula uses ``N``, the kernel takes it
        from that projection, while individual records take it from their own column.
    model : callable or IPM
        With counts: a function that builds the IPM from a dict of the rates by name. Or an IPM,
        whose rates with the same names and terms are estimated.
    environment : DataFrame, optional
        Variables by ``year``, and by population if they differ, for the counts and recaptures. A
        row drives the step from its year to the next.
    priors : dict, optional
        NumPyro distributions by parameter name, in place of the defaults.
    method : {"nuts", "laplace"}
        The No-U-Turn sampler; or `draws` draws from a normal approximation at the mode,
        which is far quicker but takes no random effects or smooths. It compiles once for all data
        sets of one form with up to 8,192 records of a rate, and again at each fourfold. (It does so
        at each doubling of recaptures, and for each size with a copula or outcomes to sum out.)
    draws : int, optional
        The draws kept in each chain. By default 1,000, and up to 4,000 if the chains need them.
    warmup, chains : int
        The draws discarded in each chain, and the number of chains.
    target_accept : float, optional
        The nearer to 1, the shorter the steps, and the fewer diverge. By default it is 0.9. If
        steps then diverge, sampling starts again at 0.99.
    seed : int or Generator, optional
    resume : Posterior, optional
        The result of the same call, in memory or loaded. The new draws are added to its own.

    Raises
    ------
    ImportError
        Where JAX is not installed, as on Intel Macs and Windows on ARM.

    Warns
    -----
    FitWarning
        If the posterior has `Posterior.problems`; or if the records of an expression do not settle
        its parameters, so that the default priors do.

    Notes
    -----
    The default priors are weak, and scaled by u: the sd of a normal response, or 1 on a link scale.
    ``posterior.priors`` lists them. Those of slopes, fixed or random, act on the columns once they
    are centred and made orthogonal, so they are the same however a covariate is centred or scaled.

    ======================  ===============================================================
    slope                   normal, with mean 0 and sd 5 u for each sd of its column
    intercept               normal with sd 5 u, at the means of the covariates, around the
                            mean response (logit 0 for a probability)
    standard deviation      half-normal with scale 2 u; half-Cauchy with scale u for smooths
    with no response        sd 2 for both, around logit 0 or a Poisson mean of 0.2
    theta                   log-normal, with median 2 and sd 2
    1 / df, skew            uniform
    correlation             uniform; LKJ(1) for three or more effects
    ======================  ===============================================================

    A parameter of an expression has a normal prior with mean 0. Its sd is 5 times the larger of
    two sizes: that of its maximum-likelihood estimate plus two standard errors, and the change that
    moves the mean by u, or the log sd by 1. Where there is no such estimate, the starting value
    or a penalised estimate stands in for it, whichever is larger. With no response, the prior is
    around the starting value, and its sd is the larger of that value and twice that change. Values
    that make the rate impossible in any row have no probability. Give a bounded prior, such as a
    Beta for a ceiling, to a parameter that may be near its limit or must keep to it beyond the
    data.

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
    length = FULL_LENGTH if draws is None else whole(draws, "draws", 10)
    warmup, chains = whole(warmup, "warmup", 0), whole(chains, "chains", 2)
    if target_accept is not None and not 0 < finite(target_accept, "target_accept") < 1:
        raise ModelError(f"target_accept must be between 0 and 1, not {target_accept}.")
    one_of(method, ["nuts", "laplace"], "method")
    if not isinstance(resume, Posterior | None) or (resume and method != "nuts"):
        raise ModelError("resume takes a Posterior, and goes with method='nuts'.")
    if not isinstance(counts, Counts | None) or not isinstance(recaptures, Recaptures | None):
        raise ModelError(
            "Give counts=ipm.Counts(table) and recaptures=ipm.Recaptures.from_...(table)."
        )
    if counts is None and (model is not None or (environment is not None and recaptures is None)):
        raise ModelError(
            "model= and environment= serve the counts. Give counts=, or leave them out."
        )
    formulas = [{} if given is None else given for given in (rates, transitions)]
    room, data = (data, data.data) if isinstance(data, Room) else (None, data)
    spec = specify(data, formulas[0], formulas[1], recaptures, counts, environment)
    spec = dataclasses.replace(spec, years=room.years) if room else spec
    rng = np.random.default_rng(seed)
    require_for_bayes()

    import jax

    from ipmbook.fit.bayes import normal_approximation, runs
    from ipmbook.fit.bayes.builder import Builder
    from ipmbook.fit.bayes.log_posterior import report_draws
    from ipmbook.fit.bayes.priors import Priors

    chosen = Priors(priors)
    with jax.enable_x64(True):
        built = Builder(spec, correlate, copula, chosen, model)
        # Which ages or stages each year needs an effect for is known only once the model is built.
        if built.attached and (levels := built.attached.missing_years(built.forms)):
            built = Builder(spec, correlate, copula, chosen, model, levels)
    joint, attached = built.joint, built.attached
    notes: dict[str, Any] = built.notes | {"method": method, "problems": [], "centres": {}}
    floats = 4.0 * joint.size + len(spec.alternatives) + (attached.floats if attached else 0)
    fits_in_memory(chains * length * floats, f"{chains * length:,} draws", "Ask for fewer draws.")
    joint = padded(joint, room.rows) if room else joint
    blank = Contents(built.forms, chosen.used, spec.fingerprint, notes, {}, None, {})
    blank = blank._replace(model=attached.model if attached else None)

    if method == "laplace":
        joint = normal_approximation.padded(joint)
        free, notes["problems"] = normal_approximation.sample(joint, length, rng)
        values, by_record = report_draws(joint, free, rng)
        contents = blank._replace(values=values, by_record=by_record)
    else:
        settings = runs.Settings(draws and length, warmup, chains, target_accept)
        contents = runs.run_chains(
            joint, blank, settings, resume._contents if resume else None, rng
        )

    for ridge in curved_ridges(spec.records, contents.values):
        notes["centres"] |= ridge.centre
        notes["problems"] += ridge.problems(chosen.given)
    if attached is not None:
        rates = contents.point_rates()
        notes["problems"] += attached.problems(rates, contents.values)
        core = with_year_correlations(core_of(attached.model).with_parts(rates))
        contents = contents._replace(model=model_from(core))
    posterior = Posterior._holding(contents)
    if room is None:  # One of a series is judged by its forecasts.
        posterior._warn_of_problems()
    return posterior
