import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests import models

POOR, GOOD = ipm.MatrixModel([[0]], [[0.5]]), ipm.MatrixModel([[0]], [[2.0]])
TABLE = pd.DataFrame({"g.year": [-0.06, 0.01, 0.05], "b.year": [0.5, -0.8, 0.1]})
STICKY = np.array([[0.8, 0.1, 0.3], [0.1, 0.7, 0.1], [0.1, 0.2, 0.6]])


def test_doubling_and_halving_goes_nowhere():
    result = ipm.stochastic_growth([POOR, GOOD], seed=1)
    assert result.se == pytest.approx(np.log(2) / 100, rel=0.4)
    assert abs(result.log_rate) < 3 * result.se


def test_a_markov_chain_weights_years_and_widens_the_error():
    chain = ipm.Environment.markov([[0.9, 0.05], [0.1, 0.95]])
    result = ipm.stochastic_growth([POOR, GOOD], chain, years=60_000, seed=1)
    assert abs(result.log_rate - np.log(2) / 3) < 3 * result.se
    exact = np.log(4) * np.sqrt(2 / 9 * (1 + 0.85) / (1 - 0.85) / 60_000)
    assert result.se == pytest.approx(exact, rel=0.4)


@pytest.mark.parametrize(("rho", "expected"), [(-0.9, 0.02626), (0, 0.02568), (0.9, 0.02506)])
def test_correlated_year_effects_agree_with_two_million_years_in_numpy(rho, expected):
    result = ipm.stochastic_growth(models.varying("year", rho), years=400_000, seed=1)
    assert result.se < 1.5e-4
    assert abs(result.log_rate - expected) < 3 * np.hypot(result.se, 0.00004)


def test_the_standard_error_matches_the_scatter_between_runs():
    runs = [ipm.stochastic_growth(models.varying("year", 0.9), seed=seed) for seed in range(40)]
    scatter = np.std([run.log_rate for run in runs], ddof=1)
    assert np.mean([run.se for run in runs]) == pytest.approx(scatter, rel=0.3)


@pytest.mark.parametrize(
    "environment",
    [
        None,
        TABLE,
        ipm.Environment.markov(STICKY, TABLE),
        ipm.Environment.random_effects("year", autocorrelation=0.6),
    ],
    ids=["effects", "table", "markov", "autocorrelated"],
)
def test_each_year_follows_kernels_built_by_hand(environment):
    model = models.varying("year", 0.5)
    result = ipm.stochastic_growth(model, environment, years=2500, burn_in=200, seed=3)
    w, v = result.structure.to_numpy(), result.reproductive_value.to_numpy()
    assert_allclose((v * w).sum(1), 1)
    for t in [0, 1, 1149, 1150, 1249, 1250, 2498]:
        K = sum(models.varying_by_hand(*result.environment.loc[t, ["g.year", "b.year"]]))
        growth = np.exp(result.yearly[t])
        assert_allclose(K @ w[t], growth * w[t + 1], atol=1e-12)
        assert_allclose(v[t + 1] @ K, growth * v[t], atol=1e-10)
    assert result.log_rate == pytest.approx(result.yearly.mean())


def test_drawn_effects_have_the_models_covariance_and_the_autocorrelation_asked_for():
    environment = ipm.Environment.random_effects(autocorrelation=0.7) + ipm.Environment.normal(
        {"nao": (1, 2)}, autocorrelation=-0.4
    )
    drawn = environment.sample(50_000, seed=1, model=models.varying("year", -0.6))
    assert_allclose(drawn[["g.year", "b.year", "nao"]].std(), [0.03, 0.45, 2], rtol=0.02)
    assert drawn["g.year"].corr(drawn["b.year"]) == pytest.approx(-0.6, abs=0.02)
    assert_allclose([drawn[c].autocorr() for c in ["b.year", "nao"]], [0.7, -0.4], atol=0.02)


