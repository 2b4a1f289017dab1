import pytest

from ipmbook.errors import DataError
from ipmbook.studies.claims import Claim, around


def verdict(published, limits, data="real"):
    return Claim("Table 1", "x", published, sum(limits) / 2, limits, "", data).verdict


@pytest.mark.parametrize(
    ("published", "limits", "expected"),
    [
        ("0.5", (0.54, 0.6), "agrees"),
        ("0.50", (0.54, 0.6), "differs"),
        ("-3", (-2.6, -1), "agrees"),
        ("33 to 42", (40, 60), "agrees"),
        ("33 to 42", (43, 60), "differs"),
        ("0.030 (0.01, 0.05)", (0.04, 0.05), "agrees"),
        ("0.030 (0.01, 0.05)", (0.05, 0.07), "differs"),
        ("< 1", (0.2, 0.9), "agrees"),
        ("< 1", (0.2, 1.1), "not shown"),
        ("< 1", (1.1, 1.2), "differs"),
        ("> 0", (-2, -1), "differs"),
        ("≥ 0", (-1, 1), "agrees"),
        ("≥ 0", (-2, -1), "differs"),
        ("= 0", (0.1, 0.3), "differs"),
        ("= 0", (-0.1, 0.3), "agrees"),
        ("91.67", (13, 226), "inconclusive"),
        ("91.67", (100, 400), "differs"),
    ],
)
def test_verdicts(published, limits, expected):
    assert verdict(published, limits) == verdict(published, limits, "simulated") == expected


def test_the_papers_own_error_adds_to_ours_in_quadrature():
    def beside(ours):
        limits = around(ours, 0.3)
        return Claim("", "x", "10.000", ours, limits, "", "real", published_se=0.4).verdict

    assert [beside(10 + 0.5 * z) for z in [-1.97, -1.95, 1.95, 1.97]] == [
        "differs",
        "agrees",
        "agrees",
        "differs",
    ]


@pytest.mark.parametrize("published", ["= 0", "0.1"])
def test_a_claim_may_say_how_wide_is_too_wide(published):
    claims = [Claim("", "x", published, 0, (-0.2, 0.2), "", "real", widest=x) for x in [0.3, 0.5]]
    assert [x.verdict for x in claims] == ["inconclusive", "agrees"]


@pytest.mark.parametrize("data", ["synthetic", "calibrated"])
def test_stand_ins_and_calibrated_data_never_agree(data):
    assert verdict("1", (0, 2), data) == "not tested"


def test_a_figure_that_cannot_be_judged_is_an_error():
    for published, limits in [("about 1", (0, 2)), ("1", (0, float("nan")))]:
        with pytest.raises(DataError):
            verdict(published, limits)
