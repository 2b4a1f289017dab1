"""What every family must do, under each of its links. A listed family is tried with no more said.

`Logistic` is in no list of the package's, and shows that one class is all that a family needs.
"""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import ipmbook as ipm
from ipmbook import families
from ipmbook.families.base import Shape
from ipmbook.fit.engine.laplace import Laplace
from ipmbook.fit.records import read_records
from ipmbook.fit.regressors import Regressors
from ipmbook.linalg.arrays import namespace, special


class Logistic(families.Continuous):
    """The logistic distribution function to a power, shifted so that `eta` is the median."""

    name, gives_mean = "logistic", False
    shape = Shape("power", 0.0, np.inf, (0.05, 20.0), 1.5)

    def _t(self, y, eta, sd, shape):
        return (y - eta) / sd + special(shape).logit(0.5 ** (1 / shape))

    def variance(self, mean, sd=1.0, shape=None):
        return sd**2 * (special(shape).polygamma(1, shape) + np.pi**2 / 6) + 0 * mean

    def log_density(self, y, eta, sd, shape=None):
        xp, t = namespace(eta, sd, shape), self._t(y, eta, sd, shape)
        return xp.log(shape / sd) - t - (shape + 1) * xp.logaddexp(0, -t)

    def tails(self, y, eta, sd, shape):
        below = special(eta, sd, shape).expit(self._t(y, eta, sd, shape)) ** shape
        return below, 1 - below

    def quantile(self, p, eta, sd, shape):
        return eta + sd * (logit(p ** (1 / shape)) - logit(0.5 ** (1 / shape)))

    def score(self, y, eta, sd, shape):
        return (1 - (shape + 1) * expit(-self._t(y, eta, sd, shape))) / sd

    def information(self, eta, sd, shape):
        return np.ones_like(eta) * shape / (shape + 2) / sd**2


@pytest.fixture(autouse=True)
def _with_a_new_family(monkeypatch):
    monkeypatch.setattr(families, "FAMILIES", [*families.FAMILIES, Logistic])


ALL = [kind(link) for kind in [*families.FAMILIES, Logistic] for link in kind.links]
OWN = [x for x in ALL if x.link.name == x.links[0]]


def over(chosen):
    return pytest.mark.parametrize("family", chosen, ids=lambda x: f"{x.name}-{x.link.name}")


def typical(family):
    """A mean well inside the limits, an sd (of 8 trials, for a binomial), and a shape."""
    low, high = family.limits
    sd = 8**-0.5 if family.name == "binomial" else 0.25 if family.has_sd else 1.0
    shape = family.shape and (family.shape.typical or family.shape.upper / 2)
    return np.array(0.35 * high if high < np.inf else max(low, 0) + 3.0), sd, shape


def outcomes(family, eta, sd, shape):
    """Outcomes, and weights that make sums over them expectations."""
    if family.is_discrete:
        y = family.limits[0] + np.arange(300) / round(sd**-2)
        y = y[y <= family.limits[1]]
        return y, np.exp(family.log_density(y, eta, sd, shape))
    edges = family.quantile(expit(np.linspace(-20, 20, 40_001)), eta, sd, shape)
    y = (edges[1:] + edges[:-1]) / 2
    return y, np.exp(family.log_density(y, eta, sd, shape)) * np.diff(edges)


@over(ALL)
def test_its_methods_agree_with_one_another(family):
    mean, sd, shape = typical(family)
    eta = family.eta(mean, shape)
    y, chances = outcomes(family, eta, sd, shape)
    assert family.mean(eta, shape) == pytest.approx(mean) and chances.sum() == pytest.approx(
        1, 1e-5
    )
    assert not family.impossible(y)[0].any() and pickle.loads(pickle.dumps(family)) == family
    below, above = family.tails(y, eta, sd, shape)
    assert_allclose([below, above], [chances.cumsum(), 1 - chances.cumsum()], atol=2e-4)
    assert not family.gives_mean or chances @ y == pytest.approx(mean, 1e-4)
    if family.name != "student_t":  # Its scale stands in for a variance that may be infinite.
        variance = chances @ (y - chances @ y) ** 2
        assert family.variance(mean, sd, shape) == pytest.approx(variance, 1e-4)
    score, h = family.score(y, eta, sd, shape), 1e-6
    up, down = (family.log_density(y, eta + x, sd, shape) for x in (h, -h))
    assert_allclose(score, (up - down) / (2 * h), 1e-5, 1e-6)
    assert family.information(eta, sd, shape) == pytest.approx(chances @ score**2, 1e-4)
    curvature = (family.score(y, eta - h, sd, shape) - family.score(y, eta + h, sd, shape)) / (
        2 * h
    )
    assert not family.is_canonical or np.allclose(curvature, chances @ score**2, 1e-4)