def test_a_shift_too_large_for_the_shortcut_is_still_right():
    move = ipm.Transition("g", "z + rain", [5, 0.1, 1], 0.07)
    model = ipm.IPM(
        ipm.Trait("z", 0, 10, 120), 0, ipm.Rate("f", "z", "poisson", [-0.5, 0.1]) * move
    )
    result = ipm.stochastic_growth(model, lambda rng, n: {"rain": rng.uniform(-3, 3, n)}, 50, 0, 1)
    totals = ipm.project(model, np.ones(120), 50, environment=result.environment).sum(axis=1)
    assert_allclose(result.yearly, np.diff(np.log(totals)), atol=1e-10)
    assert np.isfinite(ipm.elasticity(result)).all()


def by_parameters(rng, n):
    return pd.DataFrame(
        {"g.z": rng.normal(0.63, 0.01, n), "s.Intercept": rng.normal(-4.25, 0.3, n)}
    )


@pytest.mark.parametrize(
    ("model", "environment"),
    [
        (models.varying("year", 0.5, 30), None),
        (models.varying("year", 0.5, 30, eviction="boundary"), None),
        (models.varying("year", 0.5, 30), ipm.Environment.markov(STICKY, TABLE)),
    ],
    ids=["shortcut", "rebuilt", "markov"],
)
def test_sensitivities_agree_with_differences_under_common_random_numbers(model, environment):
    def run(model):
        return ipm.stochastic_growth(model, environment, years=4000, burn_in=100, seed=1)

    differences = [
        (run(model.replace({k: x + 1e-5})).rate - run(model.replace({k: x - 1e-5})).rate) / 2e-5
        for k, x in model.parameters.items()
    ]
    # The two differ by what the first and last few years add, which falls as 1 / years.
    assert_allclose(ipm.sensitivity(run(model)), differences, rtol=2e-3, atol=5e-4)


def test_a_parameter_set_by_the_environment_is_perturbed_in_every_year():
    def run(factor):
        def draw(rng, n):
            return by_parameters(rng, n).assign(**{"g.z": lambda t: t["g.z"] * factor})

        return ipm.stochastic_growth(models.varying(bins=30), draw, 4000, 100, seed=1)

    expected = (run(1 + 1e-5).log_rate - run(1 - 1e-5).log_rate) / 2e-5
    assert ipm.elasticity(run(1))["g.z"] == pytest.approx(expected, rel=1e-3)


def test_the_curve_of_a_transition_that_never_varies_is_that_of_one_that_could():
    s = ipm.Rate("s", "z + x", "bernoulli", [-1, 0.6, 0.8])
    h = ipm.Transition("h", "1", [2.0], 0.2)

    def curves(terms, coef):
        g = ipm.Transition("g", terms, coef, 0.15)
        model = ipm.IPM(ipm.Trait("z", 1, 4, 20), s * g, 0.5 * s * h, ages=3)
        run = ipm.stochastic_growth(model, lambda rng, n: {"x": rng.normal(size=n)}, 300, 50, 1)
        return ipm.sensitivity(run, "rates"), ipm.sensitivity(run)

    (steady, by_parameter), (varying, _) = curves("z", [1.2, 0.6]), curves("z + x", [1.2, 0.6, 0])
    np.testing.assert_allclose(steady, varying, atol=1e-12)
    np.testing.assert_allclose(
        steady.sum()[["g", "h"]], by_parameter[["g.Intercept", "h.Intercept"]]
    )


