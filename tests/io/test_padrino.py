import os
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError, ReadWarning

pytestmark = pytest.mark.filterwarnings("ignore::ipmbook.errors.IpmbookWarning")

OURS = ipm.datasets.file("padrino", "synthetic")
HERB, SHRUB, THISTLE = 0, 1, 3
X = -1 + 0.1 * (np.arange(80) + 0.5)
Y = X[:, None]
GROWN = 4 - (4 - X) * np.exp(-0.35)
P = 0.1 * expit(-1 + 0.8 * X) * stats.norm.pdf(Y, GROWN, 0.4)
SEEDS, SEEDLING = np.exp(-0.2 + 0.7 * X), 0.1 * stats.norm.pdf(Y, 1, 0.45)
SOWING, SIZES = "seeds = exp(f_0 + f_1 * size_1)", "seedling = Norm(new_mean, new_sd)"


def edited(folder, *changes, **options):
    """Our own tables, with pairs of old and new text."""
    shutil.copytree(OURS, folder, dirs_exist_ok=True)
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        (file,) = (x for x in folder.iterdir() if old in x.read_text())
        file.write_text(file.read_text().replace(old, new), encoding="utf-8")
    return ipm.read_padrino(folder, **{"corrected": False} | options)


def test_by_default_a_growth_rate_does_not_depend_on_the_width_of_a_bin():
    shrub = ipm.read_padrino(OURS)[SHRUB]
    finer = shrub.remesh(ipm.Trait(shrub.trait.name, shrub.trait.lower, shrub.trait.upper, 240))
    assert ipm.growth_rate(finer) == pytest.approx(ipm.growth_rate(shrub), rel=1e-3)


def test_a_row_for_each_parameter_set_and_a_note_for_each_gap():
    database = ipm.read_padrino(OURS)
    table = database.metadata.join(database.map(ipm.growth_rate))
    assert table.set.tolist() == ["lambda", "lambda_2001", "lambda_2002", "lambda"]
    assert table.undivided.tolist() == [False, True, True, False]
    assert table.growth_rate[HERB] == pytest.approx(table.published_growth_rate[HERB], abs=0.005)
    assert table.note[HERB] == table.note[SHRUB] == ""
    literal = ipm.read_padrino(OURS, corrected=False).map(ipm.growth_rate)
    assert "width of a bin" in literal.note[SHRUB]
    assert np.isnan(table.growth_rate[THISTLE]) and "stochastic_growth" in table.note[THISTLE]
    assert list(database.filter(lambda t: t.random_environment)) == [THISTLE]
    with pytest.raises(ModelError, match="gives a table"):
        database.map(ipm.life_table)


def test_a_model_is_the_kernel_that_its_tables_describe():
    herb = ipm.read_padrino(OURS)[HERB]
    assert_allclose([herb.matrix().P, herb.matrix().F], [P, 0.05 * SEEDS * SEEDLING], atol=1e-14)
    assert list(herb.rates) == ["s", "g", "establish", "seeds", "seedling"]
    assert herb.parameters["k"] == 0.35 and "g_mean = top - (top - size) * exp(-k)" in repr(herb)


@pytest.mark.parametrize("corrected", [False, True])
def test_stages_truncation_and_the_width_of_a_bin(corrected):
    x, K = 1.5 * (np.arange(60) + 0.5), np.zeros((61, 61))
    for law, where, amount in [
        (stats.norm(8 + 0.85 * x, 3), slice(60), expit(-1.2 + 0.06 * x)),
        (stats.lognorm(0.3, 0, 10), slice(60, 61), 0.2),
    ]:
        K[:60, where] = 1.5 * amount * law.pdf(x[:, None]) / (law.cdf(90) - law.cdf(0))
    K[60] = *(0.04 * x * (x >= 20) * (1 if corrected else 1.5)), 0.4
    assert_allclose(ipm.read_padrino(OURS, corrected=corrected)[2].matrix().K, K, atol=1e-13)


