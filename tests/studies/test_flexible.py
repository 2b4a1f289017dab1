import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ipmbook as ipm
from ipmbook.errors import DataError
from ipmbook.studies import flexible

YEARS = range(1990, 1996)


@pytest.fixture(scope="module")
def tables():
    ewes, lambs = ipm.datasets.soay("synthetic"), ipm.datasets.soay_lambs("synthetic")
    return ewes[ewes.year.isin(YEARS)], lambs[lambs.year.isin(YEARS) & (lambs.year != 1992)]


@pytest.fixture(scope="module")
def fits(tables):
    return flexible.fit_all(*tables)


def test_every_gap_has_a_reason(fits):
    assert len(fits) == 3 * 7 * 7
    assert fits[fits.fit.isna()].note.str.len().min() > 20
    assert "is 0 in every row" in fits.note["lamb", "twinning", "GS"]


def test_the_best_form_must_have_a_curve_for_every_year(fits):
    chosen = flexible.choose(fits, flexible.HGAMS, YEARS)
    assert chosen.aic["all", "survival"] == fits.aic["all"]["survival"][list(flexible.HGAMS)].min()
    only_separate = flexible.choose(fits, ["S", "I"], YEARS)
    assert "weaning" not in only_separate.loc["all"].index
    with pytest.raises(DataError, match="weaning"):
        flexible.build(only_separate, stages=1)


@pytest.mark.parametrize("twins", [False, True])
def test_the_two_stage_kernel_is_equation_4_5(fits, twins):
    chosen = flexible.choose(fits, ["GLMM"], YEARS)
    model = flexible.build(chosen, stages=2, twins=twins).at(year=1991).matrix()
    x = flexible.MASS.midpoints
    for stage, columns in [("lamb", slice(0, 100)), ("ewe", slice(100, 200))]:
        r = {
            name: fit.predict({"mass": x, "year": 1991}) for name, fit in chosen.fit[stage].items()
        }
        litter = 1 + r.get("twinning", 0) if twins else r["litter"]
        births = 0.5 * r["survival"] * r["breeding"] * litter * r["weaning"]
        assert_allclose(model.F[:100, columns].sum(0), births)
        assert_allclose(model.P[100:, columns].sum(0), r["survival"])
    assert not model.P[:100].any() and not model.F[100:].any()


def test_a_held_out_score_is_a_mixture_over_the_fitted_years(tables):
    trials = flexible.held_out(*tables, lengths=[3], rates=["growth"], step=3).set_index("form")
    ewes = tables[0].dropna(subset="mass_next")
    seen, unseen = ewes[ewes.year < 1993], ewes[ewes.year >= 1993]
    lines = [np.polyfit(rows.mass, rows.mass_next, 1) for _, rows in seen.groupby("year")]
    errors = [r.mass_next - np.polyval(lines[y - 1990], r.mass) for y, r in seen.groupby("year")]
    sd = np.sqrt((np.concatenate(errors) ** 2).sum() / (len(seen) - 6))
    density = np.mean(
        [norm.pdf(unseen.mass_next, np.polyval(x, unseen.mass), sd) for x in lines], 0
    )
    assert trials[trials["first"] == 1990].score["lines"] == pytest.approx(np.log(density).mean())
    assert sorted(set(trials["first"])) == [1990, 1993]
