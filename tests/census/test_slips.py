"""Slips in keeping a census that would pass for deaths, and habits that are no slips."""

import numpy as np
import pandas as pd
import pytest

import ipmbook as ipm
from ipmbook.census import from_long, from_wide
from ipmbook.errors import DataError

YEARS = list(range(2000, 2006))


def herbs(survival=(0.8,) * 5):
    """Give the records, and the share that survived."""
    rng = np.random.default_rng(1)
    born = rng.integers(-4, 6, (1500, 1)).clip(0)
    lives = (rng.random((1500, 6)) < [1, *survival]) | (np.arange(6) <= born)
    is_alive = np.cumprod(lives, axis=1) * (np.arange(6) >= born)
    plant, time = np.nonzero(is_alive)
    records = pd.DataFrame({"id": plant, "year": 2000 + time, "z": rng.gamma(4, 2, len(time))})
    return records, (is_alive[:, :-1] * is_alive[:, 1:]).sum() / is_alive[:, :-1].sum()


HERBS, TRUTH = herbs()


@pytest.mark.parametrize("absent", [None, "dead"])
def test_one_mistyped_year_does_not_kill_everyone(absent):
    records = HERBS.copy()
    records.loc[records.index[records.year == 2005][0], "year"] = 2006
    with pytest.raises(DataError, match="census of 2006 found 0 of.*mistyped year.*censuses="):
        from_long(records, "z", absent=absent)
    found = from_long(records, "z", censuses=YEARS)
    assert found.survived.mean() == pytest.approx(TRUTH, abs=0.001)


@pytest.mark.parametrize("entered", [0.05, 0.5])
@pytest.mark.parametrize("year", [2003, 2005])
def test_a_census_that_was_partly_entered_is_refused(year, entered):
    records = HERBS[(HERBS.year != year) | (HERBS.id < entered * 1500)]
    with pytest.raises(DataError, match="censuses="):
        from_long(records, "z")
    found = from_long(records, "z", censuses=[x for x in YEARS if x != year])
    assert found.survived.mean() == pytest.approx(0.8, abs=0.015)


def test_a_crash_at_the_end_is_believed_once_its_census_is_listed():
    records, truth = herbs([0.8, 0.8, 0.8, 0.8, 0.3])
    with pytest.raises(DataError, match=f"survival is {truth:.3f}"):
        from_long(records, "z")
    assert from_long(records, "z", censuses=YEARS).survived.mean() == pytest.approx(truth)


@pytest.mark.parametrize("survival", [[0.8, 0.8, 0.3, 0.8, 0.8], [0.9, 0.45, 0.9, 0.7, 0.25]])
def test_bad_years_are_no_slips(survival):
    records, truth = herbs(survival)
    assert from_long(records, "z").survived.mean() == pytest.approx(truth)


@pytest.mark.parametrize(
    ("prefix", "message"), [("A-", "differ only in.*dashes"), ("T", "2003 found 0 .*tags")]
)
def test_tags_that_were_retyped_are_refused(prefix, message):
    tags = np.where(HERBS.year < 2003, "A", prefix).astype(object) + HERBS.id.map(str)
    with pytest.raises(DataError, match=message):
        from_long(HERBS.assign(id=tags), "z")


def test_neither_variable_years_nor_a_second_slip_hides_a_census_that_found_nobody():
    variable, _ = herbs([0.9, 0.4, 0.85, 0.6, 0.8])
    stray = pd.DataFrame({"id": [-1], "year": [2006], "z": [1.0]})
    for records in [
        pd.concat([variable, stray]),
        variable.assign(id=variable.id + 10_000 * (variable.year >= 2003)),
        HERBS.assign(id=HERBS.id + 10_000 * (HERBS.year // 2)),
    ]:
        for site in (None, []):
            with pytest.raises(DataError, match="found 0 of.*censuses="):
                from_long(records, "z", site=site)


def test_a_plot_that_is_said_to_have_died_is_believed():
    records = HERBS.assign(bed=HERBS.id % 2).query("bed == 0 or year < 2005")
    with pytest.raises(DataError, match=r"If they all died.*site=\[\]"):
        from_long(records, "z")
    stated = from_long(records, "z", censuses=YEARS)
    pd.testing.assert_frame_equal(from_long(records, "z", site=[]), stated)


def test_a_plot_without_a_census_is_noticed_in_a_cohort_that_dies_out():
    last = np.tile(np.repeat([0, 1, 2, 3], [80, 40, 20, 20]), 2)
    plant, year = np.nonzero(np.arange(5) <= last[:, None] + 1)
    is_alive = year <= last[plant]
    records = pd.DataFrame({"id": plant, "year": year, "bed": plant // 160, "alive": is_alive})
    records = records.assign(z=np.where(is_alive, 1.0, np.nan)).query("bed == 0 or year != 2")
    stated = from_long(records, "z", alive="alive", site="bed")
    pd.testing.assert_frame_equal(from_long(records, "z", alive="alive"), stated)


def test_zeros_before_birth_are_no_deaths():
    wide = HERBS.pivot(index="id", columns="year", values="z").fillna(0).reset_index()
    with pytest.raises(DataError, match=r"dead=\{'z': \[0\]\}"):
        from_wide(wide, "z")
    assert from_wide(wide, "z", dead={"z": [0]}).survived.mean() == pytest.approx(TRUTH)
    long = wide.melt("id", var_name="year", value_name="z").assign(alive=lambda t: t.z > 0)
    assert from_long(long, "z", alive="alive").survived.mean() == pytest.approx(TRUTH)
    with pytest.raises(DataError, match="return from the dead"):
        from_long(long.assign(alive=~long.alive), "z", alive="alive")


def test_a_column_of_outcomes_is_no_place():
    last = HERBS.groupby("id").year.transform("max")
    for outcome in (last.where(last < 2005) + 1, np.where(last < 2005, "gone", "present")):
        found = from_long(HERBS.assign(outcome=outcome), "z")
        assert found.survived.mean() == pytest.approx(TRUTH)


def test_messages_name_the_column_and_the_remedy():
    ends = HERBS.groupby("id").tail(1).query("year < 2005")
    ends = ends.assign(year=ends.year + 1, z=np.nan, state=np.where(ends.id % 4, "D", "M"))
    with pytest.raises(DataError, match="a column such as 'state' tells their fates"):
        from_long(pd.concat([HERBS.assign(state="A"), ends]), "z")
    with pytest.raises(DataError, match="fill in its census"):
        from_long(pd.concat([HERBS, ends.assign(year=np.nan)]), "z")
    with pytest.raises(DataError, match="year= takes one column"):
        from_long(HERBS.assign(month=6), "z", year=["year", "month"])
    for dates in (HERBS.year.map("{}-06-01".format), pd.to_datetime(HERBS.year.map(str))):
        with pytest.raises(DataError, match="In place of dates"):
            ipm.Recaptures.from_captures(HERBS.assign(year=dates))