def test_the_user_says_which_kernels_are_births():
    with pytest.raises(ModelError, match="read_padrino its births="):
        ipm.life_history(ipm.read_padrino(OURS)[SHRUB])
    database = ipm.read_padrino(OURS, births={"shrub": "sow"})
    assert database.kernels(SHRUB).is_birth.tolist() == [False, True, False, False]
    matrix = database[SHRUB].matrix()
    assert not matrix.F[:60].any() and not matrix.P[60, :60].any() and matrix.F[60].any()
    with pytest.raises(ModelError, match="no kernel 'F'.*'sow'"):
        ipm.read_padrino(OURS, births={"shrub": ["F"]})


def test_the_sets_of_a_model_can_be_compared_by_parameter():
    database = ipm.read_padrino(OURS)
    parts = ipm.ltre(database[1], database[2], "parameters", points=5)
    assert parts["s_0_yr"] == pytest.approx(parts.attrs["observed"]) == parts.sum()


def test_a_model_draws_its_own_environment_even_after_saving(tmp_path):
    ipm.save(ipm.read_padrino(OURS)[THISTLE], tmp_path / "thistle.ipm")
    thistle = ipm.load(tmp_path / "thistle.ipm")
    own = ipm.stochastic_growth(thistle, years=3000, seed=1)
    other = ipm.stochastic_growth(thistle, ipm.Environment.normal({"rain": (0, 1)}), 3000, seed=1)
    assert own.log_rate == pytest.approx(other.log_rate) and own.environment.rain.std() > 0.9
    assert ipm.simulate(thistle, 50, 3, seed=1).rain.nunique() == 3
    assert ipm.growth_rate(thistle.at(rain=1)) > ipm.growth_rate(thistle.at(rain=0))


def test_correlated_variables_and_dropped_levels(tmp_path):
    draws = "pair\tNULL\tMVN(c(1, 2), sig_mat(1, 0.6, 0.6, 4))\nthistle\tj\tNULL\tsample(1:3)"
    database = edited(
        tmp_path,
        *(
            "rain\tNULL\tNorm(rain_mean, rain_sd)",
            draws,
            "s_rain * rain",
            "s_rain * (pair[2] - pair[1]) / j",
        ),
        *("2001:2002\tNA", "2001:2002\t2001"),
    )
    assert database.metadata.set.tolist() == ["lambda", "lambda_2002", "lambda"]
    years = ipm.stochastic_growth(database[2], years=3000, seed=1).environment
    assert_allclose(years[["pair_1", "pair_2"]].cov(), [[1, 0.6], [0.6, 4]], atol=0.25)
    assert set(years.j) == {1, 2, 3}


STEPS = np.repeat([3.0, 7.0, 0.0], [1, 2, 77])[:, None]


@pytest.mark.parametrize(
    ("old", "new", "births"),
    [
        (SOWING, "seeds = 9 * s / sum(s)", lambda s: 9 * s / s.sum() * SEEDLING),
        (
            SOWING,
            "seeds = (size_1 + 2) / sum(size_1)",
            lambda s: (X + 2) / (80 * X.sum()) * SEEDLING,
        ),
        (SOWING, "seeds = max(0.1, s)", lambda s: s.max() * SEEDLING),
        (SOWING, "seeds = c(4, 5)[2] * pi", lambda s: 5 * np.pi * SEEDLING),
        (SIZES, "seedling = 3", lambda s: 0.3 * SEEDS + 0 * Y),
        (SIZES, "seedling = Unif(0, 1)", lambda s: 0.1 * SEEDS * ((Y > 0) & (Y < 1))),
        (SIZES, "seedling = Expo(2)", lambda s: 0.1 * SEEDS * stats.expon.pdf(Y, 0, 0.5)),
        (
            SIZES,
            "seedling = Norm(size_2 - size_1, 1, 2, first_arg = TRUE)",
            lambda s: 0.1 * SEEDS * stats.norm.pdf(Y - X, 1, 2),
        ),
        (
            SIZES,
            "seedling = c(rep(3, 80), rep(7, 2 * 80), rep(0, 80 * 77))",
            lambda s: 0.1 * SEEDS * STEPS,
        ),
        (SIZES, "seedling = kronecker(matrix(size_2^2), k)", lambda s: 0.035 * SEEDS * Y**2),
        (
            SIZES,
            "seedling = (size_2 > 1) * Norm(1, 0.45) / 2",
            lambda s: SEEDS * SEEDLING * (Y > 1) / 2,
        ),
        (SIZES, "seedling = Norm(1, 0)", lambda s: 0 * SEEDS * Y),
    ],
)
def test_the_conventions_of_the_database(tmp_path, old, new, births):
    expected = 0.05 * births(expit(-1 + 0.8 * X)) + 0 * P
    assert_allclose(edited(tmp_path, old, new)[HERB].matrix().F, expected, rtol=1e-10, atol=1e-14)


