"""Which of several fits to the same data predicts best."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from ipmbook.errors import DataError, FitWarning, ModelError, _warn
from ipmbook.fit.bayes.chain_checks import FULL_LENGTH
from ipmbook.fit.bayes.libraries import array_stats
from ipmbook.fit.bayes.posterior import Posterior
from ipmbook.fit.fitted import Fitted

_TRACE, _MOST_UNRELIABLE = 0.002, 0.05  # of the records


def compare(fits: Mapping[str, Fitted | Posterior] | Sequence[Fitted | Posterior]) -> pd.DataFrame:
    """A table of fits to the same outcomes, best first: by AIC, or posteriors by leave-one-out.

    Parameters
    ----------
    fits : dict or list
        A dict gives the labels; a list is labelled by formula, or by position.

    Returns
    -------
    DataFrame
        For single fits: ``edf``, ``log_likelihood``, ``aic``, the difference ``delta`` from the
        best, and the Akaike ``weight``. The AIC counts estimated variances, in one of two ways,
        which the table names. Among mixed models it is the marginal AIC, as lme4's ``anova`` gives
        it: each is fitted by ML, the random effects are integrated out, and ``edf`` is the number
        of parameters. If any fit has a smooth, it is each fit's own conditional ``aic``, as in
        mgcv. That judges predictions for the levels in the data, so it says little of a covariate
        that varies only among them, as the weather does beside ``(1 | year)``.

        For posteriors: ``elpd``, the expected log probability of the records when each in turn is
        left out, by Pareto-smoothed importance sampling; ``delta`` behind the best, with its
        standard error ``delta_se``; the effective number of ``parameters``; and how many records
        are ``unreliable`` (Pareto k above 0.7). Over 0.2% of such records gives a warning, and
        over 5% an error unless short chains were asked for.

    Examples
    --------
    >>> ewes = {"z": [1, 1, 3, 3], "z_next": [1.9, 2.1, 2.9, 3.1]}
    >>> fits = [ipm.fit_transition(f"z_next ~ {terms}", ewes) for terms in ["1", "z"]]
    >>> ipm.compare(fits)["delta"].round(1).to_dict()
    {'z_next ~ z': 0.0, 'z_next ~ 1': 11.0}
    """
    models: list[Any] = list(fits.values() if isinstance(fits, Mapping) else fits)
    if models and all(isinstance(model, Posterior) for model in models):
        return _by_leaving_out(dict(fits) if isinstance(fits, Mapping) else dict(enumerate(models)))
    if not models or not all(isinstance(model, Fitted) for model in models):
        raise ModelError(
            "compare takes a dict or list, either of results of fit_rate and fit_transition, or of "
            "results of fit_joint."
        )
    labels = list(fits) if isinstance(fits, Mapping) else [model.formula for model in models]
    first = models[0]
    for label, model in zip(labels, models, strict=True):
        is_same = np.array_equal(_outcomes(model), _outcomes(first))
        if not is_same or model._records.family.is_discrete != first._records.family.is_discrete:
            remedy = "Drop rows with missing values first, and give counts the same weights."
            if is_same:
                remedy = "One has a density, and the other a probability."
            elif model.rows == first.rows and model.response != first.response:
                remedy = "Give them one response; for a logarithm, use family='lognormal'."
            raise DataError(
                f"{label!r} ({model.rows} rows, {model.family}) and {labels[0]!r} ({first.rows} "
                f"rows, {first.family}) do not describe the same outcomes, so their AICs cannot be "
                f"compared. {remedy}"
            )
    estimates = [model._estimates for model in models]
    kind, rows = None, [(model.edf, model.log_likelihood, model.aic) for model in models]
    if any(x.has_smooths for x in estimates):
        kind = "conditional"
    elif any(x.maximum for x in estimates):
        kind, rows = "marginal", list(map(_marginal, models))
    columns = pd.Index(["edf", "log_likelihood", "aic"], name=kind)
    table = pd.DataFrame(rows, pd.Index(labels, name="model"), columns).sort_values("aic")
    table["delta"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta"] / 2)
    return table.assign(weight=support / support.sum())


def _marginal(fit: Fitted) -> tuple[float, float, float]:
    log_likelihood, parameters = fit._maximum
    return parameters, log_likelihood, 2 * (parameters - log_likelihood)


def _outcomes(fit: Fitted) -> np.ndarray:
    """In order, with how often each counts. A continuous one counts once, whatever its weight."""
    records = fit._records
    times = records.repeats * (records.precision if records.family.is_discrete else 1.0)
    return np.sort(records.y + 1j * times)


class _Scores(NamedTuple):
    """The results of leave-one-out, each with a value for every record."""

    elpd: np.ndarray
    pareto_k: np.ndarray
    parameters: np.ndarray


def _score_record(log_likelihood: np.ndarray, efficiency: float) -> tuple[float, float, float]:
    """Find one record's elpd, Pareto k and effective parameters by PSIS (Vehtari et al. 2017).

    `log_likelihood` is by chain and draw, and `efficiency` is their effective share.
    """
    log_likelihood = log_likelihood.astype(float)
    try:
        with np.errstate(all="ignore"):  # Tied draws give no k, and count as unreliable.
            return array_stats().loo(log_likelihood, r_eff=efficiency)
    except (IndexError, ValueError):  # The tail is too short or too flat to smooth.
        k = np.inf if np.ptp(log_likelihood) else 0.0
        weights = log_softmax(-log_likelihood)
        return array_stats().loo(log_likelihood, log_weights=weights, pareto_k=k)


def _by_leaving_out(posteriors: Mapping[Any, Any]) -> pd.DataFrame:
    first = next(iter(posteriors))
    results = {}
    for label, posterior in posteriors.items():
        contents = posterior._contents
        if contents.by_record is None or not posterior._is_sampled:
            raise ModelError(
                f"{label!r} has no records to leave out one at a time: that needs method='nuts', "
                "and no counts or recaptures. Compare forecasts of held-out years."
            )
        posterior._require_convergence()
        if contents.fingerprint != posteriors[first]._contents.fingerprint:
            raise DataError(
                f"{label!r} and {first!r} were not fitted to the same outcomes of the same "
                "records, so they cannot be compared. Drop rows that only one of them can use."
            )
        records, efficiency = np.moveaxis(contents.by_record, -1, 0), posterior._efficiency
        scores = [_score_record(x, efficiency) for x in records]
        results[label] = _Scores(*np.transpose(scores))
    best = max((result.elpd for result in results.values()), key=np.sum)
    rows = {
        label: {
            "elpd": result.elpd.sum(),
            "delta": best.sum() - result.elpd.sum(),
            "delta_se": (best - result.elpd).std() * np.sqrt(len(best)),
            "parameters": result.parameters.sum(),
            "unreliable": np.count_nonzero(~(result.pareto_k <= 0.7)),
        }
        for label, result in results.items()
    }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("model").sort_values("delta")
    counts = table["unreliable"][table["unreliable"] > 0].to_dict()
    share = table["unreliable"].max() / len(best)
    if share > _TRACE:
        message = (
            f"Leave-one-out is unreliable for some of the {len(best):,} records (Pareto k "
            f"above 0.7): {counts}. Those models' scores are likely too good. Compare them on "
            "held-out data."
        )
        is_short = any(x._contents.shape[1] < FULL_LENGTH for x in posteriors.values())
        if share > _MOST_UNRELIABLE and not is_short:
            raise ModelError(message)
        _warn(message, FitWarning)
    return table