@over(ALL)
def test_it_runs_under_jax(family):
    mean, sd, shape = typical(family)
    y = outcomes(family, family.eta(mean, shape), sd, shape)[0][1::4000]

    def total(mean, y, sd, shape):
        eta = family.eta(mean, shape)
        more = family.variance(mean, sd, shape) if family.is_discrete else 0.0
        return family.log_density(y, eta, sd, shape).sum() + family.mean(eta, shape) + more

    with jax.enable_x64(True):
        value, slope = jax.jit(jax.value_and_grad(total))(mean, y, sd, shape)
    up, down = (total(mean + h, y, sd, shape) for h in (1e-6, -1e-6))
    assert_allclose([value, slope], [total(mean, y, sd, shape), (up - down) / 2e-6], 1e-5)


def line(family):
    """Coefficients of z, from 0 to 1, over which the mean changes by a half."""
    mean, _, shape = typical(family)
    low, high = (float(family.eta(x * mean, shape)) for x in (0.8, 1.2))
    return np.array([low, high - low])


def written(family, coef):
    _, sd, shape = typical(family)
    options = {"family": family.name, "link": family.link.name, "coef": coef}
    options |= {family.shape.name: shape} if family.shape else {}
    options |= {"sd": sd} if family.has_sd else {}
    return (ipm.Rate if family.is_discrete else ipm.Transition)("y", "z", **options)


@over(ALL)
def test_kernels_derivatives_and_simulation_take_it(family):
    (_, sd, shape), coef = typical(family), line(family)
    if family.is_discrete:
        model = ipm.IPM(ipm.Trait("z", 0, 1, 1), 0, written(family, coef))
        assert ipm.growth_rate(model) == pytest.approx(family.mean(coef @ [1, 0.5], shape))
        census = ipm.simulate(model, 8000, 1, seed=1)
        at, below = (
            family.tails(census.y - x, coef[0] + coef[1] * census.z, 1.0, shape)[0] for x in (0, 1)
        )
        places = np.random.default_rng(2).uniform(below, at)
    else:
        z = ipm.Trait("z", 0, min(family.limits[1], 6), 60)
        coef = coef / [1, z.upper]
        breeding = ipm.Rate("b", "z", "poisson", [0, 0.2])
        model = ipm.IPM(
            z,
            0.9 * (growth := written(family, coef)),
            breeding * growth,
            integration="cdf",
            eviction="rescale",
        )
        G = np.diff(
            family.tails(z.edges[:, None], coef[0] + coef[1] * z.midpoints, sd, shape)[0], axis=0
        )
        assert_allclose(model.matrix().P, 0.9 * G / G.sum(0), atol=1e-9)
        census = ipm.simulate(model, 4000, 1, seed=1).dropna(subset="z_next")
        eta = coef[0] + coef[1] * census.z.to_numpy()
        at, low, high = (family.tails(x, eta, sd, shape)[0] for x in (census.z_next, 0.0, z.upper))
        places = (at - low) / (high - low)
    assert stats.kstest(places, "uniform").pvalue > 1e-4
    for name, slope in ipm.sensitivity(model).items() if family in OWN else ():
        up, down = (model.replace({name: model.parameters[name] + h}) for h in (1e-5, -1e-5))
        assert slope == pytest.approx(
            (ipm.growth_rate(up) - ipm.growth_rate(down)) / 2e-5, 1e-4, 1e-6
        )


def sample(family, rows, years=0.0):
    rng, (_, sd, shape), coef = np.random.default_rng(1), typical(family), line(family)
    data = pd.DataFrame({"z": rng.random(rows), "year": rng.integers(20, size=rows), "n": 8})
    eta = coef[0] + coef[1] * (data.z.to_numpy() + rng.uniform(-years, years, 20)[data.year])
    if not family.is_discrete:
        return data.assign(y=family.quantile(rng.random(rows), eta, sd, shape), eta=eta)
    draws = [family.draw(rng, family.mean(eta, shape), shape) for _ in range(round(sd**-2))]
    return data.assign(y=np.mean(draws, 0), eta=eta)


def options_of(family):
    weights = {"weights": "n"} if family.name == "binomial" else {}
    return {"family": family.name, "link": family.link.name, **weights}


def fit(family, formula, data):
    function = ipm.fit_rate if family.is_discrete else ipm.fit_transition
    return function(formula, data, **options_of(family))