def test_the_evicted_go_to_the_nearer_end_unless_that_is_corrected(tmp_path):
    changes = (
        "herbaceous perennial\tMade up for ipmbook\tFALSE\tNA",
        "herb\tours\tTRUE\tdiscrete_extrema",
    )
    changes += SIZES, "seedling = Norm(-1, 0.45)"
    with pytest.warns(ReadWarning, match="wrong one"):
        F = edited(tmp_path, *changes)[HERB].matrix().F / (0.05 * SEEDS)
    assert_allclose([F[-1, 40:], F[-1, :40] + 0.5, F.sum(0)[:40] / 2], 0.5)
    F = edited(tmp_path, *changes, corrected=True)[HERB].matrix().F / (0.05 * SEEDS)
    assert F[-1].max() < 1e-9 and F[0].min() > 0.5


def test_a_sum_in_a_density_dependent_model_can_be_over_its_population(tmp_path):
    changes = "\tperiodicity", "\thas_dd", "NA\t1\nshrub", "NA\tTRUE\nshrub"
    changes += "F = establish", "F = sum(seeds)^-0.5"
    with pytest.warns(ReadWarning, match="sum is over the mesh"):
        literal = edited(tmp_path, *changes)[HERB]
    assert_allclose(literal.matrix().F, SEEDS.sum() ** -0.5 * SEEDS * SEEDLING)
    resting = ipm.equilibrium(edited(tmp_path, *changes, corrected=True)[HERB])
    assert resting.numbers @ SEEDS == pytest.approx(resting.size)


DOUBLING = "\nherb\t".join(
    ["seeds = x0", *(f"x{i} = x{i + 1} + x{i + 1}" for i in range(25)), "x25 = 1"]
)


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (SOWING, "seeds = system('touch ran')", "'system' is not known"),
        (SOWING, "seeds = __import__('os').mkdir('ran')", "Cannot read"),
        (SOWING, "seeds = exp(f_0 + f_2 * size_1)", "'f_2', which it does not define"),
        (SOWING, "seeds = 2 * seeds", "defined by itself"),
        (SOWING, DOUBLING, "over 4,000 operations"),
        (SOWING, "seeds = rep(rep(1, 1e6), 1e6)", "no vector of a usable length"),
        (SOWING, "seeds = c(1, 2, 3)", "no function of one size"),
        (SOWING, "seeds = size_1", "cannot be negative"),
        (SOWING, f"{SOWING}\nherb\tseeds = 1", "several values"),
        ("herb\tk\t0.35", "herb\tk\t0.35\nherb\tseeds\t2", "both a vital rate and a parameter"),
        ("herb\tF\t", "herb\tP\tP = s * g * d_size\tsize\tsize\nherb\tF\t", "one row for 'P'"),
        ("n_size\t80", "n_size\t80\nherb\tn_size\t40", "one row for 'n_size'"),
        (SIZES, "seedling = Norm(1)", "must have the arguments"),
        ("herb\tk\t0.35", "herb\tk\tNA", "'k' is 'NA'"),
        ("herb\tk\t0.35", "herb\tk\t0,35", "'k' is '0,35'"),
        ("n_size\t80", "n_size\t1e9", "memory"),
        ("d_size\tsize\tsize\nshrub", "d_size\tsize\tbank\nshrub", "state 'bank'"),
    ],
)
def test_a_model_that_cannot_be_built_says_why_and_the_rest_carry_on(
    tmp_path, monkeypatch, old, new, reason
):
    monkeypatch.chdir(tmp_path)
    table = edited(tmp_path / "tables", old, new).map(ipm.growth_rate)
    assert re.search(f"herb cannot be built.*{reason}", table.note[HERB])
    assert table.growth_rate.notna().tolist() == [False, True, True, False]
    assert os.listdir() == ["tables"]


