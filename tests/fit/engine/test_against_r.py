"""Fits beside those of glm, lme4, glmmTMB, mgcv and nlme, on a synthetic census."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from tests.fit.engine import regressions

ANSWERS = Path(__file__).parents[2] / "reference" / "regressions.jsonl"
DATA, NEW = regressions.table(), regressions.new_rows()


@functools.cache
def answers():
    lines = map(json.loads, ANSWERS.read_text(encoding="utf-8").splitlines())
    return {line.pop("call"): {key: np.array(x) for key, x in line.items()} for line in lines}


def fitted(case, data=DATA):
    function = ipm.fit_transition if case.family in ("normal", "gamma", "beta") else ipm.fit_rate
    return function(case.formula, data, family=case.family, name="y", **case.options or {})


def gaps(case):
    """How far each of our figures is from R's."""
    fit, r = fitted(case), answers()[case.call]
    new = fit.data.head(len(NEW)) if case.is_on_own_rows else NEW
    band = fit.confidence_band(new, scale="link")
    errors = band.estimate - r["eta"]
    if case.function == "gam":
        found = {"curve in se": np.sqrt(np.mean((errors / r["se"]) ** 2))}
        found["band"] = np.abs(np.log(band.se / r["se"])).mean()
        if "sd" in r:
            ratios = np.log(fit.predict(NEW, scale="sd") / r["sd"]) / r["sd_se"]
            return found | {"sd in se": np.sqrt(np.mean(ratios**2))}
        return found | {"edf": abs(fit.edf / r["edf"] - 1)}
    order = [fit.coef.index.get_loc(x) for x in fit._estimates.mean.fixed.names_in_order_of_r]
    found = {
        "eta": np.abs(errors).max() / r["eta"].std(),
        "coef in se": np.abs((fit.coef.iloc[order] - r["coef"]) / r["coef_se"]).max(),
        "se": np.abs(fit.se.iloc[order] / r["coef_se"] - 1).max(),
    }
    if "mean" in r:
        found["mean"] = np.abs(fit.predict(NEW) / r["mean"] - 1).max()
    if np.isfinite(r["log_likelihood"].astype(float)):  # R has none for counts that are not whole.
        found["log likelihood"] = abs(fit.marginal_log_likelihood - r["log_likelihood"])
    sds = np.sort(fit.variance_components.filter(regex=r"\.sd$"))
    if len(sds) and len(sds) == len(r.get("sds", ())):
        found["sds"] = np.abs(sds - np.sort(r["sds"])).max() / sds.max()
    if "log_sd" in r:
        found["log sd"] = np.abs(fit.parameters.filter(like="log_sd") - r["log_sd"]).max()
    own = fit.parameters.get("y.theta", fit.parameters.get("y.sd"))
    if own and case.family != "beta":
        found["sigma"] = abs(own / r["sigma"] - 1)
    return found


# A tenth of a standard error for mixed models and 0.3 for smooths, as for the sheep.
MOST = {
    "glm": {
        "eta": 1e-3,
        "mean": 1e-3,
        "coef in se": 1e-3,
        "se": 1e-3,
        "log likelihood": 1e-3,
        "sigma": 1e-3,
    },
    "mixed": {
        "eta": 0.02,
        "mean": 0.01,
        "coef in se": 0.1,
        "se": 0.03,
        "log likelihood": 0.05,
        "sigma": 0.03,
        "sds": 0.03,
        "log sd": 1e-3,
    },
    "gam": {"curve in se": 0.3, "sd in se": 0.3, "band": 0.05, "edf": 0.1},
}


def allowed(case):
    most = dict(MOST.get(case.function.removesuffix(".nb"), MOST["mixed"]))
    if case.function == "glm.nb":  # Its errors take theta as known.
        most["se"] = 0.05
    if (case.function, case.family) == ("glm", "gamma"):
        # Its dispersion is Pearson's in the errors and the deviance's in the likelihood, not ML.
        most |= {"se": 0.1, "sigma": 0.1, "log likelihood": np.inf}
    if case.formula.endswith("'fs', k = 6)"):
        # mgcv's own fit moves by 0.16 to 0.33 standard errors, and its edf by a fifth, when the
        # rows are shuffled. See test_what_separates_us_from_mgcv_is_a_rotation.
        most |= {"curve in se": 0.4, "band": 0.15, "edf": 0.25}
    return most


@pytest.mark.parametrize("case", regressions.CASES, ids=lambda case: case.name)
@pytest.mark.filterwarnings("ignore:.*are fitted as they are")
def test_a_fit_agrees_with_r(case):
    most = allowed(case)
    assert {key: gap for key, gap in gaps(case).items() if not gap <= most[key]} == {}


@pytest.mark.parametrize("case", regressions.CASES[::3], ids=lambda case: case.name)
@pytest.mark.filterwarnings("ignore:.*are fitted as they are")
def test_a_fit_predicts_each_row_by_itself_and_is_saved_whole(case, tmp_path):
    fit = fitted(case)
    ipm.save(fit, tmp_path / "fit.ipm")
    loaded = ipm.load(tmp_path / "fit.ipm")
    assert_allclose([loaded.predict(NEW[i : i + 1])[0] for i in range(3)], fit.predict(NEW)[:3])
    assert loaded.summary() == fit.summary() and loaded._repr_latex_() == fit._repr_latex_()
    assert_allclose(loaded.confidence_band(NEW[2:]), fit.confidence_band(NEW[2:]))
    assert_allclose(loaded.residuals, fit.residuals)
