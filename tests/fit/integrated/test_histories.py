"""MARK's layouts, uneven times, and variables that change between captures."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import DataError

TEXT = ["1000", "1100", "1010", "1110", "1111", "1101", "0100", "0110", "0111"]
TIMES = np.array([600, 220, 25, 75, 45, 12, 400, 150, 90])
SEEN = np.array([list(map(int, history)) for history in TEXT])
RELEASES = SEEN[:, :-1].sum(1) @ TIMES
YEARS = [2001, 2002, 2003, 2004]
from_histories = ipm.Recaptures.from_histories


def by_hand(counts, gaps=(1, 1, 1)):
    """Constant survival by maximum likelihood. A negative count was not released again."""

    def deviance(b):
        phi, p, unseen, total = expit(b[0]) ** np.array(gaps), expit(b[1]), np.ones(4), 0
        for j in (2, 1, 0):
            unseen[j] = 1 - phi[j] + phi[j] * (1 - p) * unseen[j + 1]
        for history, count in zip(SEEN, counts, strict=True):
            first, last = np.flatnonzero(history)[[0, -1]]
            steps = phi[first:last] * np.where(history[first + 1 : last + 1], p, 1 - p)
            total -= abs(count) * np.log(steps.prod() * (unseen[last] if count > 0 else 1))
        return total

    return expit(optimize.minimize(deviance, [0, 0], method="Nelder-Mead").x[0])


def fitted(recaptures, survival="~ 1", other="recapture"):
    rates = {"survival": (survival, "bernoulli"), other: ("~ 1", "bernoulli")}
    posterior = ipm.fit_joint(None, rates, recaptures=recaptures, method="laplace", seed=1)
    return expit(posterior.draws.median().to_numpy())


def test_every_layout_gives_one_m_array(tmp_path):
    expected = from_histories(pd.DataFrame(SEEN.repeat(TIMES, 0), columns=YEARS)).m_array()
    lines = [f"{history} {count};" for history, count in zip(TEXT, TIMES, strict=True)]
    (path := tmp_path / "birds.inp").write_text("\n".join(["/* one group */", *lines]))
    for found in [
        from_histories(ipm.read_census(path), times=YEARS),
        from_histories({"ch": np.repeat(TEXT, TIMES)}, times=YEARS),
        from_histories({"ch": list(map(int, TEXT)), "freq": TIMES}, times=YEARS),
        from_histories(pd.DataFrame(SEEN, columns=YEARS).assign(n=TIMES), frequency="n"),
    ]:
        pd.testing.assert_frame_equal(found.m_array(), expected)


@pytest.mark.parametrize("name", ["females", "freq_1", "Anzahl"])
def test_a_column_that_could_be_a_frequency_is_refused(name):
    table = pd.DataFrame({"ch": TEXT * 2, "site": [1] * 9 + [2] * 9, name: [*TIMES, *TIMES]})
    with pytest.raises(DataError, match="frequency="):
        from_histories(table)
    assert from_histories(table, frequency=name).m_array().sum().sum() == 2 * RELEASES
    assert from_histories(table, frequency=[]).m_array().sum().sum() == 2 * 18


def test_a_covariate_of_individuals_is_no_frequency():
    birds = {"ch": np.repeat(TEXT, TIMES), "mass": np.arange(TIMES.sum()) % 30 + 10}
    assert from_histories(birds).m_array().sum().sum() == RELEASES


def test_groups_and_losses_on_capture():
    males = TIMES[::-1] * np.where(np.isin(TEXT, ["1100", "0110"]), -1, 1)
    birds = from_histories({"ch": TEXT, "f": TIMES, "m": males}, frequency=["f", "m"])
    assert birds.m_array(by="group").loc["f"].sum().sum() == RELEASES
    alone = from_histories({"ch": TEXT, "freq": males})
    pd.testing.assert_frame_equal(birds.m_array(by="group").loc["m"], alone.m_array())
    assert fitted(alone)[0] == pytest.approx(by_hand(males), abs=0.005)


@pytest.mark.parametrize("years", [YEARS, [2001, 2001.5, 2003, 2004], [2001, 2004, 2005, 2007]])
def test_survival_is_yearly_whatever_the_times(years):
    histories = from_histories({"ch": TEXT, "freq": TIMES}, times=years)
    expected = by_hand(TIMES, np.diff(years))
    assert fitted(histories)[0] == pytest.approx(expected, abs=0.003)
    animal, occasion = np.nonzero(SEEN.repeat(TIMES, 0))
    captures = {"id": animal, "year": np.take(years, occasion)}
    columns = pd.DataFrame(SEEN.repeat(TIMES, 0), columns=[f"X{year}" for year in years])
    for other in (from_histories(columns), ipm.Recaptures.from_captures(captures, searched=years)):
        pd.testing.assert_frame_equal(other.m_array(), histories.m_array())
    pooled = ipm.Recaptures.from_m_array(histories.m_array(), searched=years)
    assert fitted(pooled)[0] == pytest.approx(expected, abs=0.003)


def test_age_goes_up_once_a_year_between_half_yearly_occasions():
    rng = np.random.default_rng(1)
    half_yearly = np.sqrt([0.3, 0.3, 0.8, 0.8, 0.8])
    alive = np.cumprod(rng.random((8000, 6)) < [1, *half_yearly], axis=1)
    seen = alive * (rng.random(alive.shape) < [1, *[0.7] * 5])
    chicks = pd.DataFrame(seen, columns=2001 + np.arange(6) / 2).assign(age=0)
    found = fitted(from_histories(chicks), "~ 0 + I(age > 0)")
    np.testing.assert_allclose(found, [0.3, 0.8, 0.7], atol=0.02)


def test_dead_recoveries_in_pairs_or_as_a_second_one():
    ours = from_histories(
        {1: [1, 1, 0, 1], 2: [2, 1, 1, 0], 3: [0, 2, 0, 0]}, recovery="r", searched=[1, 2]
    )
    pairs = from_histories({"ch": ["1100", "1011", "0010", "1000"]}, recovery="r")
    pd.testing.assert_frame_equal(pairs.m_array(), ours.m_array())
    rng, years = np.random.default_rng(1), np.arange(10)
    ringed = rng.integers(0, 9, (20_000, 1))
    found = np.where(rng.random(ringed.shape) < 0.2, ringed + rng.geometric(0.4, ringed.shape), -1)
    table = pd.DataFrame(1 * ((years == ringed) | (years == found)), columns=2010 + years)
    rings = from_histories(table, detection=None, recovery="found")
    np.testing.assert_allclose(fitted(rings, other="found"), [0.6, 0.2], atol=0.015)


@pytest.mark.parametrize(
    "text",
    [
        ["101010", "101100", "100011", "001000", "110000"],  # recaptures and recoveries
        ["100000", "110000", "100100", "001001", "000010"],  # recoveries alone
        ["101010", "101011", "101100", "110000", "001010"],  # known fates
    ],
)
def test_pairs_of_digits_are_not_taken_for_occasions(text):
    for times in (None, [2001, 2002, 2003]):
        with pytest.raises(DataError, match="LDLD.*recovery=.*6 years in times="):
            from_histories({"ch": text}, times=times)
    assert len(from_histories({"ch": text}, times=range(6)).m_array().columns) == 6


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"ch": ["A0B", "AB0"]}, {}, "states are not supported"),
        ({"ch": ["110", "11"]}, {}, "row 1.*3 long"),
        ({"ch": ["1.1", "110"]}, {}, "row 0.*searched="),
        ({"ch": ["101", "110"]}, {"times": [1, 0.5]}, "3 rising numbers"),
        ({"ch": ["101", "110"], "freq": [1.5, 2]}, {}, "a whole number"),
        ({2001: [1], 2002: [1]}, {"times": [1, 2]}, "times= is for"),
    ],
)
def test_mistakes_are_named(table, options, message):
    with pytest.raises(DataError, match=message):
        from_histories(table, **options)


def test_a_variable_that_changes_is_refused_until_it_is_kept():
    rng = np.random.default_rng(1)
    nests = rng.random((6000, 4)) < 0.5
    lives = rng.random((6000, 3)) < np.where(nests[:, :3], 0.85, 0.5)
    bird, year = np.nonzero(np.cumprod(np.column_stack([np.ones(6000), lives]), axis=1))
    captures = {"id": bird, "year": year, "state": np.where(nests[bird, year], "nesting", "idle")}
    with pytest.raises(DataError, match=r"'state' changes between captures.*keep_last=\['state'\]"):
        fitted(ipm.Recaptures.from_captures(captures), "~ 0 + state")
    kept = ipm.Recaptures.from_captures(captures, keep_last=["state"])  # None is ever missed.
    np.testing.assert_allclose(fitted(kept, "~ 0 + state")[:2], [0.5, 0.85], atol=0.015)


def test_misses_and_deaths_under_any_name_are_no_captures():
    bird, year = np.divmod(np.arange(600), 3)
    visits = pd.DataFrame({"id": bird, "year": year, "vu": 1 * ((year == 0) | (bird % 3 == 0))})
    with pytest.raises(DataError, match="even where 'vu' is 0"):
        ipm.Recaptures.from_captures(visits.drop(index=range(1, 600, 7)).query("id % 7 == 1"))
    rings = visits.drop(columns="vu").query("year < 2 or id % 2 == 0")
    rings = rings.assign(how=np.where((rings.year == 1) & (rings.id % 2 == 1), "shot", "net"))
    with pytest.raises(DataError, match="'how' seems to mark 100 animals as dead"):
        ipm.Recaptures.from_captures(rings)


@pytest.mark.parametrize("sites", [("North", "NORTH"), ("Chiz\u00e9", "Chize\u0301")])
def test_a_population_is_not_split_by_its_spelling(sites):
    with pytest.raises(DataError, match="'site' differ only in case"):
        ipm.Counts({"year": [1, 2, 3, 4], "site": sites * 2, "count": 9}, by="site")


def test_the_days_of_one_season_are_not_taken_for_occasions():
    animal, occasion = np.nonzero(SEEN.repeat(TIMES, 0))
    day = np.random.default_rng(1).integers(30, size=len(animal))
    with pytest.raises(DataError, match="captures of one occasion the same year"):
        ipm.Recaptures.from_captures({"id": animal, "year": 2001 + occasion + day / 365})
    halves = ipm.Recaptures.from_captures({"id": animal, "year": 2001 + occasion / 2})
    assert fitted(halves)[0] == pytest.approx(by_hand(TIMES, [0.5] * 3), abs=0.003)
