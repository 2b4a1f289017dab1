"""Codes for the dead that no argument explains. In every table here survival is 6/9."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ipmbook.census import from_long, from_wide
from ipmbook.errors import DataError, InputWarning

RIGHT = pytest.approx(6 / 9)


def stand(standing=(1, 2, 9), noise=0.0):
    """400 growing trees. The dead keep their diameter, and are recorded for `standing` years."""
    rng = np.random.default_rng(1)
    tree, census = np.divmod(np.arange(1600), 4)
    years_dead = census - tree % 4
    dbh = 12 + tree % 9 + 0.4 * np.minimum(census, tree % 4)
    dbh += (years_dead > 0) * rng.normal(0, noise, 1600)
    trees = pd.DataFrame(
        {"id": tree, "year": 2010 + census, "dbh": dbh, "code": 1 + (years_dead > 0)}
    )
    return trees[years_dead <= np.take(standing, tree // 4 % len(standing))]


@pytest.mark.parametrize("standing", [(1,), (9,), (1, 2, 9)])
@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("codes", [(1, 2), ("vivo", "seco"), (None, "x"), (True, False)])
def test_the_standing_dead_are_not_taken_as_alive(standing, noise, codes):
    trees = stand(standing, noise)
    trees = trees.assign(code=[codes[i - 1] for i in trees.code])
    with pytest.raises(DataError, match=rf"dead=\{{'code': \[{codes[1]!r}\]\}}"):
        from_long(trees, "dbh")
    assert from_long(trees, "dbh", dead={"code": [codes[1]]}).survived.mean() == RIGHT


def test_a_second_code_for_the_dead():
    trees = stand()
    trees["code"] = np.where(
        trees.code == 1, "Live", np.take(["Snag", "Broken"], trees.id // 4 % 2)
    )
    with pytest.raises(DataError, match="'Broken'.*beside what is there"):
        from_long(trees, "dbh", dead={"code": ["Snag"]})
    assert from_long(trees, "dbh", dead={"code": ["Snag", "Broken"]}).survived.mean() == RIGHT


def test_a_code_that_living_trees_have_is_not_offered_as_death():
    trees = stand()
    is_leaning = (trees.code == 1) & (trees.id % 5 == 0) & (trees.year > 2010)
    trees["code"] = trees.code.map({1: "A", 2: "D"}).mask(is_leaning, "dead top")
    with pytest.raises(DataError, match=r"dead=\{'code': \['D'\]\}"):
        from_long(trees, "dbh")
    assert from_long(trees, "dbh", dead={"code": "D"}).survived.mean() == RIGHT


def test_a_code_at_the_last_of_two_censuses():
    with pytest.raises(DataError, match="'code' is 2"):
        from_long(stand(noise=0.05).query("year < 2012"), "dbh")


@pytest.mark.parametrize("code", [0, -999])
def test_some_of_the_dead_have_a_size_of_zero_and_the_rest_have_no_row(code):
    trees = stand(standing=(0, 0, 9))
    trees = trees.assign(dbh=trees.dbh.where(trees.pop("code") == 1, code))
    with pytest.raises(DataError, match=rf"dead=\{{'dbh': \[{code}\]\}}, absent='dead'"):
        from_long(trees, "dbh")
    with pytest.raises(DataError, match="absent='dead', which makes survival 0.667"):
        from_long(trees, "dbh", dead={"dbh": [code]})
    assert from_long(trees, "dbh", dead={"dbh": [code]}, absent="dead").survived.mean() == RIGHT


def test_a_word_in_place_of_the_size():
    trees = stand()
    trees = trees.assign(dbh=trees.dbh.astype(str).where(trees.pop("code") == 1, "M"))
    with pytest.raises(DataError, match="'dbh' is 'M'.*listed in dead="):
        from_long(trees, "dbh")
    found = from_long(trees, "dbh", dead={"dbh": "M"})
    assert found.survived.mean() == RIGHT
    assert (found.dbh_next - found.dbh).mean() == pytest.approx(0.4)


def test_flowering_that_is_fatal_is_declared_once():
    plants = stand(standing=(0,)).drop(columns="code")
    plants["flowered"] = 1 * ((plants.year - 2010 == plants.id % 4) & (plants.year > 2010))
    with pytest.raises(DataError, match=r"monocarp.*covariates=\['flowered'\]"):
        from_long(plants, "dbh")
    assert from_long(plants, "dbh", covariates=["flowered"]).survived.mean() == RIGHT


@given(st.integers(0, 999), st.sampled_from([0.4, 0.8, 0.98]), st.sampled_from([2, 3, 8]))
def test_ordinary_columns_are_no_codes(seed, survival, years):
    rng = np.random.default_rng(seed)
    is_alive = np.cumprod(rng.random((400, years)) < [1, *[survival] * (years - 1)], axis=1)
    tree, census = np.nonzero(is_alive)
    plot, size = tree % 6, (rng.gamma(4, 3, (400, 1)) + rng.gamma(2, 0.2, is_alive.shape).cumsum(1))
    trees = pd.DataFrame({"id": tree, "year": census, "dbh": size[tree, census].round(1)}).assign(
        plot=plot,
        Age=census + tree % 3,
        crew=rng.choice(list("ABCD"), (6, years))[plot, census],
        burnt=census > plot,
        stage=lambda t: np.where(t.dbh > 13, "adult", "sapling"),
        flowered=1 * (rng.random(len(tree)) < 0.3),
        note=np.where(rng.random(len(tree)) < 0.03, "dead branch", None),
    )
    expected = is_alive[:, 1:].sum() / is_alive[:, : census.max()].sum()
    assert from_long(trees, "dbh").survived.mean() == pytest.approx(expected)


def with_returns(count):
    """Some that live to the end are written as dead in the second year."""
    trees = stand()
    is_mistaken = (trees.id % 4 == 3) & (trees.id < 4 * count) & (trees.year == 2011)
    return trees.assign(code=trees.code.mask(is_mistaken, 2))


def test_one_return_from_the_dead_does_not_stop_a_census():
    with pytest.warns(InputWarning, match="1 of 301 return from the dead"):
        assert from_long(with_returns(1), "dbh", dead={"code": 2}).survived.mean() == RIGHT


def test_many_returns_need_an_argument():
    trees, dead = with_returns(50), {"code": 2}
    with pytest.raises(DataError, match="50 of 350 return.*resurrected="):
        from_long(trees, "dbh", dead=dead)
    assert from_long(trees, "dbh", dead=dead, resurrected="alive").survived.mean() == RIGHT
    # Each of the 50 now dies once and survives once, where it had survived three times.
    retagged = from_long(trees, "dbh", dead=dead, resurrected="new")
    assert retagged.survived.mean() == pytest.approx((600 - 100) / (900 - 50))


def test_wide_records_take_the_same_arguments():
    trees = with_returns(50)
    wide = trees.pivot(index="id", columns="year", values=["dbh", "code"]).astype(float)
    wide = wide.set_axis([f"{name}_{year}" for name, year in wide], axis=1).reset_index()
    assert from_wide(wide, "dbh", dead={"code": 2}, resurrected="alive").survived.mean() == RIGHT
    with pytest.raises(DataError, match="covariates="):
        from_wide(wide.iloc[200:], "dbh")
    assert from_wide(wide.iloc[200:], "dbh", covariates="code").survived.mean() > 0.8