@pytest.mark.parametrize("selected", [True, False])
def test_rate_curves_split_into_mean_and_spread(selected):
    trait, values = ipm.Trait("z", 1, 4, 30), np.array([0.5, 0.8, 0.9])
    g, h = (models.varying().rates[name] for name in "gh")
    environment = {"x": values} if selected else lambda rng, n: {"x": rng.choice(values, n)}

    def run(bump):
        s = ipm.Rate("s", lambda z, x: x * z / 4 + np.isclose(z, trait.midpoints[21]) * bump(x))
        return ipm.stochastic_growth(
            ipm.IPM(trait, s * g, 0.5 * s * h), environment, 20_000, 100, 1
        )

    result, scale = run(lambda x: 0), trait.midpoints[21] / 4
    mean, sd = result.environment.x.mean(), result.environment.x.std(ddof=0)
    for part, change, size in [
        ("total", lambda x: x, None),
        ("mean", lambda x: mean, mean),
        ("sd", lambda x: x - mean, sd),
    ]:
        up, down = (run(lambda x, h=h, f=change: h * scale * f(x)) for h in (1e-4, -1e-4))
        expected = (up.log_rate - down.log_rate) / 2e-4
        assert ipm.elasticity(result, "rates", part=part)["s"].iloc[21] == pytest.approx(
            expected, 5e-3
        )
        if size is not None:
            curve = ipm.sensitivity(result, "rates", part=part)["s"]
            assert curve.iloc[21] == pytest.approx(expected * result.rate / scale / size, 5e-3)
    assert ipm.elasticity(result, "rates")["s"].sum() == pytest.approx(1)
    assert not ipm.elasticity(result, "rates", part="sd")["g"].any()


def test_one_kind_of_year_is_a_constant_environment():
    model = models.seed_bank()
    result = ipm.stochastic_growth([model], years=50, burn_in=200)
    assert result.rate == pytest.approx(ipm.growth_rate(model))
    for to in ["parameters", "rates", "matrix"]:
        assert_allclose(ipm.elasticity(result, to), ipm.elasticity(model, to), atol=1e-10)


def test_matrix_elasticities_sum_to_one():
    result = ipm.stochastic_growth(models.varying("year", 0.5, 30), years=40, burn_in=50, seed=1)
    assert ipm.elasticity(result, "matrix").to_numpy().sum() == pytest.approx(1)


@pytest.mark.parametrize("source", ["function", "long table"])
def test_memory_does_not_grow_with_years_times_kernel_size(source):
    model = models.varying(bins=100, eviction="rescale")
    environment = by_parameters
    if source == "long table":
        environment = by_parameters(np.random.default_rng(1), 4000)
    ipm.stochastic_growth(model, environment, 4000, 0, seed=1)
    tracemalloc.start()
    ipm.stochastic_growth(model, environment, 4000, 0, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.02 * (4000 * 100 * 100 * 8)


def scalar(function, **options):
    model = ipm.IPM(None, ipm.Rate("s", function), 0.5)
    return ipm.stochastic_growth(model, lambda rng, n: {"x": np.arange(n) == 500}, **options)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: ipm.stochastic_growth(models.sheep()), "Nothing varies"),
        (lambda: ipm.stochastic_growth(models.sheep(), {"rain": [1, 2]}), "Nothing in the model"),
        (lambda: ipm.stochastic_growth(models.sheep(), {"growth.zz": [1]}), "mean 'growth.z'"),
        (lambda: ipm.stochastic_growth(POOR), "Give a list"),
        (lambda: ipm.stochastic_growth([POOR, models.sheep()]), "other states"),
        (lambda: ipm.stochastic_growth([POOR, ipm.MatrixModel([[0]], [[0]])]), "multiplied by 0"),
        (lambda: ipm.stochastic_growth([POOR], ipm.Environment.markov(STICKY)), "1 kinds of year"),
        (lambda: ipm.Environment.markov(STICKY.T), "transpose it"),
        (lambda: ipm.Environment.markov(np.eye(2)), "never lead to one another"),
        (lambda: ipm.Environment.normal({"x": (0, 1)}, 1.0), "between -1 and 1"),
        (lambda: scalar(lambda x: np.where(x, np.nan, 0.5)), "'s' is NaN at x = 1"),
        (lambda: scalar(lambda x: np.where(x, -0.1, 0.5)), "P is -0.1"),
    ],
)
def test_bad_input_names_the_cause(run, message):
    with pytest.raises(ModelError, match=message):
        run()


