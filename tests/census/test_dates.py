import numpy as np
import pandas as pd
import pytest

from ipmbook.census import check, from_long
from ipmbook.errors import DataError

TREE, CENSUS = np.nonzero(np.arange(4) <= np.arange(400)[:, None] % 4)  # Survival is 6/9.


def dated(first, days, step=1):
    """Each census starts on the day `first` of its year, and takes `days`."""
    starts = pd.to_datetime([f"{2000 + step * census}-{first}" for census in CENSUS])
    delays = np.random.default_rng(1).integers(days, size=len(TREE))
    dates = starts + pd.to_timedelta(delays, "D")
    return pd.DataFrame({"id": TREE, "date": dates, "dbh": 10.0 + CENSUS})


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%Y", "%Y%m%d"])
@pytest.mark.parametrize(("first", "days", "year"), [("06-01", 60, 0), ("12-20", 50, 1)])
def test_dates_give_the_year_of_their_census(form, first, days, year):
    trees = dated(first, days)
    if form:
        trees["date"] = trees.date.dt.strftime(form).astype(int if form == "%Y%m%d" else str)
    assert check(trees, year="date").empty
    found = from_long(trees, "dbh", year="date", censuses=range(2000 + year, 2004 + year))
    assert found.survived.mean() == pytest.approx(6 / 9)
    np.testing.assert_array_equal(found.year, 2000 + year + CENSUS)


def test_plots_that_are_visited_in_different_seasons():
    trees = dated("03-01", 20)
    trees["date"] += pd.to_timedelta(200 * (TREE // 4 % 2), "D")
    assert from_long(trees, "dbh", year="date").survived.mean() == pytest.approx(6 / 9)


@pytest.mark.parametrize("column", ["date", "year"])
def test_a_census_that_takes_several_years(column):
    trees = dated("09-01", 600, step=5).assign(year=lambda t: t.date.dt.year)
    with pytest.raises(DataError, match="step=5"):
        from_long(trees, "dbh", year=column)
    found = from_long(trees, "dbh", year=column, step=5)
    assert found.survived.mean() == pytest.approx(6 / 9)
    assert found.dbh_next.count() == 600


def test_a_rolling_inventory():
    trees = pd.DataFrame({"id": TREE, "dbh": 10.0 + CENSUS, "cycle": CENSUS})
    trees["year"] = 2000 + 5 * CENSUS + TREE // 4 % 5
    assert from_long(trees, "dbh", step=5).survived.mean() == pytest.approx(6 / 9)
    trees["year"] += np.random.default_rng(1).integers(2, size=len(trees))
    with pytest.raises(DataError, match="Number the censuses"):
        from_long(trees, "dbh", step=5)
    assert from_long(trees, "dbh", year="cycle").survived.mean() == pytest.approx(6 / 9)


def test_an_order_of_day_and_month_that_matters_is_refused():
    dates = ["01/12/2000", "02/01/2001", "01/12/2001", "02/01/2002"]
    with pytest.raises(DataError, match="day comes first.*pd.to_datetime"):
        from_long({"id": [1, 2, 1, 2], "year": dates, "dbh": 1.0}, "dbh")


def test_seasons_and_decimal_years():
    trees = dated("12-20", 50)
    seasons = [f"{year}/{(year + 1) % 100:02}" for year in 2010 + CENSUS]
    for year in (seasons, trees.date.dt.year + trees.date.dt.day_of_year / 367):
        assert from_long(trees.assign(year=year), "dbh").survived.mean() == pytest.approx(6 / 9)
