"""Finds parameters that give the paper's printed results.

Those results leave much open, such as how steeply survival rises with mass. So the search starts
from round numbers, `ASSUMED`, and a weak penalty keeps it near them where the targets are silent.
"""

import functools
from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy.optimize

import ipmbook as ipm
from ipmbook.errors import ConvergenceError
from ipmbook.studies.roe_deer.model import ADULT, OLD, life_cycle, table_row

#: The printed results, and the size of a miss that counts as one unit in the search. A fall is that
#: of log lambda from high to low quality, as a share of its value at high quality. The paper's
#: individual fall of 6.3% is split 34:26:40. Fertility is its 588 successes in 805 attempts.
TARGETS = pd.DataFrame.from_dict(
    {
        "lambda": (1.132, 0.001),
        "R0": (1.763, 0.01),
        "generation time": (4.540, 0.03),
        "mean survival": (0.767, 0.002),
        "life expectancy": (4.165, 0.03),
        "elasticity, prime survival": (0.51, 0.005),
        "elasticity, yearling survival": (0.24, 0.005),
        "elasticity, prime recruitment": (0.23, 0.005),
        "peak for survival (kg)": (23.0, 0.15),
        "peak for recruitment (kg)": (23.5, 0.15),
        "adult fertility": (588 / 805, 0.01),
        "fall by year, fertility": (0.28, 0.005),
        "fall by year, twinning": (0.25, 0.005),
        "fall by year, growth": (0.25, 0.005),
        "fall by year, inheritance": (0.21, 0.005),
        "fall by id, fertility": (0.063 * 0.34, 0.0005),
        "fall by id, twinning": (0.063 * 0.26, 0.0005),
        "fall by id, inheritance": (0.063 * 0.40, 0.0005),
    },
    "index",
    columns=["printed", "unit"],
)
#: Where the search starts, and how far each value may stray for one unit of penalty; 0 holds it. A
#: ``level`` is the linear predictor of a prime-aged female of 23 kg.
ASSUMED = pd.DataFrame.from_dict(
    {
        "survival.level": (1.7, 1.0),
        "survival.z": (0.15, 0.05),
        f"survival.{ADULT}": (0.0, 1.0),
        f"survival.{OLD}": (-1.0, 1.0),
        "fertility.level": (1.0, 1.0),
        "fertility.z": (0.2, 0.05),
        f"fertility.{OLD}": (-0.7, 0.5),
        "twinning.level": (0.0, 1.0),
        "twinning.z": (0.2, 0.05),
        f"twinning.{OLD}": (-0.3, 0.0),
        "growth.level": (23.3, 1.0),
        "growth.z": (0.6, 0.0),
        f"growth.{ADULT}": (-3.0, 0.0),
        f"growth.{OLD}": (-0.5, 0.0),
        "growth.log_sd.Intercept": (0.6, 0.0),
        f"growth.log_sd.{ADULT}": (-0.35, 0.0),
        f"growth.log_sd.{OLD}": (0.15, 0.0),
        "inheritance.level": (15.0, 0.0),
        "inheritance.z": (0.3, 0.0),
        "inheritance.sd": (1.8, 0.0),
    },
    "index",
    columns=["start", "freedom"],
)
_INDIVIDUALS = 250
_SEARCH_BINS = 50  # The kernels are smooth, so this changes no target in its printed digits.


def _model(values: Mapping[str, float], bins: int) -> ipm.IPM:
    def parts(
        rate: str, classes: list[str], groups: list[str]
    ) -> tuple[str, list[float], dict[str, float]]:
        slopes = [values[f"{rate}.{term}"] for term in ["z", *classes]]
        intercept = values[f"{rate}.level"] - 23 * slopes[0] - values.get(f"{rate}.{ADULT}", 0)
        terms = " + ".join(["z", *classes, *(f"(1 | {group})" for group in groups)])
        return terms, [intercept, *slopes], {g: values.get(f"{rate}.{g}.sd", 0.0) for g in groups}

    rates: dict[str, ipm.Rate | ipm.Transition] = {}
    for name in ["survival", "fertility", "twinning"]:
        shape = ([ADULT, OLD], ["year"]) if name == "survival" else ([OLD], ["year", "id"])
        terms, coef, random = parts(name, *shape)
        rates[name] = ipm.Rate(name, terms, "bernoulli", coef, random=random)
    terms, coef, random = parts("growth", [ADULT, OLD], ["year"])
    log_sd = [values[f"growth.log_sd.{term}"] for term in ["Intercept", ADULT, OLD]]
    rates["growth"] = ipm.Transition(
        "growth", terms, coef, f"{ADULT} + {OLD}", sd_coef=log_sd, random=random
    )
    terms, coef, random = parts("inheritance", [], ["year", "id"])
    rates["inheritance"] = ipm.Transition(
        "inheritance", terms, coef, values["inheritance.sd"], random=random
    )
    return life_cycle(rates, bins)


