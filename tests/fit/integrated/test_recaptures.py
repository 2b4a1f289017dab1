import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import ipmbook as ipm
from ipmbook.datasets import birds
from ipmbook.errors import DataError, InputWarning, ModelError
from ipmbook.fit.bayes.builder import Builder
from ipmbook.fit.bayes.priors import Priors
from ipmbook.fit.bayes.specification import specify

BY_AGE = {"survival": ("~ I(age > 0)", "bernoulli"), "recapture": ("~ I(age > 1)", "bernoulli")}
HISTORIES = pd.DataFrame(
    [[1, 0, 1, 0, 0, 0.5], [0, 1, 1, 1, 1, -1.0], [1, 0, 0, 0, 1, 2.0], [0, 0, 0, 1, 0, 0.0]],
    list("abcd"),
    [2001, 2002, 2003, 2004, "age", "z"],
)


def test_the_likelihood_matches_a_case_worked_by_hand():
    weather = {"year": [2001, 2002, 2003, 2004], "rain": [1.0, -1.0, 0.5, 0.0]}
    rates = {"survival": ("~ I(age > 0) + z", "bernoulli"), "recapture": ("~ rain", "bernoulli")}
    with jax.enable_x64(True):
        spec = specify(None, rates, {}, ipm.Recaptures.from_histories(HISTORIES), None, weather)
        likelihood = Builder(spec, (), (), Priors(None)).joint.recaptures
        values = {"[survival]": np.array([-0.5, 1.0, 0.4]), "[recapture]": np.array([0.2, 0.7])}
        found = float(likelihood.log_likelihood(values))
    p2, p3, p4 = expit(0.2 + 0.7 * np.array([-1.0, 0.5, 0.0]))
    young, a, b, c = expit([-0.5 + 0.2, 0.5 + 0.2, 0.5 - 0.4, 0.5 + 0.8])
    first = young * (1 - p2) * a * p3 * (1 - a * p4)
    second = b * p3 * b * p4
    third = 1 - c + c * (1 - p2) * (1 - c + c * (1 - p3) * (1 - c * p4))
    assert found == pytest.approx(np.log(first * second * third))


def estimates(recaptures):
    names = [
        "survival.Intercept",
        "survival.I(age > 0)",
        "recapture.Intercept",
        "recapture.I(age > 1)",
    ]
    priors = dict.fromkeys(names, dist.Normal(0, 3))
    return ipm.fit_joint(
        None, BY_AGE, recaptures=recaptures, priors=priors, method="laplace", seed=1
    )


def m_array_by_hand(histories):
    years, rows = [x for x in histories if x != "age"], {}
    for *seen, age in histories[[*years, "age"]].to_numpy():
        caught = [year for year, x in zip(years, seen, strict=True) if x]
        for i, (year, following) in enumerate(zip(caught, [*caught[1:], "never"], strict=True)):
            row = rows.setdefault(
                (int(age or i > 0), year), dict.fromkeys([*years[1:], "never"], 0)
            )
            row[following] += 1
    return pd.DataFrame(rows).T.rename_axis(["age", "year"])


def test_histories_and_m_arrays_agree_on_the_hoopoes(real):
    histories = real.hoopoes("real")
    from_histories = estimates(ipm.Recaptures.from_histories(histories))
    from_m_array = estimates(ipm.Recaptures.from_m_array(m_array_by_hand(histories)))
    columns = ["mean", "sd"]
    np.testing.assert_allclose(
        from_histories.summary()[columns], from_m_array.summary()[columns], atol=1e-3
    )
    assert len(histories) == 3844


def test_known_rates_come_back_and_pass_the_check():
    posterior = estimates(ipm.Recaptures.from_histories(ipm.datasets.hoopoes("synthetic")))
    logits = np.log([birds.SURVIVAL, birds.RECAPTURE]) - np.log1p(
        -np.array([birds.SURVIVAL, birds.RECAPTURE])
    )
    truth, found = np.diff(logits, prepend=0).ravel(), posterior.summary()
    assert (abs(found["mean"] - truth) < 3 * found["sd"]).all()
    assert 0.02 < posterior.check(seed=1).p["recaptures"] < 0.98


@given(st.lists(st.integers(1, 31), min_size=1, max_size=12))
@pytest.mark.filterwarnings("ignore:Nothing was caught")
def test_the_three_layouts_give_one_m_array(codes):
    seen = (np.array([*codes, 3])[:, None] >> np.arange(5)) & 1
    histories = pd.DataFrame(seen, columns=range(2000, 2005))
    animal, occasion = np.nonzero(seen)
    captures = pd.DataFrame({"id": animal, "year": 2000 + occasion}).iloc[::-1]
    expected = m_array_by_hand(histories.assign(age=1)).loc[1].sort_index().loc[:2003]
    for recaptures in [
        ipm.Recaptures.from_histories(histories.rename(columns=str)),
        ipm.Recaptures.from_captures(captures, last_year=2004),
        ipm.Recaptures.from_m_array(expected),
    ]:
        np.testing.assert_array_equal(recaptures.m_array(), expected)


