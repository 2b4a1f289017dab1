"""A fitted expression is an ordinary fit, and one with no answer says why."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import ipmbook as ipm
from ipmbook import families
from ipmbook.errors import (
    ConvergenceError,
    DataError,
    FitWarning,
    ModelError,
    SeparationError,
)
from tests.families import test_contract as contract
from tests.fit.free.expressions import BERTALANFFY, CEILING, GROWTH, POWER, table

RNG, DATA = np.random.default_rng(2), table()
NOISE, Z = RNG.normal(size=len(DATA)), DATA.z
DATA = DATA.assign(
    level=5 + Z + NOISE - np.polyval(np.polyfit(Z, NOISE, 1), Z),
    certain=RNG.binomial(1, expit(-4 + 0.2 * Z)),
    rising=RNG.binomial(500, 1.2 * expit(-2 + 0.04 * Z)) / 500,
    jumping=np.where(Z < 30, 2, Z / 5) + NOISE,
    exact=3 * Z**1.2,
)
NEW, CURVE = pd.DataFrame({"z": [2.0, 30.0, 90.0]}), f"z_next ~ {BERTALANFFY}"
MIXTURE = "p * dnorm(z_next, a + b * z, s) + (1 - p) * dexp(z_next, r)"


def growth(formula=CURVE, parameters=GROWTH, data=DATA, **options):
    return ipm.fit_transition(formula, data, parameters=parameters, name="growth", **options)


def survival(outcome="survived", data=DATA, **options):
    formula = f"{outcome} ~ top * plogis(a + b * z)"
    return ipm.fit_rate(formula, data, "bernoulli", parameters=CEILING, name="survival", **options)


def fanning(**options):
    start = GROWTH | {"v": 1, "w": 0.1}
    return growth(f"fanned ~ {BERTALANFFY}", start, sd="sqrt(v + w * z)", **options)


def mixture(density=MIXTURE, **options):
    start = {"p": 0.7, "a": 17, "b": 0.8, "s": 3, "r": 0.1}
    return growth("z_next", start, DATA.assign(z_next=DATA.mixed_next), density=density, **options)


def model(survival, growth):
    born = ipm.Transition("born", "1", coef=[15], sd=3)
    return ipm.IPM(ipm.Trait("z", 0, 110, 70), survival * growth, 0.8 * born)


@pytest.mark.parametrize("kind", families.FAMILIES, ids=lambda x: x.name)
def test_every_family_recovers_known_parameters(kind, tmp_path):
    family = kind()
    data, (centre, sd, shape) = contract.sample(family, 3000), contract.typical(family)
    rng, mean = np.random.default_rng(3), centre * (data.z.to_numpy() + 0.5) ** 0.4
    if family.is_discrete:
        data["y"] = np.mean([family.draw(rng, mean, shape) for _ in range(round(sd**-2))], 0)
    else:
        data["y"] = family.quantile(rng.random(3000), family.eta(mean, shape), sd, shape)
    options = {"family": family.name, "weights": "n" if family.name == "binomial" else None}
    function = ipm.fit_rate if family.is_discrete else ipm.fit_transition
    fit = function("y ~ a * (z + 0.5)^b", data, parameters={"a": centre * 1.3, "b": 0}, **options)
    assert (abs(fit.coef - [centre, 0.4]) < 3.5 * fit.se).all()
    assert not family.has_sd or fit.sd == pytest.approx(sd, rel=0.1)
    assert not shape or fit.parameters[f"y.{family.shape.name}"] == pytest.approx(shape, rel=0.3)
    assert stats.kstest(fit.quantile_residuals(seed=2), "norm").pvalue > 0.001
    assert fit.log_density(data).sum() == pytest.approx(fit.log_likelihood, abs=0.01)
    band = fit.confidence_band(data, 0.999)
    assert ((band.lower < mean) & (mean < band.upper)).all()
    ipm.save(fit, tmp_path / "fit.ipm")
    assert ipm.load(tmp_path / "fit.ipm").summary() == fit.summary()


@pytest.mark.parametrize(
    ("linear", "free", "family"),
    [
        ("z_next ~ z", "z_next ~ a + b * z", "normal"),
        ("survived ~ z", "survived ~ plogis(a + b * z)", "bernoulli"),
        ("clumped ~ z", "clumped ~ exp(a + b * z)", "negative_binomial"),
        ("mass ~ z", "mass ~ exp(a + b * z)", "gamma"),
        ("wait ~ z", "wait ~ exp(a + b * z)", "exponential"),
    ],
)
def test_a_linear_predictor_written_out_is_the_same_fit(linear, free, family):
    first = ipm.fit_rate(linear, DATA, family, weights="n", clamp=True)
    second = ipm.fit_rate(free, DATA, family, weights="n", clamp=True, parameters={"a": 0, "b": 0})
    assert_allclose(second.covariance, first.covariance, 1e-4)
    assert_allclose(second.confidence_band(NEW), first.confidence_band(NEW), 1e-4)
    assert_allclose(second.residuals, first.residuals, atol=1e-6)
    assert ipm.compare([first, second]).delta.max() < 1e-6


def test_ml_divides_by_the_number_of_rows():
    assert growth(method="ML").sd == pytest.approx(growth().sd * np.sqrt(498 / 500))
    assert growth(method="ML").aic == pytest.approx(growth().aic)


def test_the_parameters_of_an_sd_are_in_the_summary_and_may_be_the_means_too():
    fit = fanning()
    assert list(fit.se.index) == ["L", "k"] and list(fit.parameters.index[2:]) == [
        "growth.v",
        "growth.w",
    ]
    rows = {x.split()[0]: x.split()[1:] for x in fit.summary().splitlines()}
    assert abs(float(rows["w"][0]) - 0.2) < 3 * float(rows["w"][1]) < 0.1
    shared = growth(parameters=GROWTH | {"s": 1}, sd="s * k")
    assert_allclose(shared.predict(NEW, "sd"), growth(method="ML").sd)
    assert shared.aic == pytest.approx(growth().aic)
    known = growth(sd="3")
    assert known.log_likelihood == pytest.approx(known.log_density(DATA).sum())


def test_missing_rows_are_counted_and_a_mean_of_zero_is_possible():
    assert growth(f"gappy ~ {BERTALANFFY}").dropped == (Z > 60).sum()
    data = DATA.assign(z=Z * (Z > 8), seeds=DATA.seeds * (Z > 8))
    fit = ipm.fit_rate("seeds ~ a * z^b", data, "poisson", parameters=POWER)
    assert fit.coef.b == pytest.approx(1.5, abs=0.1)
    assert (fit.confidence_band({"z": [0]}) == 0).all(axis=None)
    assert_allclose(fit.log_density({"z": [0, 0], "seeds": [0, 1]}), [0, -np.inf], atol=1e-50)


def test_a_broken_stick_finds_its_bend():
    data = DATA.assign(z=Z.round(), y=np.minimum(Z.round(), 40) + NOISE + 3 * (Z.round() == 40))
    fit = growth("y ~ a + b * pmin(z, bend)", {"a": 1, "b": 0.5, "bend": 25}, data)
    assert fit.coef.bend == pytest.approx(40, abs=1e-3) and 0.02 < fit.se.bend < 0.5


@pytest.mark.parametrize("make", [lambda: fanning(clamp=True), survival, mixture])
def test_it_is_saved_and_pickled_with_its_fit(make, tmp_path):
    ipm.save(fit := make(), tmp_path / "fit.ipm")
    for copy in ipm.load(tmp_path / "fit.ipm"), pickle.loads(pickle.dumps(fit)):
        assert copy.summary() == fit.summary() and repr(copy) == repr(fit)
        assert_allclose(copy.log_density(fit.data), fit.log_density(fit.data))
        pd.testing.assert_frame_equal(copy.covariance, fit.covariance)


def test_a_transformed_response_gives_the_same_kernel():
    increment = growth("z_next - z ~ (L - z) * (1 - exp(-k))")
    first, second = (model(survival(), x).matrix().K for x in (growth(), increment))
    assert_allclose(first, second, atol=1e-7)


def test_intervals_plots_and_diagnoses_take_it():
    fitted = model(survival(), growth())
    linear = model(survival(), ipm.fit_transition("z_next ~ z", DATA, name="growth"))
    delta = ipm.interval(ipm.growth_rate, fitted, "delta").table
    assert_allclose(delta, ipm.interval(ipm.growth_rate, linear, "delta").table, 1e-5)
    drawn = ipm.interval(ipm.growth_rate, fitted, draws=150, seed=1).table
    assert_allclose(drawn.se, delta.se, 0.25)
    assert (ipm.diagnose(fitted, seed=1).rates[["curve", "spread"]] > 0.001).all(axis=None)
    assert all(ipm.plot.rate(x).collections for x in (survival(), fanning()))


def test_draws_that_are_impossible_or_stray_are_reported():
    near = DATA.assign(survived=np.where(np.arange(len(DATA)) % 130 == 1, 0, DATA.certain))
    with pytest.raises(ConvergenceError, match="no answer.*The value of 'survival' is 1."):
        ipm.interval(ipm.growth_rate, model(survival(data=near), growth()), draws=100, seed=1)
    trend = ipm.fit_rate("trend ~ a * exp(b * year)", DATA, "normal", parameters={"a": 1, "b": 0})
    bent = ipm.IPM(None, 0, trend.at(year=2000))
    with pytest.raises(ModelError, match="trade off along a curve.*method='delta'"):
        ipm.interval(ipm.growth_rate, bent, draws=5)
    se = ipm.interval(ipm.growth_rate, bent, "delta").table.se.iloc[0]
    assert se == pytest.approx(trend.confidence_band({"year": 2000}).se.iloc[0], rel=1e-3)


@pytest.mark.parametrize(
    ("formula", "start", "error", "words"),
    [
        ("z_next ~ L[sex] - k * z", GROWTH, ModelError, "no index.*ifelse"),
        ("z_next ~ L + k * z + (1 | year)", GROWTH, ModelError, "no random effect"),
        ("z_next ~ L + k * s(z)", GROWTH, ModelError, "no smooth"),
        ("z_next ~ SSlogis(z, L, k, 3)", GROWTH, ModelError, r"Asym \* plogis"),
        ("z_next ~ n * z", {"n": 1}, ModelError, "'n' is both a parameter"),
        ("z_next ~ L * z", GROWTH, ModelError, "'k' is not in the expression"),
        ("z_next ~ L * z^k + c", GROWTH, DataError, "'c' in .* is neither a column"),
        ("z_next ~ sd * z", {"sd": 1}, ModelError, "no starting value"),
        ("z_next ~ z", {}, ModelError, "a starting value"),
        ("L * z^k", GROWTH, ModelError, "no response"),
        ("z_next ~ k * log(z - L)", GROWTH, ModelError, "cannot start .* nan in row 0"),
        ("z_next ~ L * k * z + c", GROWTH | {"c": 1}, DataError, "'L', 'k' cannot be told apart"),
        ("z_next ~ L + k * (sex == 'x')", GROWTH, DataError, "'k' has no effect"),
        ("z_next ~ k * (z > L)", GROWTH, ModelError, "'L' stands only in a condition"),
        ("exact ~ a * z^b", POWER, DataError, "fits every row exactly"),
        (f"level ~ {BERTALANFFY}", GROWTH, ConvergenceError, "'L' or 'k' runs to infinity"),
        (
            "jumping ~ ifelse(z < m, a, b * z + m / 100)",
            {"a": 1, "b": 0.1, "m": 28},
            ConvergenceError,
            "jumps as 'm' changes",
        ),
        (CURVE, None, DataError, "give their starting values"),
        ("z_next ~ a * z^b", None, ModelError, "give their starting values"),
    ],
)
def test_what_has_no_answer_is_refused(formula, start, error, words):
    with pytest.raises(error, match=words):
        growth(formula, start)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"link": "log"}, "there is no link"),
        ({"family": "gaussian(link='log')"}, "there is no link"),
        ({"method": "firth"}, "method"),
        ({"sd": 2.0}, "sd is text"),
        ({"sd": "k * (z - 30)"}, "sd is not a positive number"),
        ({"sd": "z", "family": "exponential"}, "no sd to fit"),
        ({"family": "uniform"}, "cannot be fitted"),
        ({"family": "point", "parameters": None}, "cannot be fitted"),
        ({"family": "density"}, "cannot be fitted"),
    ],
)
def test_options_that_do_not_apply_are_refused(options, words):
    with pytest.raises(ModelError, match=words):
        growth(**options)


def test_chances_that_run_to_their_limits_are_reported():
    with pytest.raises(ConvergenceError, match=r"boundary, at top = 1\b.*reaches 1"):
        survival("certain", DATA.assign(certain=DATA.certain | (Z > 40)))
    with pytest.warns(FitWarning, match=r"levels off at 1\.[12]"):
        survival("rising", weights=np.full(len(DATA), 500))
    start = {"a": 0, "b": 0}
    for formula in (
        "z > 30 ~ plogis(a + b * z)",
        "sex == 'f' | survived ~ plogis(a + b * (sex == 'f'))",
    ):
        with pytest.raises(SeparationError, match="runs to infinity"):
            ipm.fit_rate(formula, DATA, "bernoulli", parameters=start)
    with pytest.raises(ConvergenceError, match="rules out the outcome"):
        ipm.fit_rate("seeds ~ a * (z * (z > 9))^b", DATA, "poisson", parameters=POWER)


def test_a_shape_at_its_limit_is_warned_of():
    with pytest.warns(FitWarning, match="df ran to its limit"):
        growth(family="student_t")


def test_a_density_is_the_transition_that_could_be_written():
    fit = mixture(clamp=True)
    assert (abs(fit.coef - [0.8, 17.7, 0.779, 2, 0.1]) < 3 * fit.se).all()
    clamp = {"z": (Z.min(), Z.max())}
    written = ipm.Transition("growth", density=MIXTURE, parameters=fit.coef, clamp=clamp)
    new = NEW.assign(z_next=[-1, 40, 200])
    assert repr(written) == repr(fit) and (written.predict(new) == fit.predict(new)).all()
    normal = growth("z_next", {"a": 9, "b": 1, "s": 9}, density="dnorm(z_next, a + b * z, s)")
    assert ipm.compare([normal, growth()]).delta.max() < 1e-6
    with pytest.raises(ModelError, match="no mean"):
        fit.confidence_band(new)
    with pytest.raises(ModelError, match="takes no 'weights'"):
        mixture(weights="n")
    with pytest.raises(ConvergenceError, match="boundary.*density reaches 0"):
        growth("z_next", {"c": 0, "r": 1}, density="dexp(z_next - c, r)")


@pytest.mark.parametrize("share", ["0.1", "0.3", "(p - 0.4)"])
def test_a_density_must_integrate_to_1_and_not_only_at_its_start(share):
    with pytest.raises(ModelError, match="integrates to 0"):
        mixture(MIXTURE.replace("(1 - p)", share))