@over(ALL)
def test_a_mixed_fit_recovers_the_truth_and_is_saved(family, tmp_path):
    data, (_, sd, shape) = sample(family, 4000, years=0.8), typical(family)
    ours = fit(family, "y ~ z + (1 | year)", data)
    band = ours.confidence_band(data, scale="link")
    assert ours.family == family.name and abs(ours.coef.z - line(family)[1]) < 4 * ours.se.z
    assert ((band.lower < data.eta) & (data.eta < band.upper)).mean() > 0.8
    assert not family.has_sd or ours.sd == pytest.approx(sd, rel=0.1)
    assert not shape or ours.parameters[f"y.{family.shape.name}"] == pytest.approx(shape, rel=0.3)
    assert stats.kstest(ours.quantile_residuals(seed=2), "norm").pvalue > 0.001
    ipm.save(ours, tmp_path / "fit.ipm")
    loaded = ipm.load(tmp_path / "fit.ipm")
    assert loaded.summary() == ours.summary()
    assert_allclose(loaded.log_density(data), ours.log_density(data))


@over(ALL)
@pytest.mark.parametrize("by_likelihood", [False, True])
def test_the_gradient_of_the_criterion_is_exact(family, by_likelihood):
    data = sample(family, 300, years=0.5).assign(x=np.sin(np.arange(300)), id=np.arange(300) % 70)
    formula = "y ~ te(z, x, k=3) + (z | year) + (1 | id)"
    sd = "x + s(z, k=4)" if family.has_sd and not by_likelihood else None
    records = read_records(formula, data, family, sd, options_of(family).get("weights"))
    criterion = Laplace(records, Regressors(records, records.formula), integrates=True)
    x = criterion.start
    x = x + np.random.default_rng(1).uniform(-0.1, 0.1, len(x))
    x[: len(criterion.layout.is_sd)] *= 0.2
    if by_likelihood:
        criterion.offset, criterion.fixed = data.eta.to_numpy(), 0.01 * data[["z"]].to_numpy()
        x = np.append(x, 0.5)
    differences = [
        (criterion(x + h)[0] - criterion(x - h)[0]) / 2e-4 for h in 1e-4 * np.eye(len(x))
    ]
    assert_allclose(criterion(x)[1], differences, rtol=2e-3, atol=5e-3)


@over(
    [*OWN, families.family_named("binomial", "probit"), families.family_named("gamma", "inverse")]
)
def test_a_joint_fit_agrees_with_maximum_likelihood_and_is_saved(family, tmp_path):
    data = sample(family, 3000)
    given = {"y": {"formula": "y ~ z", **options_of(family)}}
    kind = {"rates" if family.is_discrete else "transitions": given}
    ipm.fit_joint(data, **kind, method="laplace", draws=200, seed=1).save(tmp_path / "fit.nc")
    posterior, single = ipm.Posterior.load(tmp_path / "fit.nc"), fit(family, "y ~ z", data)
    table, rate = posterior.summary(), posterior.rates["y"]
    assert (abs(table["mean"] - single.parameters) < 0.3 * table.sd).all(skipna=False)
    assert_allclose(table.sd[:2], single.se, rtol=0.05)
    assert_allclose(rate.predict(data[:9]), single.predict(data[:9]), rtol=0.01)


@pytest.mark.slow
@over([x for x in OWN if x.name in ("truncated_negative_binomial", "beta", "logistic")])
def test_it_reaches_the_counts_of_a_population_with_chance(family):
    data, z = sample(family, 3000), ipm.Trait("z", 0.01, 0.99 if family.name == "beta" else 9, 30)
    given = {"y": {"formula": "y ~ 1", **options_of(family)}}
    scale = 0.3 / data.y.mean()

    def model(rates):
        if family.is_discrete:
            return ipm.IPM(None, 0.7, scale * rates["y"])
        return ipm.IPM(z, 0.7 * rates["y"], 0.3 * rates["y"])

    posterior = ipm.fit_joint(
        data,
        **{"rates" if family.is_discrete else "transitions": given},
        counts=ipm.Counts({"year": range(8), "count": 400}, demographic=True),
        model=model,
        method="laplace",
        seed=1,
    )
    n = posterior.forecast(environment=range(7, 9), seed=1).draws["N"]
    # Survival adds a variance of 0.21, as births do unless they are a count that is then thinned.
    is_count = family.is_discrete and not family.is_binary
    births = scale**2 * data.y.var() + 0.3 * (1 - scale) if is_count else 0.21
    assert (n[8] - n[7]).mean() == pytest.approx(0, abs=5)
    assert (n[8] - n[7]).var() == pytest.approx(400 * (0.21 + births), rel=0.2)
