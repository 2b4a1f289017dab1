import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmbook as ipm
from ipmbook.census import from_long, from_wide, summary
from ipmbook.errors import DataError
from tests import models

NAN = np.nan
SIZES = [[1, 2, 3, 4.0], [1, 2, NAN, NAN], [1, NAN, NAN, NAN]]
WIDE = pd.DataFrame({"id": list("abcd"), "z_2020": SIZES[0], "z_2021": SIZES[1]})


def cohort(left, **columns):
    rows = [(i, year, 1.0) for year, n in left.items() for i in range(n)]
    return pd.DataFrame(rows, columns=["id", "year", "z"]).assign(**columns)


HALVING = cohort({2000: 80, 2001: 40, 2002: 20, 2003: 10, 2004: 5}, site="a")
SKIPPING = HALVING.query("year != 2002").assign(site="b", id=lambda t: t.id + 100)


@pytest.mark.parametrize(
    ("records", "options"),
    [
        (SKIPPING, {}),
        (pd.concat([HALVING, SKIPPING]), {"site": "site"}),
        (pd.concat([HALVING, HALVING.assign(site="b")]), {"id": ["site", "id"]}),
        (cohort({2000: 80, 2005: 40, 2010: 20}), {"step": 5}),
        (cohort({98: 80, 99: 40, 0: 20, 1: 10}), {}),
        (cohort({"T1": 80, "T2": 40, "T3": 20}), {}),
        (cohort({2000: 8, 2001: 8}), {"censuses": range(2000, 2003)}),
        (cohort({1: 80, 2: 40, 4: 10, 5: 5}), {"censuses": [1, 2, 4, 5]}),
        (
            pd.concat([HALVING, SKIPPING]),
            {"censuses": pd.concat([HALVING, SKIPPING])[["site", "year"]]},
        ),
    ],
)
def test_half_survive_each_step(records, options):
    assert from_long(records, "z", **options).survived.mean() == 0.5


@pytest.mark.parametrize("name", ["site", "Ort"])
def test_a_site_without_a_census_is_noticed(name):
    records = pd.concat([HALVING, SKIPPING]).rename(columns={"site": name})
    assert from_long(records, "z").survived.mean() == 0.5
    assert from_long(records, "z", site=[], missed="survived").survived.mean() == 130 / 280


def test_the_summary_gives_each_fate_with_its_reason():
    found = from_long(pd.concat([HALVING, SKIPPING]), "z", site="site")
    assert summary(found).to_dict() == {
        ("survived", "alive at the next census"): 120,
        ("died", "never recorded again"): 120,
        ("unknown", "it is the last census"): 10,
        ("unknown", "no census at its site one step later"): 40,
    }
    with pytest.raises(DataError, match="whole table"):
        summary(found.head())


@pytest.mark.parametrize(
    "names",
    [
        ["T1", "T2", "T3"],
        ["z.1", "z.2", "z.3"],
        ["z98", "z99", "z00"],
        ["z_t0", "z_t1", "z_t2"],
        ["X2001", "X2002", "X2003"],
        ["2001_z", "2002_z", "2003_z"],
        ["z_1999", "z00", "z.2001"],
    ],
)
def test_wide_columns_may_be_spelt_in_many_ways(names, tmp_path):
    table = {"...1": range(4), "id": list("abcd"), "plot2": 1} | dict(
        zip(names, SIZES, strict=True)
    )
    pd.DataFrame(table).to_csv(path := tmp_path / "census.csv", index=False)
    found = from_wide(ipm.read_census(path), "z")
    np.testing.assert_array_equal(found.survived, [1, 1, NAN, 1, 0, 0, 0])
    assert {"...1", "plot2"} <= set(found)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"seeds_2020": 1, "seeds_2021": [1, 2, 0, 0]}, {"unmeasured": "absent"}),
        ({"age_2020": 1, "age_2021": 2}, {"unmeasured": "absent"}),
        ({"dead_2021": [0, NAN, 1, 1]}, {"dead": "dead"}),
        ({"alive_2020": 1, "alive_2021": [1, 1, 0, 0]}, {"alive": "alive"}),
        ({"status_2020": "A", "status_2021": list("AADD")}, {"dead": {"status": "d"}}),
        ({"s_2020": "alive", "s_2021": ["Flowering"] * 2 + ["Dead"] * 2}, {"alive": "s"}),
    ],
)
def test_what_is_written_beside_all_the_dead_is_no_sighting(columns, options):
    for stated in ({}, options):
        assert from_wide(WIDE.assign(**columns), "z", **stated).survived.mean() == 0.5


