"""How flexible must time-varying rates be? Chapter 4 of Rolph (2021), on the Soay sheep.

Six rates are fitted to all sheep, to lambs and to ewes, in seven forms: a separate line for each
year, a mixed model, and the five types of hierarchical smooth. The tables are those of
`ipmbook.datasets.soay` and `ipmbook.datasets.soay_lambs`.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

import ipmbook as ipm
from ipmbook._batch import recorded_warnings
from ipmbook._checks import one_of
from ipmbook._progress import progress
from ipmbook.errors import ConvergenceError, DataError, FitWarning, SeparationError
from ipmbook.studies.scale import run

__all__ = ["FORMS", "HGAMS", "MASS", "RATES", "build", "choose", "fit_all", "held_out"]

HGAMS = ("G", "GS", "GI", "S", "I")
#: The right-hand side of each form.
FORMS = {"lines": "C(year) / mass - 1", "GLMM": "mass + (mass | year)"} | {
    kind: f'hgam(mass, year, "{kind}")' for kind in HGAMS
}
#: Each rate's response and family. ``twinning`` is the alternative to a Poisson ``litter``.
RATES = {
    "survival": ("survived", "bernoulli"),
    "growth": ("mass_next", "normal"),
    "breeding": ("reproduced", "bernoulli"),
    "litter": ("litter", "poisson"),
    "weaning": ("weaned", "bernoulli"),
    "lamb_size": ("lamb_mass", "normal"),
    "twinning": ("twinned", "bernoulli"),
}
MASS = ipm.Trait("mass", 0, 50, bins=100)


def _rows(rate: str, ewes: pd.DataFrame, lambs: pd.DataFrame) -> pd.DataFrame:
    response = RATES[one_of(rate, RATES, "rate")][0]
    return (ewes if response in ewes else lambs).dropna(subset=response)


def _attempt(rate: str, form: str, rows: pd.DataFrame, name: str) -> dict[str, Any]:
    """The fit, or None, with whatever was said about it."""
    response, family = RATES[rate]

    def fit(method: str | None) -> ipm.Fitted:
        options: dict[str, Any] = {"name": name, "method": method, "unseen": "typical"}
        if family == "normal":
            return ipm.fit_transition(f"{response} ~ {FORMS[form]}", rows, **options)
        return ipm.fit_rate(f"{response} ~ {FORMS[form]}", rows, family, **options)

    with recorded_warnings() as caught:
        try:
            try:
                result = fit(None)
            except SeparationError:
                if form != "lines" or rows[response].nunique() == 1:
                    raise
                result = fit("firth")
                caught.append(FitWarning("Separated in some year, so by Firth's method."))
        except (DataError, ConvergenceError) as error:
            return {"fit": None, "aic": np.nan, "note": str(error)}
    return {"fit": result, "aic": result.aic, "note": " ".join(map(str, caught))}


def fit_all(ewes: pd.DataFrame, lambs: pd.DataFrame) -> pd.DataFrame:
    """Every rate in every form, for the groups ``all``, ``lamb`` and ``ewe``.

    Returns
    -------
    DataFrame
        By group, rate and form: the ``fit``, its ``aic``, and a ``note`` with any warning. Where
        the data cannot support a form there is no fit, and the note says why.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies import flexible

        ewes, lambs = ipm.datasets.soay("synthetic"), ipm.datasets.soay_lambs("synthetic")
        fits = flexible.fit_all(ewes, lambs)
        fits.aic.loc["all"].unstack("form")
    """
    cases = list(itertools.product(["all", "lamb", "ewe"], RATES, FORMS))
    results = []
    for group, rate, form in progress(cases, "Fits"):
        rows = _rows(rate, ewes, lambs)
        if group == "all":
            results.append(_attempt(rate, form, rows, rate))
        else:
            results.append(_attempt(rate, form, rows[rows.stage == group], f"{rate}_{group}"))
    return pd.DataFrame(results, pd.MultiIndex.from_tuples(cases, names=["group", "rate", "form"]))


def choose(fits: pd.DataFrame, forms: Sequence[str], years: Iterable[int]) -> pd.DataFrame:
    """For each group and rate, the best of `forms` by AIC that has a curve for all `years`.

    A form with a shared curve lends it to a year without records. The others have nothing to lend.

    Examples
    --------
    With the ``fits`` of the example in `fit_all`:

    .. code-block:: python

        chosen = flexible.choose(fits, flexible.HGAMS, years=range(1986, 2008))
        chosen.form.unstack("group")
    """
    everywhere = {"mass": 20.0, "year": list(years)}

    def covers(fit: ipm.Fitted | None) -> bool:
        try:
            return fit is not None and fit.predict(everywhere) is not None
        except DataError:
            return False

    usable = fits[fits.index.isin(forms, level="form") & fits.fit.map(covers)]
    return usable.loc[usable.aic.groupby(["group", "rate"], sort=False).idxmin()].reset_index(
        "form"
    )


def build(chosen: pd.DataFrame, stages: int, twins: bool = False) -> ipm.IPM:
    """The IPM of one stage, or of lambs and ewes, from the result of `choose`.

    With `twins`, a litter is ``1 + twinning`` in place of the Poisson mean, and 1 for a group whose
    twinning has no fit because it never twins.

    Examples
    --------
    With the ``fits`` of the example in `fit_all`:

    .. code-block:: python

        chosen = flexible.choose(fits, ["GLMM"], years=range(1986, 2008))
        model = flexible.build(chosen, stages=2)
        ipm.growth_rate(model.at(year=1995))
    """
    fits = chosen.fit.to_dict()

    def kernels(group: str) -> tuple[Any, Any]:
        needed = ["survival", "growth", "breeding", "litter", "weaning", "lamb_size"]
        if absent := [rate for rate in needed if (group, rate) not in fits]:
            raise DataError(f"No fit of {absent} was chosen for {group!r}. Allow more forms.")
        survival, growth, breeding, litter, weaning, lamb_size = (fits[group, r] for r in needed)
        if twins:
            litter = 1 + fits.get((group, "twinning"), 0)
        return survival * growth, 0.5 * survival * breeding * litter * weaning * lamb_size

    if one_of(stages, [1, 2], "stages") == 1:
        return ipm.IPM(MASS, *kernels("all"))
    (lamb_P, lamb_F), (ewe_P, ewe_F) = kernels("lamb"), kernels("ewe")
    P = {("lamb", "ewe"): lamb_P, ("ewe", "ewe"): ewe_P}
    return ipm.IPM(MASS, P, F={("lamb", "lamb"): lamb_F, ("ewe", "lamb"): ewe_F})


def held_out(
    ewes: pd.DataFrame,
    lambs: pd.DataFrame,
    lengths: Sequence[int] = (5, 10),
    rates: Sequence[str] = ("survival", "growth", "breeding", "weaning"),
    step: int = 1,
    **options: Any,
) -> pd.DataFrame:
    """Fit each form to a run of consecutive years, and score it on all the other years.

    A new year is forecast as kernel selection would forecast it: as any one of the fitted years,
    each equally likely.

    Parameters
    ----------
    lengths : list of int
        The lengths of the runs.
    step : int
        Years between the starts of successive runs.
    **options
        For `run`.

    Returns
    -------
    DataFrame
        A row for each ``length``, ``first`` year, ``rate`` and ``form``. ``score`` is the mean log
        density of a held-out outcome, or missing where the form could not be fitted; see ``note``.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies import flexible

        ewes, lambs = ipm.datasets.soay("synthetic"), ipm.datasets.soay_lambs("synthetic")
        trials = flexible.held_out(ewes, lambs, lengths=[5], rates=["growth"], step=6)
        trials.groupby("form").score.mean()  # Higher is better.
    """
    cases = []
    for rate, length in itertools.product(rates, lengths):
        years = np.sort(_rows(rate, ewes, lambs).year.unique())
        if not 2 <= length < len(years):
            raise DataError(f"A run must have 2 to {len(years) - 1} years, not {length}.")
        cases += [(rate, years[i : i + length]) for i in range(0, len(years) - length + 1, step)]

    def one(case: int, _: np.random.Generator) -> list[tuple[Any, ...]]:
        (rate, years), results = cases[case], []
        rows = _rows(rate, ewes, lambs)
        seen, unseen = rows[rows.year.isin(years)], rows[~rows.year.isin(years)]
        for form in FORMS:
            attempt, score = _attempt(rate, form, seen, rate), np.nan
            if attempt["fit"] is not None:
                each = [attempt["fit"].log_density(unseen.assign(year=year)) for year in years]
                score = scipy.special.logsumexp(each, axis=0, b=1 / len(years)).mean()
            results.append((len(years), years[0], rate, form, score, attempt["note"]))
        return results

    done = run("held-out", one, range(len(cases)), 0, **options)
    results = list(itertools.chain(*done.values()))
    return pd.DataFrame(results, columns=["length", "first", "rate", "form", "score", "note"])
