import numpy as np
import pytest
from sentences import check, fault, faults

PAGE = "It grows by 3.1% a\nyear, from 4,050 to \u22120.002. It is\n  rare. By 13.1% too."


@pytest.mark.parametrize(
    ("words", "found", "expected"),
    [
        ("grows by {}% a year", [3.14], ""),
        ("from {} to {}.", [4050, -0.0024], ""),
        ("It is rare", [np.True_, True], ""),
        ("grows by {}% a year", [3.17], "has 3.1, and the run gives 3.17"),
        ("grows by {}% a year", [np.nan], "the run gives nan"),
        ("from {} to {}.", [4050, 0.002], "the run gives 0.002"),
        ("{}% too", [3.1], "has 13.1"),
        ("{}%", [3.1], "has 13.1"),
        ("grows by {}% a year", [3.1, False], "not borne out"),
        ("It is common", [True], "not on the page"),
        ("It is rare", [], "needs a value"),
        ("from {} to {}.", [4050], "needs a value"),
        ("It is rare", [0.3], "neither true nor false"),
    ],
)
def test_a_sentence_is_held_to_the_run(words, found, expected):
    said = fault(PAGE, words, *found)
    assert expected in said and bool(said) == bool(expected)


def test_checks_see_the_pages_variables_and_report_every_fault(tmp_path):
    pages = {name: tmp_path / "part" / f"{name}.md" for name in ["deer", "audit"]}
    for folder in ["part", "checks"]:
        (tmp_path / folder).mkdir()
    (page := pages["deer"]).write_text(PAGE, encoding="utf-8")
    pages["audit"].write_text("It held.", encoding="utf-8")
    assert faults(check(page, {}), pages) == []
    (tmp_path / "checks/deer.py").write_text(
        "from ipmbook.studies.claims import Claim\n"
        "says('grows by {}%', rate)\n"
        "says('It held', rate < 4, on='audit')\n"
        "claims = [Claim('Text', 'rate', '3.1', rate, None, '', 'real')]\n"
        "rate = 0\n",
        encoding="utf-8",
    )
    right, wrong = check(page, variables := {"rate": 3.1}), check(page, {"rate": 5.0})
    assert variables == {"rate": 3.1}
    assert [len(faults(x, pages)) for x in [right, wrong]] == [0, 2]
    assert [x["claims"][0]["verdict"] for x in [right, wrong]] == ["agrees", "differs"]
    assert "NameError: name 'rate'" in faults(check(page, {}), pages)[0]
    pages["audit"].write_text("It failed.", encoding="utf-8")
    assert faults(right, pages) == ['"It held" is not on the page.']