def test_eviction_in_random_years_is_judged_by_its_effect():
    young = ipm.Rate("f", "z", "poisson", [0, 1]) * ipm.Transition("g", "x", [0.9, 1], 0.1)
    for environment in ({"x": [-0.05, 0.05]}, ipm.Environment.normal({"x": (0, 0.05)})):
        with pytest.raises(ModelError, match="evicts individuals past the upper"):
            ipm.stochastic_growth(ipm.IPM(ipm.Trait("z", 0, 1), 0, young), environment, 100, 10)
        wider = ipm.stochastic_growth(ipm.IPM(ipm.Trait("z", 0, 2), 0, young), environment, seed=1)
        assert wider.log_rate == pytest.approx(0.9 + 0.1**2 / 2, abs=0.003)
        model = ipm.IPM(ipm.Trait("z", 0, 1), 0, ipm.Transition("g", "x", [0.9, 1], 0.1))
        assert ipm.stochastic_growth(model, environment, 100, 10).rate == pytest.approx(1)


@pytest.mark.parametrize("transitions", [STICKY, np.full((3, 3), 1 / 3)], ids=["markov", "iid"])
@pytest.mark.parametrize("bins", [30, 110], ids=["direct", "iterative"])
def test_life_history_agrees_with_a_dense_mega_kernel(transitions, bins):
    model = models.varying("year", bins=bins)
    environment = ipm.Environment.markov(transitions, TABLE) if transitions is STICKY else TABLE
    kernels = [models.varying_by_hand(*row, bins=bins) for row in TABLE.to_numpy()]
    P = np.block([[transitions[i, j] * kernels[j][0] for j in range(3)] for i in range(3)])
    x, start = model.trait.midpoints, np.exp(-((model.trait.midpoints - 2.3) ** 2) / 0.1)
    b = np.concatenate([model.rates["b"].predict({"z": x}, "link") + u for u in TABLE["b.year"]])
    b, fertility = 1 / (1 + np.exp(-b)), np.concatenate([F.sum(0) for _, F in kernels])
    shares = np.linalg.matrix_power(transitions, 500)[:, 0]
    born = np.kron(shares, start / start.sum())
    N, N0 = (np.linalg.inv(np.eye(3 * bins) - U) for U in (P, P * (1 - b)))
    expected = {
        "life_expectancy": (N @ born).sum(),
        "lifespan_variance": ((2 * N @ N - N) @ born).sum() - (N @ born).sum() ** 2,
        "maturity_probability": b @ N0 @ born,
        "age_at_maturity": b @ N0 @ N0 @ born / (b @ N0 @ born),
        "trait_at_death": (np.tile(x, 3) * (1 - P.sum(0))) @ N @ born,
        "lifetime_reproduction": fertility @ N @ born,
    }
    options = {"environment": environment, "breeding": model.rates["b"]}
    result = ipm.life_history(model, start, **options)
    assert_allclose(result[list(expected)], list(expected.values()), rtol=1e-8)
    by_size = ipm.life_history(model, by_state=True, **options)
    assert_allclose(by_size.life_expectancy, shares @ N.sum(0).reshape(3, bins), rtol=1e-8)

    cohort = np.linalg.matrix_power(P, 4) @ np.kron([0, 1, 0], start / start.sum())
    table = ipm.life_table(model, 5, start, environment=environment, first_year=1)
    assert_allclose(table.loc[4], [cohort.sum(), fertility @ cohort / cohort.sum()])


def test_life_history_needs_a_finite_set_of_years():
    model, effects = models.varying("year"), ipm.Environment.random_effects()
    with pytest.raises(ModelError, match="finite set of years.*sample"):
        ipm.life_history(model, environment=effects)
    drawn = ipm.life_history(model, environment=effects.sample(30, seed=1, model=model))
    assert drawn.life_expectancy == pytest.approx(ipm.life_history(model).life_expectancy, rel=0.1)