CALLS = ["Norm", "sum", "max", "c", "rep", "ifelse", "matrix", "kronecker", "seq", "log"]
TEXTS = st.recursive(
    st.sampled_from(["size_1", "size_2", "d_size", "s", "k", "1", "0", "'a'", "TRUE"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/^:<"), inner),
        st.builds("{}[{}]".format, inner, inner),
        st.builds(
            "{}({})".format, st.sampled_from(CALLS), st.lists(inner, max_size=3).map(",".join)
        ),
    ),
    max_leaves=5,
)


@given(TEXTS)
def test_any_text_gives_a_growth_rate_or_a_reason(tmp_path_factory, text):
    database = edited(tmp_path_factory.mktemp("tables"), SIZES, f"seedling = {text}")
    ((rate, note),) = database.filter(lambda t: t.ipm_id == "herb").map(ipm.growth_rate).values
    assert rate >= 0 or note


def test_a_state_that_nothing_enters_gets_a_note(tmp_path):
    table = edited(tmp_path, "n_size\t80", "n_size\t80\nherb\tn_bank\t1").map(ipm.growth_rate)
    assert "Nothing enters the state 'bank'" in table.note[HERB]


def test_a_row_of_no_model_is_not_left_out_in_silence(tmp_path):
    with pytest.raises(DataError, match="IpmKernels.txt has rows for 'Herb'"):
        edited(tmp_path, "herb\tF\t", "Herb\tF\t")


def test_tables_that_cannot_be_read(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        ipm.read_padrino(tmp_path / "absent")
    with pytest.raises(DataError, match="has no Metadata.txt"):
        ipm.read_padrino(tmp_path)
    with pytest.raises(DataError, match="has no column 'n_bins'"):
        edited(tmp_path, "n_bins", "bins")
    with pytest.raises(DataError, match="Line 2 of .*StateVectors.txt has 2 cells"):
        edited(tmp_path, "n_size\t80", "n_size")


@pytest.fixture(scope="module")
def published(real):
    return ipm.read_padrino(real.file("padrino"), corrected=False)


def test_the_published_models_have_rpadrinos_growth_rates(published):
    with warnings.catch_warnings(action="ignore"):
        table = published.metadata.join(published.map(ipm.growth_rate))
    assert table.ipm_id.nunique() == 280
    assert set(table.ipm_id[table.growth_rate.isna() & ~table.random_environment]) == {"aaa348"}
    misses = (table.growth_rate - table.published_growth_rate.dropna()).abs().dropna()
    assert len(misses) == 86 and (misses < 0.03).sum() == 80
    assert table.ipm_id[table.note.str.contains("hard to believe")].nunique() == 24
    assert "another parameter set" in table.note[table.ipm_id == "aaa311"].iloc[0]
    if not (folder := os.environ.get("IPMBOOK_REFERENCE")):
        pytest.skip("needs the reference answers in IPMBOOK_REFERENCE")
    theirs = pd.read_csv(Path(folder, "padrino_lambdas.csv"), index_col=["ipm_id", "set"])
    ours = table.set_index(["ipm_id", "set"]).growth_rate[theirs.index]
    assert_allclose(ours, theirs.growth_rate, rtol=0, atol=1e-6)


def test_the_published_random_environments_run(published):
    random = published.filter(lambda t: t.random_environment & ~t.ipm_id.duplicated())
    rates = random.map(lambda x: ipm.stochastic_growth(x, years=100, burn_in=20, seed=1).rate)
    assert len(rates) == 5 and (rates.iloc[:, 0] > 0).all()
