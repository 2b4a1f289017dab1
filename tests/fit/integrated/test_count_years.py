import pytest

import ipmbook as ipm
from ipmbook.errors import DataError


@pytest.mark.parametrize("mistyped", [20031, 203])
def test_a_mistyped_year_is_named(mistyped):
    with pytest.raises(DataError, match=rf"skip from the year .*\b{mistyped}\b.*mistyped"):
        ipm.Counts({"year": [2001, 2002, mistyped, 2004], "count": 50})
    assert len(ipm.Counts({"year": [1901, 2002, 2003, 2004], "count": 50}).table) == 4