@pytest.mark.parametrize(
    "columns",
    [{"note_2021": [None, None, "eaten", None]}, {"seeds_2020": 1, "seeds_2021": [1, 2, 5, 0]}],
)
def test_blanks_that_may_be_of_the_living_are_refused(columns):
    with pytest.raises(DataError, match="unmeasured='alive'.*unmeasured='absent', for 0.500"):
        from_wide(WIDE.assign(**columns), "z")
    assert from_wide(WIDE.assign(**columns), "z", unmeasured="absent").survived.mean() == 0.5
    assert from_wide(WIDE.assign(**columns), "z", unmeasured="alive").survived.mean() >= 0.75


def test_a_melted_table_has_rows_for_the_unborn_and_the_dead():
    census = ipm.simulate(models.sheep(), 80, 6, seed=1)
    wide = census.pivot(index="id", columns="year", values="z").reset_index()
    found = from_long(wide.melt("id", var_name="year", value_name="z"), "z")
    assert found.survived.mean() == census.query("year < 5").survived.mean()


def test_rows_that_were_filled_in_for_the_survivors_are_no_census():
    filled = SKIPPING.query("year == 2003").assign(year=2002, z=NAN)
    assert from_long(pd.concat([SKIPPING, filled]), "z").survived.mean() == 0.5
    assert (
        from_long(pd.concat([HALVING, SKIPPING, filled]), "z", site="site").survived.mean() == 0.5
    )
    unweighed = HALVING.assign(z=lambda t: t.z.mask((t.id == 0) & (t.year == 2002)))
    assert from_long(unweighed, "z").survived.mean() == 0.5


def test_the_dormant_are_alive_and_the_lost_are_unknown():
    records = WIDE.assign(fate_2020="up", fate_2021=["up", "dead", "below", "gone"])
    records.loc[1, "z_2021"] = NAN
    marks = {"dead": {"fate": "dead"}, "dormant": {"fate": "below"}, "lost": {"fate": "gone"}}
    found = from_wide(records, "z", **marks).query("year == 2020")
    np.testing.assert_array_equal(found.survived, [1, 0, 1, NAN])
    with pytest.raises(DataError, match="'below', 'gone' never has a measurement"):
        from_wide(records, "z", dead=marks["dead"])
    with pytest.raises(DataError, match="no row has that in 'fate'. Did you mean 'dead'"):
        from_wide(records, "z", dead={"fate": "deed"})


def test_the_missed_are_counted_fairly():
    rng = np.random.default_rng(1)
    was_alive = np.cumprod(rng.random((4000, 5)) < [1, *[0.6] * 4], axis=1)
    is_open = np.column_stack([np.ones(4000), was_alive[:, :-1]]) > 0
    who, year = np.nonzero(is_open & (rng.random(is_open.shape) < 0.7))
    records = {"id": who, "year": year, "alive": was_alive[who, year]}
    records["z"] = np.where(records["alive"], 1.0, NAN)
    with pytest.raises(DataError, match="missed='unknown'"):
        from_long(records, "z", alive="alive")
    assert from_long(records, "z", alive="alive", missed="survived").survived.mean() > 0.64
    with pytest.raises(DataError, match=r"finds about 7\d% .* nearer 0\.(59|60).*Recaptures"):
        from_long(pd.DataFrame(records).query("alive == 1"), "z")
    found = from_long(records, "z", alive="alive", missed="unknown")
    assert found.survived.mean() == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_long(cohort({2000: 8, 2005: 4, 2010: 2}), "z"), "5 years apart.*step=5"),
        (lambda: from_long(cohort({1: 80, 2: 40, 3: 1, 4: 10}), "z"), "census of 3 missed most"),
        (lambda: from_long(pd.concat([HALVING, SKIPPING.head(120)]), "z"), "vanish together"),
        (lambda: from_wide(WIDE.fillna(0), "z"), r"dead=\{'z': \[0\]\}"),
        (lambda: from_wide(WIDE.fillna(-999), "z"), r"dead=\{'z': \[-999\]\}"),
        (lambda: from_long(HALVING.rename(columns={"id": "ID"}), "z"), "Give id='ID'"),
        (
            lambda: from_long(
                HALVING.assign(on=HALVING.id * 2 < 160 / 2 ** (HALVING.year - 1999)),
                "z",
                alive="on",
            ),
            "response already",
        ),
    ],
)
def test_a_doubt_names_the_argument_that_settles_it(call, message):
    with pytest.raises(DataError, match=message):
        call()


