import json
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import DataError, InputWarning, ModelError, TooLargeError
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


def test_arviz_reads_the_file_and_the_copy_alike(posterior, tmp_path):
    az = pytest.importorskip("arviz")
    posterior.save(path := tmp_path / "sheep.nc")
    for data in [az.from_netcdf(path), posterior.to_arviz()]:
        assert data.sample_stats.diverging.dtype == bool
        mean = az.summary(data, var_names=["b.Intercept"], round_to="none")["mean"].item()
        assert mean == pytest.approx(posterior.draws["b.Intercept"].mean())
    data.posterior["b.Intercept"].values[:] = 0
    assert posterior.draws["b.Intercept"].all()


def test_saving_and_summaries_do_not_import_arviz(posterior, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    posterior.save(path := tmp_path / "sheep.nc")
    assert ipm.Posterior.load(path).summary().equals(posterior.summary())


@pytest.mark.filterwarnings("ignore:In the saved:ipmbook.errors.ReadWarning")
@pytest.mark.parametrize("old", sorted(FOLDER.glob("*.nc")), ids=lambda path: path.stem)
def test_the_draws_are_laid_out_as_in_every_stored_file(old, tmp_path):
    ipm.Posterior.load(old).save(new := tmp_path / "again.nc")
    with xarray.open_datatree(old) as before, xarray.open_datatree(new) as after:
        assert set(before) == set(after)
        for group in before:
            xarray.testing.assert_equal(before[group].dataset, after[group].dataset)
            assert before[group].dataset.dtypes == after[group].dataset.dtypes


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
    loaded, sent = ipm.Posterior.load(path), pickle.loads(pickle.dumps(posterior))
    assert loaded.model is None and loaded.draws.equals(posterior.draws)
    assert sent.map(ipm.growth_rate, draws=3).equals(posterior.map(ipm.growth_rate, draws=3))


HOSTILE_MACHINE = """
import gc, resource, sys
import ipmbook as ipm

rates = {"s": ("y ~ 1", "bernoulli")}
fit = ipm.fit_joint({"y": [0, 1, 1, 1] * 50}, rates, chains=2, seed=1)
fit.save(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
try:
    fit.save(sys.argv[1])
except OSError as error:
    gc.collect()
    print(error.strerror, fit.summary()["mean"].round(1).item())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size.")
def test_a_fit_survives_an_unwritable_home_and_a_full_disk(tmp_path):
    (blocked := tmp_path / "a file").touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "IPMBOOK_COMPILED"], str(blocked / "home"))
    command = [sys.executable, "-c", HOSTILE_MACHINE, path := tmp_path / "fit.nc"]
    run = subprocess.run(command, env=os.environ | folders, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.startswith("File too large") and run.stdout.endswith(" 1.1\n")
    assert set(tmp_path.iterdir()) == {blocked, path}
    assert ipm.Posterior.load(path).draws.mean().item() == pytest.approx(np.log(3), abs=0.05)


def test_only_a_posterior_or_an_empty_file_is_replaced(tmp_path):
    posterior = ipm.Posterior.load(FOLDER / "posterior_7.nc")
    (tmp_path / "census").write_text("id,z\n1,2\n")
    (tmp_path / "model.nc").write_bytes((FOLDER / "objects_1.ipm").read_bytes())
    for name, group in [("rain.nc", None), ("pymc.nc", "posterior")]:
        xarray.Dataset({"x": ("draw", [1.0])}).to_netcdf(tmp_path / name, group=group)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path in before:
        with pytest.raises(DataError, match="not written by Posterior.save"):
            posterior.save(path)
    for name in ["fit.csv", "fit.rds", "fit.ipm", "fit.nc.gz"]:
        with pytest.raises(DataError, match="Name the file 'fit.*nc'"):
            posterior.save(tmp_path / name)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    for contents in [b"", (FOLDER / "posterior_1.nc").read_bytes()]:
        (path := tmp_path / "fit.NC").write_bytes(contents)
        posterior.save(path)
        assert ipm.Posterior.load(path).draws.equals(posterior.draws)


def endless_draws(group):
    group.create_dataset("more", (10**5, 10**4), float, chunks=(100, 100))


def wide_text(group):
    described = json.loads(group.attrs["ipmbook"])
    described["model"]["arrays"] = [["<U100000000", [20], ["a"] * 20]]
    group.attrs["ipmbook"] = json.dumps(described)


@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (endless_draws, DataError, "more than it can hold"),
        (wide_text, DataError, "'model.arrays' is too large"),
        (lambda x: x.attrs.create("ipmbook", "[" * 10**6), DataError, "damaged"),
        (lambda x: x.attrs.create("ipmbook", "[]," * 10**7), TooLargeError, "30,000,000 char"),
        (lambda x: x.create_group("/".join("a" * 2000)), DataError, "damaged"),
    ],
)
def test_an_absurd_file_is_refused_at_once(tmp_path, spoil, error, message):
    (path := tmp_path / "fit.nc").write_bytes((FOLDER / "posterior_7.nc").read_bytes())
    with h5py.File(path, "r+") as file:
        spoil(file["posterior"])
    start = time.process_time()
    with pytest.raises(error, match=message):
        ipm.Posterior.load(path)
    assert time.process_time() - start < 2


def test_draws_that_would_not_fit_in_memory_are_not_read(tmp_path, monkeypatch):
    (path := tmp_path / "fit.nc").write_bytes((FOLDER / "posterior_7.nc").read_bytes())
    with h5py.File(path, "r+") as file:
        file["posterior"].create_dataset("more", data=np.zeros(5 * 10**6), compression="lzf")
    monkeypatch.setenv("MEM_LIMIT", "1")
    with pytest.raises(TooLargeError, match="Opening .* needs about 0.08 GB"):
        ipm.Posterior.load(path)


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
