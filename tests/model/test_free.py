"""Free expressions, rates of the next size, densities and point masses, against kernels by hand."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import (
    ModelError,
)
from tests import models

R, T = ipm.Rate, ipm.Transition
Z = ipm.Trait("z", 0, 100, 80)
X, Y = Z.midpoints, Z.midpoints[:, None]  # now, and next
SURVIVAL = R("survival", "top * plogis(a + b * z)", parameters={"top": 0.85, "a": -1, "b": 0.1})
GROWTH = T(
    "growth",
    "L - (L - z) * exp(-k)",
    sd="sqrt(v + w * z)",
    parameters={"L": 80, "k": 0.25, "v": 4, "w": 0.05},
)
MATURES = R("matures", "plogis(0.3 * (z_next - m))", parameters={"m": 45})
EGGS = R("eggs", "ifelse(z > z0, c * sqrt(z - z0), 0)", parameters={"c": 0.3, "z0": 30})
FRY = T("fry", "1", [12], 3)


def scaled(density):
    density = density + 0 * X
    return density / density.sum(0)


def fish(growth=GROWTH, fry=FRY, **options):
    P = {
        ("young", "young"): SURVIVAL * growth * (1 - MATURES),
        ("young", "adult"): SURVIVAL * growth * MATURES,
        ("adult", "adult"): SURVIVAL * growth,
    }
    return ipm.IPM(Z, P, {("adult", "young"): EGGS * fry}, **options)


def fish_by_hand(p):
    s = p["survival.top"] * expit(p["survival.a"] + p["survival.b"] * X)
    mean = p["growth.L"] - (p["growth.L"] - X) * np.exp(-p["growth.k"])
    P = s * scaled(stats.norm.pdf(Y, mean, np.sqrt(p["growth.v"] + p["growth.w"] * X)))
    eggs = p["eggs.c"] * np.sqrt(np.maximum(X - p["eggs.z0"], 0))
    F = eggs * scaled(stats.norm.pdf(Y, p["fry.Intercept"], p["fry.sd"]))
    m = expit(0.3 * (Y - p["matures.m"]))
    return np.block([[P * (1 - m), F], [P * m, P]])


def differences(rate, parameters):
    def at(name, h):
        return rate(parameters + h * (parameters.index == name))

    steps = (1e-6 * np.maximum(parameters.abs(), 0.1)).items()
    return [(at(name, h) - at(name, -h)) / (2 * h) for name, h in steps]


def test_the_kernel_and_its_sensitivities_are_those_of_one_built_by_hand():
    model = fish()
    assert_allclose(model.matrix().K, fish_by_hand(model.parameters), atol=1e-13)
    expected = differences(lambda p: models.dominant(fish_by_hand(p)), model.parameters)
    assert_allclose(ipm.sensitivity(model), expected, rtol=1e-5, atol=1e-9)


@given(st.floats(0.3, 1), st.floats(40, 95), st.floats(0.05, 1), st.floats(10, 70))
def test_any_values_give_the_kernel_by_hand(top, L, k, m):
    model = fish().replace({"survival.top": top, "growth.L": L, "growth.k": k, "matures.m": m})
    assert ipm.growth_rate(model) == pytest.approx(models.dominant(fish_by_hand(model.parameters)))


def test_compiled_code_is_not_shared_between_expressions_with_the_same_names():
    def slope(text):
        return ipm.sensitivity(ipm.IPM(None, 0, R("f", text, parameters={"a": 3.0})))["f.a"]

    assert [slope("a^2"), slope("a^3"), slope("2 * a")] == pytest.approx([6, 27, 2])


def test_it_prints_as_it_was_written():
    pieces = {"mu": "a + b * z", "a": 1, "b": 0.5, "s": 2}
    assert repr(T("g", "mu", sd="s * mu", parameters=pieces)).splitlines() == [
        "g ~ Normal(mu, sd = s * mu)",
        "  where mu = a + b * z",
        "        a = 1, b = 0.5, s = 2",
    ]
    assert r"\sqrt{v + w \cdot z}" in GROWTH._repr_latex_()
    assert r"\$" in R("r", "`a$` * z", parameters={"a$": 1})._repr_latex_()


def test_a_shared_parameter_has_one_value_and_one_sensitivity():
    s, f = (R(name, x, parameters={"q": 0.5}, shared="q") for name, x in [("s", "q"), ("f", "q^2")])
    model = ipm.IPM(None, s, f)
    assert ipm.sensitivity(model).to_dict() == pytest.approx({"q": 2.0})
    assert ipm.growth_rate(model.replace({"q": 0.2})) == pytest.approx(0.24)


def test_text_variables_the_environment_and_clamping():
    text = 'ifelse(site == "wet", a, b) * z * pi'
    rate = R("r", text, parameters={"a": 2, "b": 1}, clamp={"z": (None, 3)})
    assert_allclose(rate.predict({"site": ["wet", "dry"], "z": [1, 5]}), [2 * np.pi, 3 * np.pi])
    model = ipm.IPM(None, 0, rate.at(z=1))
    assert ipm.elasticity(model.at(site="wet")).tolist() == pytest.approx([1, 0])
    years = ipm.stochastic_growth(model.at(site="wet"), lambda rng, n: {"r.a": [1.0] * n}, 50, 0)
    assert years.rate == pytest.approx(np.pi)


@pytest.mark.parametrize(
    "births",
    [
        R("r", "z > m", parameters={"m": 40}) * FRY,
        R("r", "ifelse(z > m, m / 40, 0)", parameters={"m": 40}) * FRY,
        T("r", density="dunif(z_next, 5, m)", parameters={"m": 40}),
        T("r", density="dexp(z_next - m, 0.1)", parameters={"m": 40}),
    ],
)
@pytest.mark.filterwarnings("ignore::ipmbook.errors.MeshWarning")
def test_a_derivative_follows_a_jump_that_moves(births):
    model = ipm.IPM(Z, SURVIVAL * GROWTH, births)
    fine = model.remesh(ipm.Trait("z", 0, 100, 400))  # 39 and 41 are edges of its bins.
    up, down = (ipm.growth_rate(fine.replace({"r.m": m})) for m in (41, 39))
    slope = pytest.approx((up - down) / 2, rel=0.04)
    assert ipm.sensitivity(model)["r.m"] == slope
    assert ipm.transfer_function(model, "r.m", [1]).linear[1] - ipm.growth_rate(model) == slope
    parts = ipm.ltre(model.replace({"r.m": 46.25}), model, "parameters")
    assert parts.sum() == pytest.approx(parts.attrs["observed"], rel=0.1)  # to first order


@pytest.mark.parametrize(
    "text", ["ifelse(m * z > 2, 2, m * z)", "ifelse(no = 2, yes = (m * z), test = m * z <= 2)"]
)
@pytest.mark.parametrize("m", [0.05, 50])
def test_a_ceiling_written_with_ifelse_is_no_jump(text, m):
    model, same = (
        ipm.IPM(Z, SURVIVAL * GROWTH, R("r", x, parameters={"m": m}) * FRY)
        for x in (text, "pmin(m * z, 2)")
    )
    with warnings.catch_warnings(action="error"):
        assert_allclose(ipm.sensitivity(model), ipm.sensitivity(same))
        ipm.transfer_function(model, "r.m", [0.01])


def test_or_still_joins_conditions_and_pieces():
    ends = R("ends", "small | large", parameters={"small": "z < 1", "large": "z > 2"})
    assert ends.predict({"z": [0, 1.5, 3]}).tolist() == [1, 0, 1]


def test_a_misspelt_stage_in_a_condition_is_refused():
    grown = R("grown", 'ifelse(stage == "adults", 0.8, 0.1)', parameters={})
    with pytest.raises(ModelError, match="'grown' tests for the stage 'adults'.*mean 'adult'"):
        ipm.IPM(None, {("young", "adult"): grown}, {("adult", "young"): grown})


def test_a_fit_takes_pieces_and_notices_what_it_cannot_estimate():
    data = {"z": X, "z_next": 10 + 0.8 * X + np.sin(X)}
    fit = ipm.fit_transition("z_next ~ mu", data, parameters={"mu": "a + b * z", "a": 1, "b": 1})
    assert_allclose(fit.coef, np.polyfit(X, data["z_next"], 1)[::-1])
    with pytest.raises(ModelError, match="nothing to estimate"):
        ipm.fit_transition("z_next ~ a * z", data, sd="z", parameters={"a": 1})
    with pytest.raises(ModelError, match="limit of a uniform"):
        ipm.fit_transition("z_next", data, density="dunif(z_next, 0, b)", parameters={"b": 99})


@pytest.mark.parametrize(
    "matures",
    [
        R("matures", "z_next", "bernoulli", [-13.5, 0.3]),
        R("matures", lambda z_next: expit(0.3 * (z_next - 45))),
    ],
)
def test_formulas_and_functions_take_the_next_size_too(matures):
    ours, theirs = (ipm.IPM(Z, SURVIVAL * GROWTH * x, EGGS * FRY) for x in (matures, MATURES))
    assert_allclose(ours.matrix().K, theirs.matrix().K, atol=1e-14)


def test_a_factor_may_mix_the_present_and_the_next_size():
    model = ipm.IPM(Z, GROWTH * (1 - SURVIVAL * MATURES), 0, ages=2)
    G = ipm.IPM(Z, GROWTH, 0).matrix().P
    kept = 1 - SURVIVAL.predict({"z": X}) * expit(0.3 * (Y - 45))
    assert_allclose(model.matrix().P[80:, :80], G * kept, atol=1e-14)


def test_perturbing_a_rate_of_the_next_size_scales_its_whole_curve():
    table = ipm.elasticity(
        ipm.IPM(Z, SURVIVAL * GROWTH * MATURES, EGGS * FRY + 0.2 * GROWTH), "rates"
    )
    assert_allclose(table.matures, table.survival, atol=1e-12)


def test_a_transfer_function_changes_a_rate_of_the_next_size_by_where_one_starts():
    model, where = ipm.IPM(Z, SURVIVAL * GROWTH * MATURES + 0.1 * GROWTH, EGGS * FRY), X > 50
    found = ipm.transfer_function(model, "matures", [-0.2], where=where).growth_rate.iloc[0]
    part = ipm.IPM(Z, SURVIVAL * GROWTH * MATURES, 0).matrix().P
    assert found == pytest.approx(models.dominant(model.matrix().K - 0.2 * part * where))
    with pytest.raises(ModelError, match="Name a parameter"):
        ipm.transfer_function(fish(fry=LAWS["dgamma"][0]), "c", [0.1])


LAWS = {
    "exponential": (T("c", "m", family="exponential", parameters={"m": 9}), stats.expon(0, 9)),
    "gamma": (T("c", "m", sd=4, family="gamma", parameters={"m": 12}), stats.gamma(9, 0, 4 / 3)),
    "uniform": (T("c", "1", [15], 20 / 12**0.5, family="uniform"), stats.uniform(5, 20)),
    "dgamma": (
        T("c", density="dgamma(z_next, a, scale=2)", parameters={"a": 6}),
        stats.gamma(6, 0, 2),
    ),
    "dweibull": (
        T("c", density="dweibull(z_next, 3, b)", parameters={"b": 15}),
        stats.weibull_min(3, 0, 15),
    ),
    "dlnorm": (
        T("c", density="dlnorm(z_next, m, 0.3)", parameters={"m": 2.5}),
        stats.lognorm(0.3, 0, np.exp(2.5)),
    ),
    "function": (
        T("c", density=lambda z_next: stats.logistic.pdf(z_next, 30, 2)),
        stats.logistic(30, 2),
    ),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("integration", ["midpoint", "cdf"])
def test_each_distribution_has_its_kernel_and_its_draws(name, integration):
    transition, law = LAWS[name]
    model = ipm.IPM(Z, 0, transition, integration=integration)
    is_by_cdf = integration == "cdf" or name == "uniform"
    expected = np.diff(law.cdf(Z.edges)) if is_by_cdf else law.pdf(X)
    assert_allclose(
        model.matrix().F[:, 7], expected / expected.sum(), atol=2e-5 * is_by_cdf + 1e-12
    )
    assert stats.kstest(ipm.simulate(model, 3000, 1, seed=1).c, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("eviction", ["rescale", "boundary", "ignore", "truncate"])
def test_a_density_is_evicted_as_its_family_is(eviction):
    own = {"parameters": {"a": 20, "b": 0.85, "s": 6}}
    free, named = (
        T("g", density="dnorm(z_next, a + b * z, s)", **own),
        T("g", "a + b * z", sd="s", **own),
    )
    ours, theirs = (ipm.IPM(Z, SURVIVAL * x, EGGS * FRY, eviction=eviction) for x in (free, named))
    assert_allclose(ours.matrix().K, theirs.matrix().K, atol=4e-3)
    assert_allclose(ours.evicted(), theirs.evicted(), atol=1e-3)
    for to in ("parameters", "rates"):
        found, expected = (ipm.sensitivity(x, to) for x in (ours, theirs))
        assert_allclose(found, expected, rtol=0.03, atol=2e-5)


INCREMENT = T(
    "growth",
    density="p * dlnorm(z_next - z, log(k * (105 - z)), 0.4)"
    "+ (1 - p) * exp(-(log(z_next / z))^2 / s) / z_next / sqrt(pi * s)",
    parameters={"p": 0.8, "k": 0.25, "s": 0.5},
)
MODELS = {
    "filters": fish(),
    "mixture": fish(
        0.7 * GROWTH + 0.3 * T("stall", "z", [0, 1], 2), T("c", "1", [15], 5, family="uniform")
    ),
    "density": fish(INCREMENT, LAWS["dgamma"][0], eviction="rescale"),
    "points": fish(
        T("growth", "L - (L - z) * 0.8", sd=0, parameters={"L": 81}), T("fry", "1", [12], 0)
    ),
    "truncated": fish(fry=T("fry", "1", [2], 4), eviction="truncate"),
    "nearer end": fish(fry=T("fry", "1", [2], 4), eviction="nearer_end"),
    "lost": fish(
        fry=T("fry", "1", [3], 4) * R("found", "z_next / 4", parameters={}), eviction="ignore"
    ),
}


@pytest.mark.filterwarnings("ignore::ipmbook.errors.MeshWarning")
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
class TestEveryKind:
    def test_sensitivities_are_exact(self, model):
        expected = differences(lambda p: ipm.growth_rate(model.replace(p)), model.parameters)
        assert_allclose(ipm.sensitivity(model), expected, rtol=2e-4, atol=1e-8)

    def test_individuals_do_as_the_kernel_says(self, model):
        start = np.round(20_000 * ipm.stable_structure(model))
        census = ipm.simulate(model, start, 2, seed=1).query("year == 1").groupby("stage").z
        later = ipm.project(model, start, 1).iloc[1]
        assert_allclose(census.size(), later.groupby("stage").sum(), rtol=0.03)
        sizes = later * later.index.get_level_values("z")
        assert_allclose(census.sum(), sizes.groupby("stage").sum(), rtol=0.04)

    def test_it_is_saved_and_pickled(self, model, tmp_path):
        ipm.save(model, tmp_path / "model.ipm")
        for again in ipm.load(tmp_path / "model.ipm"), pickle.loads(pickle.dumps(model)):
            assert repr(again) == repr(model)
            assert_allclose(again.matrix().K, model.matrix().K, rtol=1e-14)


def test_a_uniform_that_ends_on_the_edges_of_bins_has_a_derivative():
    model = fish(fry=LAWS["uniform"][0])
    up, down = (ipm.growth_rate(model.replace({"c.Intercept": 15 + h})) for h in (0.01, -0.01))
    assert ipm.sensitivity(model)["c.Intercept"] == pytest.approx((up - down) / 0.02, rel=0.05)


def test_random_years_reach_filters_and_densities():
    model, years = fish(fry=LAWS["dgamma"][0]), {"matures.m": [35.0, 55.0], "c.a": [8.0, 4.0]}
    order = np.random.default_rng(1).integers(2, size=700)
    drawn = ipm.stochastic_growth(
        model, lambda rng, n: {k: np.take(x, order) for k, x in years.items()}, 600, 50
    )
    K = [model.replace({k: x[i] for k, x in years.items()}).matrix().K for i in (0, 1)]
    n, growth = np.ones(160), []
    for i in order[:650]:
        growth.append((n := K[i] @ n / n.sum()).sum())
    assert drawn.log_rate == pytest.approx(np.log(growth[50:]).mean(), rel=1e-9)
    rates = ipm.elasticity(drawn, "rates").sum()
    assert rates.survival + rates.eggs == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::ipmbook.errors.MeshWarning")
def test_lifetime_offspring_of_a_filtered_model_vary_as_in_simulation():
    s = R("s", "1", "bernoulli", [0.5])
    big = R("big", "plogis(z_next - 12)", parameters={})
    P = {("a", "a"): s * GROWTH * (1 - MATURES), ("a", "b"): s * GROWTH * MATURES}
    model = ipm.IPM(Z, P | {("b", "b"): 0.5}, {("a", "c"): 3 * s * FRY * big}, stages=list("abc"))
    start = np.eye(240)[20]
    census = ipm.simulate(model, 20_000 * start, 8, seed=1).query("id < 20000")
    lives, found = census.groupby("id").offspring.sum(), ipm.lifetime_reproduction(model, start)
    assert_allclose([lives.mean(), lives.var()], found[["mean", "variance"]], rtol=0.04)


@pytest.mark.filterwarnings("ignore::ipmbook.errors.MeshWarning")
def test_a_point_mass_keeps_its_mean_and_is_exact_in_simulation():
    model = ipm.IPM(Z, T("g", "z", [3.3, 0.9], sd=0), 0)
    assert_allclose(X @ model.matrix().P, 3.3 + 0.9 * X)
    census = ipm.simulate(model, np.ones(80), 1, seed=1)
    assert_allclose(census.z_next, 3.3 + 0.9 * census.z)
    edge = ipm.IPM(
        Z, T("g", "z", [-10, 1], sd=0), T("c", "1", [0], sd=0), eviction="ignore"
    ).matrix()
    assert_allclose([edge.P.sum(0), edge.F[0]], [X >= 10, np.ones(80)])


def test_a_second_trait_can_hold_last_years_size():
    z, last = (ipm.Trait(name, 0, 6, 15) for name in ("z", "last"))
    s = R("s", "z + I(z - last)", "bernoulli", [0, 0.4, -0.5])
    G = T("G", "z + last", [1, 0.4, 0.2], 0.6, trait="z")
    keep = T("keep", "z", sd=0, parameters={}, trait="last")
    born = T("born", "1", [1], 0.5, trait="z") * T("none", "1", [0.2], 0, trait="last")
    x, K = z.midpoints, np.zeros((15,) * 4)
    for i, j in np.ndindex(15, 15):
        grown, new = stats.norm.pdf(x, 1 + 0.4 * x[i] + 0.2 * x[j], 0.6), stats.norm.pdf(x, 1, 0.5)
        K[:, i, i, j] += expit(0.4 * x[i] - 0.5 * (x[i] - x[j])) * grown / grown.sum()
        K[:, 0, i, j] += 0.3 * new / new.sum()
    model = ipm.IPM([z, last], s * G * keep, 0.3 * born)
    assert_allclose(model.matrix().K, K.reshape(225, 225), atol=1e-12)


def test_a_whole_kernel_has_a_growth_rate_and_no_life_history():
    whole, parts = (
        ipm.IPM(Z, SURVIVAL * GROWTH + EGGS * FRY, None),
        ipm.IPM(Z, SURVIVAL * GROWTH, EGGS * FRY),
    )
    assert_allclose(ipm.elasticity(whole), ipm.elasticity(parts))
    assert_allclose(whole.matrix().K, parts.matrix().K)
    analyses = [
        ipm.life_history,
        ipm.simulate,
        ipm.stable_means,
        lambda x: ipm.elasticity(x, "kernels"),
    ]
    for analysis in [*analyses, ipm.lifetime_reproduction, lambda x: x.matrix().P]:
        with pytest.raises(ModelError, match="survival apart from reproduction"):
            analysis(whole)


def test_what_is_no_density_and_too_much_survival_are_refused():
    bump = 0.5 * T("g", density="exp(-(z_next - 50)^2 / 8)")
    with pytest.raises(ModelError, match="does not integrate to 1"):
        ipm.growth_rate(ipm.IPM(Z, bump, 0))
    for eviction, total in [("rescale", 1), ("ignore", np.sqrt(8 * np.pi))]:
        found = ipm.growth_rate(ipm.IPM(Z, bump, None, eviction=eviction))
        assert found == pytest.approx(0.5 * total)
    with pytest.raises(ModelError, match="Survival is above 1"):
        ipm.growth_rate(ipm.IPM(Z, GROWTH * (MATURES + 0.5), 0))


def test_a_density_printed_without_its_range_asks_for_it():
    def solved(size):
        return ipm.growth_rate(ipm.IPM(Z, SURVIVAL * GROWTH, 2 * size))

    printed = "exp(-z_next / 8) / 8"
    with pytest.raises(ModelError, match=r"such as \(z_next >= 0\)"):
        solved(T("r", density=printed))
    with warnings.catch_warnings(action="error"):
        mended = solved(T("r", density=f"{printed} * (z_next >= 0)"))
    assert mended == pytest.approx(solved(T("r", "8", family="exponential", parameters={})))


def rate(text, **parameters):
    return R("r", text, parameters=parameters)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rate("a + slop * z", a=1, slope=2), "'slope' is not in.*Did you mean 'slop'"),
        (lambda: ipm.growth_rate(ipm.IPM(Z, rate("a + b * z", a=1), 0)), "unknown variable 'b'"),
        (lambda: ipm.IPM(Z, rate("a * z", a=1, z=2), 0), "'z' is a state"),
        (lambda: rate("min(a, z)", a=1), "write pmin"),
        (lambda: rate("a * mean(z)", a=1), "learns from data"),
        (lambda: rate("a * sum(z)", a=1), "density="),
        (lambda: rate("__import__('os').getcwd()"), "Cannot read"),
        (lambda: rate("eval(a)", a=1), "'eval' is not known"),
        (lambda: rate("if (z > 2) 1 else 0"), "write ifelse"),
        (lambda: rate("a", a="2"), "as a number"),
        (lambda: fish().at(top=0.5), "replace.*'survival.top'"),
        (lambda: rate("a", a=np.nan), "finite"),
        (lambda: rate("a", a="b + 1", b="2 * a"), "defined by itself"),
        (lambda: rate("a + (1 | year)", a=1), "random effect"),
        (lambda: rate("a + (z | year)", a=1), "random effect"),
        (lambda: rate("a + (1 + z || site/plot)", a=1), "random effect"),
        (lambda: rate("a + u", a=1, u="(z | year)"), "random effect"),
        (lambda: rate("dgamma(z, a, rate=2, scale=3)", a=1), "not both"),
        (lambda: R("r", "a", "bernoulli", [1], parameters={"a": 1}), "takes no 'coef'"),
        (lambda: R("r", "a", parameters={"a": 1}, shared=["b"]), "'b' is not a parameter"),
        (lambda: R("r", "2 * z", "bernoulli", parameters={}).predict({"z": 1}), "between 0 and 1"),
        (lambda: ipm.IPM(Z, SURVIVAL * MATURES, 0), "must multiply a Transition"),
        (lambda: ipm.IPM(Z, T("g", "z_next", [0, 1], 1), 0), "only in density="),
        (lambda: T("g", "dnorm(z_next, z, 1)", parameters={}), "give density="),
        (lambda: T("g", "z", sd=1, density="dexp(z_next)"), "Leave out its mean"),
        (lambda: T("g", "1", [1], 2, family="exponential"), "has no sd"),
        (lambda: ipm.IPM(Z, T("g", "z_next - z ~ 1", [1], 0), 0), "point mass"),
        (lambda: ipm.IPM(Z, GROWTH * (1 - rate("z_next")), 0).matrix(), "cannot be negative"),
        (lambda: ipm.IPM(Z, T("g", density="z_next - z"), 0).matrix(), "z_next = 0.625, z = 1.875"),
        (
            lambda: ipm.IPM(Z, T("g", "z", sd="v - z", parameters={"v": 50}), 0).matrix(),
            "sd of 'g'",
        ),
        (lambda: ipm.IPM(Z, GROWTH, None, ages=3), "needs F"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(ModelError, match=message):
        call()
