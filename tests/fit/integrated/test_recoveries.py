"""Dead recoveries, against closed forms and a hidden Markov model of each animal."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError
from ipmbook.fit.bayes.builder import Builder
from ipmbook.fit.bayes.priors import Priors
from ipmbook.fit.bayes.specification import specify

R = ipm.Recaptures
BOTH, DEAD = {"recovery": "recovery"}, {"recovery": "recovery", "detection": None}
YEARS = list(range(2000, 2007))


def ringed(seed=1, size=3000, p=0.5, fidelity=0.8, skipped=()):
    """Young birds survive at 0.4 and older ones at 0.7, and 0.2 of the dead are reported."""
    rng = np.random.default_rng(seed)
    first, age = rng.integers(0, len(YEARS) - 1, size), rng.integers(0, 2, size)
    seen = (np.arange(len(YEARS)) == first[:, None]) * 1
    is_alive, is_here = np.ones((2, size), bool)
    for t in range(1, len(YEARS)):
        is_open, (dies, found, leaves, caught) = is_alive & (first < t), rng.random((4, size))
        dies = is_open & (dies > np.where(age + t - 1 - first > 0, 0.7, 0.4))
        is_alive, is_here = is_alive & ~dies, is_here & ~(is_open & (leaves > fidelity))
        seen[dies & (found < 0.2), t] = 2
        seen[is_open & is_alive & is_here & (caught < p * (YEARS[t] not in skipped)), t] = 1
    return pd.DataFrame(seen, columns=YEARS).assign(age=age)


def log_likelihood(recaptures, formulas, coefficients, environment=None):
    rates = {name: (formula, "bernoulli") for name, formula in formulas.items()}
    with jax.enable_x64(True):
        spec = specify(None, rates, {}, recaptures, None, environment)
        own = Builder(spec, (), (), Priors(None)).joint.recaptures
        values = {f"[{name}]": np.array(x) for name, x in coefficients.items()}
        found = float(own.log_likelihood(values))
        assert own.padded().log_likelihood(values) == pytest.approx(found)
    return found


def test_recoveries_alone_have_sebers_likelihood():
    table = {
        "year": [1, 2, 3],
        2: [30, 0, 0],
        3: [14, 25, 0],
        4: [9, 12, 41],
        "never": [447, 363, 559],
    }
    rain = {"year": [1, 2, 3], "rain": [0.5, -1.0, 2.0]}
    formulas = {"survival": "~ rain", "recovery": "~ year"}
    coefficients = {"survival": [0.3, 0.2], "recovery": [-2.0, 0.1]}
    found = log_likelihood(R.from_m_array(table, **DEAD), formulas, coefficients, rain)
    s, r = expit(0.3 + 0.2 * np.array(rain["rain"])), expit(-2 + 0.1 * np.array([1, 2, 3]))
    expected = 0.0
    for i in range(3):
        cells = [s[i:j].prod() * (1 - s[j]) * r[j] for j in range(i, 3)]
        numbers = [table[name][i] for name in [*range(i + 2, 5), "never"]]
        expected += np.log([*cells, 1 - sum(cells)]) @ numbers
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("fidelity", [1.0, 0.8])
def test_both_kinds_have_the_likelihood_of_a_hidden_markov_model(fidelity):
    histories, expected = ringed(size=300, fidelity=fidelity, skipped=[2003]), 0.0
    for *seen, age in histories.to_numpy():
        state, first = np.array([1.0, 0, 0, 0]), np.flatnonzero(seen)[0]  # here, gone, found, lost
        for t in range(first + 1, len(YEARS)):
            s, p = 0.7 if age + t - 1 - first else 0.4, 0.5 * (YEARS[t] != 2003)
            dead, never = [(1 - s) * 0.2, (1 - s) * 0.8], [0, 0, 0, 1]
            moves = [[s * fidelity, s * (1 - fidelity), *dead], [0, s, *dead], never, never]
            state = state @ moves * [[1 - p, 1, 0, 1], [p, 0, 0, 0], [0, 0, 1, 0]][seen[t]]
        expected += np.log(state.sum())
    formulas = {"survival": "~ 0 + I(age > 0)", "recapture": "~ 1", "recovery": "~ 1"}
    values = {"survival": logit([0.4, 0.7]), "recapture": [0.0], "recovery": logit([0.2])}
    options = BOTH | {"searched": [x for x in YEARS if x != 2003]}
    if fidelity < 1:
        formulas["stays"], values["stays"], options["fidelity"] = "~ 1", logit([0.8]), "stays"
    found = log_likelihood(R.from_histories(histories, **options), formulas, values)
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("p", "options", "others"),
    [(0, DEAD, {}), (0.5, BOTH | {"fidelity": "stays"}, {"recapture": 0.5, "stays": 0.8})],
)
def test_true_survival_comes_back_and_passes_the_check(p, options, others):
    truth = {"recovery": 0.2} | others
    rates = dict.fromkeys(truth, ("~ 1", "bernoulli"))
    rates["survival"] = ("~ 0 + I(age > 0)", "bernoulli")
    marked = R.from_histories(ringed(size=8000, p=p), **options)
    posterior = ipm.fit_joint(None, rates, recaptures=marked, method="laplace", seed=1)
    found = posterior.summary()
    assert (abs(found["mean"] - logit([*truth.values(), 0.4, 0.7])) < 3 * found["sd"]).all()
    assert found["sd"].max() < 0.2 and 0.02 < posterior.check(seed=1).p["recaptures"] < 0.98


@given(st.integers(0, 1000), st.booleans())
def test_the_three_layouts_and_an_earlier_year_agree(seed, is_live):
    histories = ringed(seed, 300, 0.5 * is_live)
    options = (BOTH if is_live else DEAD) | {"searched": YEARS}
    expected = R.from_histories(histories, **options).m_array()
    rows = histories[YEARS].rename_axis(index="id", columns="year").stack().rename("code")
    rows = rows[rows > 0].reset_index().assign(dead=lambda t: t.pop("code") == 2)
    assert expected.iloc[:, -len(YEARS) : -1].sum(axis=None) == rows.dead.sum()
    for other in [R.from_captures(rows[::-1], **options), R.from_m_array(expected, **options)]:
        pd.testing.assert_frame_equal(other.m_array(), expected)
    earlier = R.from_captures(rows[rows.year <= 2004], **options | {"searched": YEARS[:5]})
    pd.testing.assert_frame_equal(R._of(other._marked.up_to(2004)).m_array(), earlier.m_array())


def test_a_year_without_a_search_needs_no_effort_and_gets_no_parameter():
    histories = ringed(fidelity=1, skipped=[2003])
    marked = R.from_histories(histories, **BOTH, searched=[x for x in YEARS if x != 2003])
    effort = {"year": YEARS, "hours": [np.nan, 3, 5, np.nan, 4, 2, 6]}
    rates = dict.fromkeys(["survival", "recovery"], ("~ 1", "bernoulli"))
    for terms, count in [("hours", 2), ("factor(year)", 5)]:
        rates["recapture"] = (f"~ {terms}", "bernoulli")
        spec = specify(None, rates, {}, marked, None, effort)
        assert (
            len(Builder(spec, (), (), Priors(None)).forms["recapture"].template.parameters) == count
        )


ROWS = {"id": [1, 1, 2, 2], "year": [1, 2, 1, 3], "dead": [0, 1, 0, 0]}
ARRAY = {"year": [1, 2], 2: [3, 0], 3: [1, 2], "never": [5, 5]}


@pytest.mark.parametrize(
    ("layout", "table", "options", "message"),
    [
        (R.from_histories, {1: [1, 1], 2: [2, 1], 3: [1, 0]}, BOTH, "row 0.*last year"),
        (R.from_histories, {1: [1, 0], 2: [1, 2]}, BOTH, "row 1.*after the animal was marked"),
        (
            R.from_captures,
            {"id": 1, "year": [1, 2, 3], "dead": [0, 0, 1]},
            DEAD,
            "rules out a live",
        ),
        (R.from_histories, {1: [1, 1], 2: [1, 0]}, BOTH, "No history has a 2"),
        (R.from_histories, {1: [1, 1], 2: [3, 2]}, BOTH, "0, 1 or 2"),
        (R.from_captures, ROWS | {"year": [1, 1, 1, 3]}, BOTH, "row 1.*did not reach"),
        (R.from_captures, ROWS | {"dead": [0, 1, None, 0]}, BOTH, "row 2.*0 or 1"),
        (R.from_captures, {"id": 1, "year": [1, 2]}, BOTH, "needs the variable 'dead'"),
        (R.from_m_array, ARRAY, BOTH, "detection=None"),
        (R.from_m_array, ARRAY | {"dead 2": [1, 0]}, BOTH, "for each year from 2 to 3"),
        (R.from_m_array, ARRAY | {"dead 2": [1, 0], "dead 3": 1}, {}, "need recovery="),
        (R.from_m_array, ARRAY | {"year": [2, 3]}, DEAD, "did not reach"),
    ],
)
def test_bad_recoveries_name_their_cause(layout, table, options, message):
    with pytest.raises(DataError, match=message):
        layout(table, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detection": None}, "give recovery="),
        (DEAD | {"fidelity": "stays"}, "together"),
        ({"recovery": "recapture"}, "of their own"),
    ],
)
def test_rates_that_the_data_cannot_tell_are_refused(options, message):
    with pytest.raises(ModelError, match=message):
        R.from_m_array(ARRAY, **options)
