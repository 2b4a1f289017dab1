import json
import pickle
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import DataError, InputWarning, ModelError
from ipmbook.fit.bayes import netcdf
from tests.fit.bayes import stored

FOLDER = Path(__file__).parents[2] / "stored"
# The chains are short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::ipmbook.errors.FitWarning")


@pytest.fixture(scope="module")
def posterior():
    return stored.fit(draws=20, warmup=50, chains=2)


def test_a_posterior_comes_back_whole(posterior, tmp_path):
    posterior.save(tmp_path / "sheep.nc")
    loaded = ipm.Posterior.load(tmp_path / "sheep.nc")
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    pd.testing.assert_series_equal(loaded.priors, posterior.priors)
    for name, rate in posterior.rates.items():
        np.testing.assert_array_equal(
            loaded.rates[name].predict(stored.NEW), rate.predict(stored.NEW)
        )
    assert ipm.compare([loaded, posterior]).delta.max() == 0
    assert "b.Intercept" in az.from_netcdf(tmp_path / "sheep.nc").posterior


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_format_still_opens(version):
    loaded = ipm.Posterior.load(FOLDER / f"posterior_{version}.nc")
    expected = json.loads((FOLDER / f"posterior_{version}.json").read_text(encoding="utf-8"))
    assert loaded.draws.mean().to_dict() == pytest.approx(expected["means"])
    for name, values in expected["predictions"].items():
        np.testing.assert_allclose(loaded.rates[name].predict(stored.NEW), values)


def test_format_1_with_counts_still_opens():
    loaded = ipm.Posterior.load(FOLDER / "posterior_1_counts.nc")
    expected = json.loads((FOLDER / "posterior_1_counts.json").read_text(encoding="utf-8"))[
        "expected"
    ]
    np.testing.assert_allclose(loaded.predict_counts().expected, expected)
    forecast = loaded.forecast(stored.life_cycle(loaded.rates), range(4, 6), population="b")
    assert forecast.summary()["mean"]["N", 4] == pytest.approx(expected[-1])
    assert list(loaded.check().index) == ["totals", "recaptures"]


def test_format_5_forecasts_with_its_own_life_cycle():
    loaded = ipm.Posterior.load(FOLDER / "posterior_5.nc")
    expected = json.loads((FOLDER / "posterior_5.json").read_text(encoding="utf-8"))
    assert loaded.map(ipm.growth_rate).growth_rate.tolist() == pytest.approx(expected["growth"])
    assert loaded.predict_counts().expected.tolist() == pytest.approx(expected["expected"])
    total = loaded.forecast(environment=range(5, 8), seed=1).summary()["mean"]["N"]
    assert total[5] == pytest.approx(expected["expected"][-1])
    assert total[8] / total[7] == pytest.approx(np.mean(expected["growth"]), abs=0.05)
    assert list(loaded.check().index) == ["totals", "recaptures"]


def test_format_6_undoes_its_response_and_leaves_eviction_open():
    loaded = ipm.Posterior.load(FOLDER / "posterior_6.nc")
    expected = json.loads((FOLDER / "posterior_6.json").read_text(encoding="utf-8"))
    assert loaded.map(ipm.growth_rate).growth_rate.tolist() == pytest.approx(expected["growth"])
    assert np.mean(expected["growth"]) == pytest.approx(np.exp(1 / 18 + 0.125), rel=0.1)
    with pytest.raises(ModelError, match="evicts"):
        loaded.map(ipm.growth_rate, loaded.model.remesh(ipm.Trait("z", -6, 1)))


def test_format_7_keeps_its_groupings_and_says_what_it_took_as_known():
    loaded = ipm.Posterior.load(FOLDER / "posterior_7.nc")
    expected = json.loads((FOLDER / "posterior_7.json").read_text(encoding="utf-8"))
    growth = loaded.map(ipm.growth_rate).growth_rate
    assert growth.tolist() == pytest.approx(expected["growth"])
    np.testing.assert_allclose(growth, expit(loaded.draws["s.Intercept"]) + 0.4 * np.exp(0.125))
    assert "taking as known 'seeds'" in repr(loaded)


def test_a_life_cycle_is_saved_with_what_was_replaced_in_it(tmp_path):
    old, path = ipm.Posterior.load(FOLDER / "posterior_1_counts.nc"), tmp_path / "fit.nc"
    with pytest.raises(ModelError, match="holds no life cycle"):
        old.map(ipm.growth_rate)
    fixed = {"arrivals.Intercept": np.log(0.25)}
    old.save(path, stored.life_cycle(old.rates).replace(fixed, uncertain=False))
    ipm.Posterior.load(path).save(path)
    growth = ipm.Posterior.load(path).map(ipm.growth_rate).growth_rate
    np.testing.assert_allclose(growth, expit(old.draws["survival.Intercept"]) + 0.25)


def test_a_python_function_does_not_cost_the_draws(tmp_path):
    adult, path = ipm.Rate("adult", lambda age: age > 0), tmp_path / "fit.nc"
    posterior = ipm.fit_joint(
        None,
        {"f": ("~ 1", "poisson")},
        counts=ipm.Counts({"year": range(5), "count": 90}),
        model=lambda rates: ipm.IPM(None, 0.7, adult * rates["f"], ages=2),
        method="laplace",
        seed=1,
    )
    assert posterior.model.parameters["f.Intercept"] == posterior.draws["f.Intercept"].mean()
    with pytest.raises(ModelError, match="'adult'"):
        posterior.save(path, posterior.model)
    with pytest.warns(InputWarning, match="not saved.*'adult' is a Python function"):
        posterior.save(path)
    for copy in [ipm.Posterior.load(path), pickle.loads(pickle.dumps(posterior))]:
        assert copy.model is None and copy.draws.equals(posterior.draws)


def test_a_failed_save_keeps_the_old_file(posterior, tmp_path, monkeypatch):
    def fail(self, path):
        Path(path).write_bytes(b"half")
        raise OSError("disk full")

    (path := tmp_path / "sheep.nc").write_bytes(b"old")
    monkeypatch.setattr(az.InferenceData, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        posterior.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_other_files_are_refused(posterior, tmp_path, monkeypatch):
    whole = (FOLDER / "posterior_1.nc").read_bytes()
    for number, contents in enumerate([b"", b"id,z\n1,2\n", whole[: len(whole) // 2]]):
        (path := tmp_path / f"{number}.nc").write_bytes(contents)
        with pytest.raises(DataError, match="damaged"):
            ipm.Posterior.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(netcdf, "FORMAT", 99)
        posterior.save(path := tmp_path / "later.nc")
    with pytest.raises(DataError, match="newer"):
        ipm.Posterior.load(path)
