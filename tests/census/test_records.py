import numpy as np
import pandas as pd
import pytest

import ipmbook as ipm
from ipmbook.errors import DataError
from tests import models

NAN = np.nan


def test_long_and_wide_records_give_back_a_simulated_census():
    census = ipm.simulate(models.sheep(), 80, 6, seed=1)
    expected = census[["id", "year", "z", "survived", "z_next"]].astype({"survived": float})
    expected.loc[census.year == 5, ["survived", "z_next"]] = NAN
    shuffled = census[["id", "year", "z"]].sample(frac=1, random_state=1)
    pd.testing.assert_frame_equal(ipm.census.from_long(shuffled, "z").sort_index(), expected)
    wide = census.pivot(index="id", columns="year", values="z").rename(
        columns=lambda t: f"z.{2000 + t}"
    )
    found = ipm.census.from_wide(wide.reset_index(), "z")
    np.testing.assert_array_equal(
        found.assign(year=found.year - 2000), expected.sort_values(["id", "year"])
    )


def test_gaps_are_not_deaths():
    records = {
        "id": list("aabbcd"),
        "year": [1, 3, 1, 3, 1, 2],
        "z": range(6),
        "alive": [1, 1, 1, 0, 1, 1],
    }
    found = ipm.census.from_long(records, "z", alive="alive")
    np.testing.assert_array_equal(found.survived, [1, NAN, NAN, NAN, NAN])
    assert found.z_next.isna().all()
    found = ipm.census.from_long(records, "z", alive="alive", absent="dead", missed="survived")
    np.testing.assert_array_equal(found.survived, [1, NAN, NAN, 0, 0])
    apart = {"id": [1, 2], "year": [1, 3], "z": [1, 1]}
    with pytest.raises(DataError, match="2 years apart"):
        ipm.census.from_long(apart, "z")
    assert ipm.census.from_long(apart, "z", step=1).survived.isna().all()


def test_check_names_each_problem_by_row():
    columns = {
        "id": [1, 1, 1, 2, 2, 3, None, 4],
        "year": [1, 2, 3, 1, 1, 1.5, 1, 1],
        "alive": [1, 0, 1, 1, 1, 1, 1, 2],
    }
    records = pd.DataFrame(columns | {"z": [1, None, 1, -1, 1, 1, 1, 1]}, list("abcdefgh"))
    found = ipm.census.check(records, {"z": (0, 9)}, alive="alive").problem.to_dict()
    assert found == dict.fromkeys("dfgh", "impossible value") | {
        "c": "return from the dead",
        "e": "duplicate",
    }
    assert ipm.census.check(ipm.read_census(ipm.census.template()), alive="alive").empty
    with pytest.raises(DataError, match="Row 'e': duplicate"):
        ipm.census.from_long(records, "z", alive="alive")


def test_nothing_is_overwritten():
    with pytest.raises(DataError, match="already have 'survived'"):
        ipm.census.from_long({"id": [1], "year": [1], "z": [1], "survived": [1]}, "z")
    with pytest.raises(DataError, match="two columns for 'z' in 2020"):
        ipm.census.from_wide({"id": [1], "z2020": [1], "z_2020": [2]}, "z")