def changed(row, column, value):
    table = HISTORIES.astype(object)
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed("c", 2001, 0), "row 'c' has no capture"),
        (changed("b", 2002, 2), "row 'b'.*0 or 1"),
        (changed("b", 2002, None), "row 'b'.*0 where nothing was caught"),
        (changed("a", "age", -1), "row 'a'"),
        (changed("b", "z", None), "'z'.*row 'b'"),
        (HISTORIES[[2001, "age", "z"]], "one column for each occasion"),
        (HISTORIES.iloc[2:], "No animal was caught again"),
    ],
)
def test_bad_histories_name_the_row(table, message):
    rates = BY_AGE | {"survival": ("~ z", "bernoulli")}
    with pytest.raises(DataError, match=message):
        ipm.fit_joint(None, rates, recaptures=ipm.Recaptures.from_histories(table, frequency=[]))


def test_other_mistakes_are_named():
    with pytest.raises(ModelError, match="Check the years"):
        ipm.Recaptures.from_captures({"id": [1, 1, 2], "year": [2001, 2002, 200_300]})
    with pytest.raises(DataError, match="row 1.*before the years"):
        ipm.Recaptures.from_m_array({"year": [1, 2], 2: [3, 1], 3: [1, 2], "never": [5, 5]})
    with pytest.raises(DataError, match="row 1.*once for an animal"):
        ipm.Recaptures.from_captures({"id": [1, 1, 1], "year": [1, 1, 2]})
    with pytest.raises(ModelError, match="need a Bernoulli rate 'recapture'"):
        ipm.fit_joint(
            None,
            {"survival": BY_AGE["survival"]},
            recaptures=ipm.Recaptures.from_histories(HISTORIES),
        )


def marked(searched):
    rng = np.random.default_rng(1)
    alive = np.cumprod(rng.random((3000, 6)) < [1, *[0.8] * 5], axis=1)
    who, when = np.nonzero(alive & (rng.random(alive.shape) < [1, *[0.7] * 5]))
    captures = pd.DataFrame({"site": who % 2, "tag": who // 2, "id": who, "year": 2000 + when})
    return captures.query(searched)


def survival_and_recapture(recaptures):
    rates = dict.fromkeys(["survival", "recapture"], ("~ 1", "bernoulli"))
    fit = ipm.fit_joint(None, rates, recaptures=recaptures, method="laplace", seed=1)
    return expit(fit.summary()["mean"].to_numpy())


@pytest.mark.parametrize("searched", ["year != 2003", "year != 2003 or site == 0"])
def test_nobody_is_missed_where_there_was_no_search(searched):
    captures = marked(searched)
    with pytest.warns(InputWarning, match="Nothing was caught.*2003.*searched="):
        found = survival_and_recapture(ipm.Recaptures.from_captures(captures))
    np.testing.assert_allclose(found, [0.8, 0.7], atol=0.015)
    options = {"id": ["site", "tag"], "searched": captures[["site", "year"]]}
    stated = ipm.Recaptures.from_captures(captures.drop(columns="id"), **options)
    np.testing.assert_allclose(survival_and_recapture(stated), found, atol=1e-4)


def test_histories_and_m_arrays_take_a_year_without_a_search():
    captures, years = marked("year != 2003"), [2000, 2001, 2002, 2004, 2005]
    histories = ipm.Recaptures.from_histories(
        pd.crosstab(captures.id, captures.year), searched=years
    )
    with pytest.warns(InputWarning, match="Nothing was caught in 2003"):
        pooled = ipm.Recaptures.from_m_array(histories.m_array())
    for each in (histories, pooled):
        np.testing.assert_allclose(survival_and_recapture(each), [0.8, 0.7], atol=0.015)


def test_dead_recoveries_and_frequencies_are_not_passed_over():
    with pytest.raises(DataError, match="A dead recovery"):
        ipm.Recaptures.from_histories({2001: [1, 1], 2002: [2, 1]})
    with pytest.raises(DataError, match="'count' would have no effect.*frequency="):
        ipm.Recaptures.from_histories({2001: [1, 1], 2002: [1, 1], "count": [30, 9]})
    with pytest.raises(DataError, match="mark 1 animals as dead"):
        ipm.Recaptures.from_captures({"id": [1, 1], "year": [1, 2], "fate": ["alive", "dead"]})


def test_other_layouts_are_read_or_pointed_out():
    found = ipm.Recaptures.from_histories({"X2001": [1, 1], "2002 ": [0, 1], 2003.0: [1, 0]})
    assert found.m_array().loc[2001].tolist() == [1, 1, 0]
    with pytest.raises(DataError, match="even where 'seen' is 0"):
        ipm.Recaptures.from_captures({"id": 1, "year": [1, 2, 3], "seen": [1, 0, 1]})
    for layout in (ipm.Recaptures.from_captures, ipm.Counts):
        with pytest.raises(DataError, match="pass a century"):
            layout({"id": 1, "year": [98, 99, 0], "count": 9})