def _peak(curve: pd.Series) -> float:
    """Of a parabola through the logs of the three highest bins."""
    top = curve.nlargest(3)
    a, b, _ = np.polyfit(top.index, np.log(top), 2)
    return float(-b / (2 * a))


def _typical(model: ipm.IPM) -> dict[str, float]:
    row = table_row(model)
    prime = ipm.elasticity(model, "kernels", by={"age": [0, 1, 7], "z": None})
    yearling, prime = prime.loc["0"], prime.loc["1-6"]
    adults = ipm.stable_structure(model).reset_index(name="share").query("age > 0")
    found = [10**row.log10_lambda, row.R0, row.generation_time, row.survival, row.life_expectancy]
    found += [prime.P.sum(), yearling.P.sum(), prime.F.sum(), _peak(prime.P), _peak(prime.F)]
    found.append(np.average(model.rates["fertility"].predict(adults), weights=adults.share))
    return dict(zip(TARGETS.index, found, strict=False))


def _fall(model: ipm.IPM, group: str, rate: str) -> float:
    size = _INDIVIDUALS if group == "id" else 1
    shifted = (ipm.shift_quality(model, group, q, size=size, rates=rate) for q in (0.25, 0.75))
    low, high = (np.log(ipm.growth_rate(each)) for each in shifted)
    return float(1 - low / high)


def _effects() -> dict[str, tuple[str, str]]:
    names = [name for name in TARGETS.index if name.startswith("fall by ")]
    return {name: (name[8:].partition(", ")[0], name.partition(", ")[2]) for name in names}


def measures(model: ipm.IPM) -> pd.Series:
    """What a model gives for each of `TARGETS`.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies import roe_deer

        roe_deer.TARGETS.assign(calibrated=roe_deer.measures(roe_deer.calibrate()))
    """
    return pd.Series(_typical(model) | {name: _fall(model, *x) for name, x in _effects().items()})


@functools.cache
def _calibrated() -> dict[str, float]:
    free = ASSUMED[ASSUMED.freedom > 0]

    def values_at(steps: np.ndarray) -> dict[str, float]:
        return dict(ASSUMED.start) | dict(free.start + free.freedom * steps)

    def misses(steps: np.ndarray) -> np.ndarray:
        found = pd.Series(_typical(_model(values_at(steps), _SEARCH_BINS)))
        return np.append(((found - TARGETS.printed) / TARGETS.unit)[found.index], steps)

    result = scipy.optimize.least_squares(misses, np.zeros(len(free)), ftol=1e-5, x_scale="jac")
    if not result.success:
        raise ConvergenceError(f"The calibration did not converge: {result.message}")
    # Random effects are zero in the typical model, so each sd is then found from its own target.
    values = values_at(result.x)
    for name, (group, rate) in _effects().items():
        key = f"{rate}.{group}.sd"

        def miss(sd: float, name: str = name, key: str = key) -> float:
            fall = _fall(_model(values | {key: sd}, _SEARCH_BINS), *_effects()[name])
            return float(fall - TARGETS.printed[name])

        values[key] = scipy.optimize.brentq(miss, 0, 4, xtol=1e-4)
    return values


def calibrate(bins: int = 200) -> ipm.IPM:
    """A model 6 that gives `TARGETS` as nearly as it can. Agreement with them is no reproduction.

    As the paper found, survival does not vary among years or individuals, nor growth among
    individuals. The search takes some seconds, once.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies import roe_deer

        deer = roe_deer.calibrate()
        ipm.growth_rate(deer)  # about 1.13
    """
    return _model(_calibrated(), bins)