@given(st.integers(0, 999), st.sampled_from([2, 5, 20, 60]), st.integers(20, 300))
def test_a_clean_census_is_silent_and_right_in_any_order(seed, plots, founders):
    census, rng = ipm.simulate(models.sheep(), founders, 6, seed), np.random.default_rng(seed)
    born = census.groupby("id").year.transform("min")
    records = census[["id", "year", "z"]].assign(plot=rng.integers(plots, size=9999)[census.id])
    found = from_long(records.assign(born=born).sample(frac=1, random_state=seed), "z").sort_index()
    expected = census.survived.where(census.year < census.year.max())
    np.testing.assert_array_equal(found.survived, expected)


def test_the_spring_pea(real):
    plants = ipm.read_census(ipm.datasets.folder() / "lathyrus.rda")
    marks = {"dead": "Dead", "dormant": "Dormant", "lost": "Missing"}
    found = from_wide(plants, "Volume", id=["SUBPLOT", "GENET"], **marks)
    measured = found.dropna(subset="Volume").query("year < 1991").survived
    # The flag stays on after death, so that of the last year counts every death.
    assert (measured == 0).sum() == plants.Dead1991.sum() == 194
    assert len(measured) == plants[["Volume88", "Volume89", "Volume90"]].count().sum()
    assert measured.fillna(1).mean() == pytest.approx(0.920, abs=5e-4)
    assert (measured.isna().sum(), measured.mean()) == (26, pytest.approx(0.9188, abs=5e-5))


def test_the_columbine(real):
    plants = ipm.read_census(ipm.datasets.folder() / "aq.census.rda")
    options = {"id": ["plot", "plant"], "dead": {"status": "dead"}}
    assert from_long(plants, "leaf", **options).survived.mean() == pytest.approx(0.498, abs=5e-4)
    assert from_long(plants, "leaf", missed="unknown", **options).survived.mean() == 799 / 1624


PAIR = pd.DataFrame({"id": [1, 2, 1, 2], "year": [1, 1, 2, 2], "z": [3, 4, 5, None]})


def test_only_the_documented_words_need_no_listing():
    def fates(word):
        return from_long(PAIR.assign(s=["alive"] * 3 + [word]), "z", alive="s").survived[:2]

    assert fates("Dead ").tolist() == fates("died").tolist() == [1, 0]
    assert fates("dormant").tolist() == [1, 1]
    np.testing.assert_array_equal(fates("missing"), [1, NAN])
    for word in ["died back", "alive?", "dead or dormant", "not present", "mort"]:
        with pytest.raises(DataError, match="List it in dead="):
            fates(word)


@pytest.mark.parametrize("traits", [["z", "seeds"], ["seeds", "z"]])
def test_no_seeds_is_no_measurement_even_among_the_traits(traits):
    assert from_long(PAIR.assign(seeds=[2, 0, 6, 0]), traits).survived.mean() == 0.5


@pytest.mark.parametrize(
    "ids", [(1, "1"), ("a1", "A1 "), ("7", "007"), ("A-1", "A\u201301"), ("\u00e9", "e\u0301")]
)
def test_ids_that_differ_only_in_spelling_are_refused(ids):
    records = PAIR.assign(id=[ids[0], "b", ids[1], "b"], z=1.0)
    with pytest.raises(DataError, match="differ only in case"):
        from_long(records, "z")
    assert set(ipm.census.check(records).problem) == {"similar id"}
    assert from_long(records.assign(id=["a", "A"] * 2), "z").survived.mean() == 1


def test_a_place_may_have_any_name_and_a_column_any_case():
    records = pd.concat([HALVING, SKIPPING.head(120)]).rename(columns={"site": "bed"})
    with pytest.raises(DataError, match="vanish together at bed"):
        from_long(records, "z", id=["bed", "id"])
    assert from_long(records, "z", site="bed").survived.mean() == 0.5
    assert from_wide(WIDE.rename(columns={"z_2021": "Z21"}), "z").survived.mean() == 0.5
    with pytest.raises(DataError, match="'z_2022_cm' would not be taken as a census"):
        from_wide(WIDE.assign(z_2022_cm=SIZES[2]), "z")


def test_tags_that_were_read_as_decimals_are_refused(tmp_path):
    stems = [(1, 2000), (2, 2000), (2, 2001), (10, 2001)]
    lines = [f"{tree}.{stem},{year},9" for tree in range(1, 21) for stem, year in stems]
    (path := tmp_path / "stems.csv").write_text("\n".join(["id,year,dbh", *lines]))
    with pytest.raises(DataError, match=r"text=\['id'\]"):
        from_long(ipm.read_census(path), "dbh")
    assert from_long(ipm.read_census(path, text=["id"]), "dbh").survived.mean() == 0.5
