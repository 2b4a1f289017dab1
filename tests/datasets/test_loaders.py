import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook import datasets
from ipmbook.errors import DataError, SyntheticDataWarning

NAMES = ["sheep", "soay", "soay_lambs", "soay_counts", "nao", "hoopoes"]
NAMES += ["swallow_broods", "swallow_counts", "swallow_recaptures"]


@pytest.mark.parametrize("name", NAMES)
def test_a_stand_in_is_given_only_on_request_and_says_so(name, tmp_path, monkeypatch):
    monkeypatch.setenv("IPMBOOK_DATA", str(tmp_path))
    load = getattr(datasets, name)
    with pytest.warns(SyntheticDataWarning, match="synthetic"):
        table = load("auto")
    assert table.attrs["source"] == datasets.available(name) == "synthetic"
    assert "ran on synthetic data" in datasets.available(name)._repr_html_()
    assert table.equals(load("synthetic")) and not table.equals(load("synthetic", seed=2))
    with pytest.raises(DataError, match=r"download\(\).*source='synthetic'"):
        load()


def test_a_changed_file_is_an_error_not_a_fallback(tmp_path, monkeypatch):
    monkeypatch.setenv("IPMBOOK_DATA", str(tmp_path))
    (tmp_path / "nao.dat").write_text("1900 1 2 3")
    with pytest.raises(DataError, match="not the published file"):
        datasets.nao()


def test_each_call_gives_a_table_of_its_own():
    first = datasets.soay("synthetic")
    first["z"] = 0
    assert datasets.soay("synthetic").z.min() > 1


def test_the_stand_in_has_its_stated_parameters():
    ewes = datasets.soay("synthetic")
    terms = "z + I(age == 0) + maximum(age - 6, 0) + I((N - 280) / 70) + (1 | year)"
    fit = ipm.fit_rate(f"survived ~ {terms}", ewes, "bernoulli")
    truth = datasets.stand_in_parameters()["survival"].to_numpy()[:5]
    assert (np.abs(fit.coef - truth) < 3 * fit.se).all()


@pytest.mark.parametrize("name", NAMES)
def test_real_and_synthetic_tables_have_the_same_columns(real, name):
    table, stand_in = getattr(real, name)(), getattr(real, name)("synthetic")
    assert table.attrs["source"] == real.available(name) == "real"
    assert table.dtypes.equals(stand_in.dtypes)
    numbers = table.select_dtypes("float64").to_numpy()
    assert (numbers[np.isnan(numbers)].view("u8") & (1 << 51)).all()  # quiet NaNs, not R's NA


def test_the_soay_census_has_the_published_rows(real):
    ewes = real.soay()
    assert (len(ewes), ewes.survived.count(), ewes.reproduced.count()) == (3435, 3327, 2395)
    growth = ipm.fit_transition("z_next ~ z", ewes)
    assert growth.rows == 1594
    assert_allclose(growth.parameters, [1.4095, 0.5568, 0.0837], atol=5e-5)
    counts = real.soay_counts().set_index("year")
    assert (ewes.groupby("year").N.first() == counts.N).all()


def test_a_lamb_stands_beside_her_mother_at_the_census_before(real):
    lambs, ewes = real.soay_lambs(), real.soay().set_index(["id", "year"])
    weighed = lambs[lambs.year < 2008].dropna(subset="z_lamb")
    own = ewes.z.reindex(list(zip(weighed.id, weighed.year + 1, strict=True)))
    assert own.notna().mean() > 0.9
    assert_allclose(own.dropna(), weighed.z_lamb[own.notna().to_numpy()])
    assert_allclose(ewes.z[list(zip(lambs.mother, lambs.year, strict=True))], lambs.z)


def test_a_winter_runs_from_december_to_march(real):
    rows = {int(row[0]): row for row in np.loadtxt(real.folder() / "nao.dat")}
    winters = real.nao().set_index("year").nao
    assert winters[1988] == pytest.approx((rows[1988][12] + rows[1989][1:4].sum()) / 4)
    assert winters.min() > -5


@pytest.mark.parametrize(("name", "rows"), [("cryptantha", 1212), ("iceplant", 288)])
def test_a_raw_file_and_its_stand_in_read_with_no_options(real, name, rows):
    table, stand_in = (ipm.read_census(real.file(name, x)) for x in ["real", "synthetic"])
    assert len(table) == rows and set(table) == set(stand_in)


def test_an_absent_raw_file_gives_a_stand_in_with_its_stated_parameters(tmp_path, monkeypatch):
    monkeypatch.setenv("IPMBOOK_DATA", str(tmp_path))
    with pytest.warns(SyntheticDataWarning):
        path = datasets.file("cryptantha", "auto")
    fit = ipm.fit_rate("fec0 ~ log(size)", ipm.read_census(path).query("age > 1"), "bernoulli")
    assert "synthetic" in path.name and (np.abs(fit.coef - [-5, 2.3]) < 3 * fit.se).all()


def test_compadre_gives_its_stand_in_only_when_asked(tmp_path, monkeypatch):
    monkeypatch.setenv("IPMBOOK_DATA", str(tmp_path))
    with pytest.raises(ipm.errors.DataError, match="download"):
        ipm.datasets.compadre()
    with pytest.warns(ipm.errors.SyntheticDataWarning):
        plants = ipm.datasets.compadre("auto")
    assert "synthetic" in repr(plants)
    means = plants.mean("SpeciesAccepted")
    assert len(means) == 150
    assert not means.flags[["survival_above_1", "inconsistent", "reducible"]].any(axis=None)
    rates = means.map(ipm.growth_rate).growth_rate
    assert rates.median() == pytest.approx(1, abs=0.03)
    assert (rates > 2).sum() == 6  # those whose seeds are counted as seedlings
