import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError
from ipmbook.fit.bayes.builder import Builder
from ipmbook.fit.bayes.priors import Priors
from ipmbook.fit.bayes.specification import specify
from ipmbook.io import birds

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
        (changed("b", 2002, None), "row 'b'.*a number"),
        (changed("a", "age", -1), "row 'a'"),
        (changed("b", "z", None), "'z'.*row 'b'"),
        (HISTORIES.drop(columns=2002), "every year"),
        (HISTORIES.iloc[2:], "No animal was caught again"),
    ],
)
def test_bad_histories_name_the_row(table, message):
    rates = BY_AGE | {"survival": ("~ z", "bernoulli")}
    with pytest.raises(DataError, match=message):
        ipm.fit_joint(None, rates, recaptures=ipm.Recaptures.from_histories(table))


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
