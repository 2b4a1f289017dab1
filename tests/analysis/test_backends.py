"""Without JAX: the same answers as with it, and a clear word where there are none."""

import subprocess
import sys
import tomllib
import types
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from packaging.requirements import Requirement

import ipmbook as ipm
from ipmbook.analysis.perturbation import taped
from ipmbook.linalg import optional_jax
from tests import models
from tests.model import test_free, test_two_traits

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore::ipmbook.errors.MeshWarning")
MODELS = test_free.MODELS | {
    "ages": models.age_by_size(3, 30),
    "stages": models.seed_bank(30, eviction="boundary", integration="cdf"),
    "quality": models.varying("id", 0.5, 30, latent=ipm.Latent("id", 3)),
    "two traits": test_two_traits.coral(8, 7),
}
YEARS = {
    "shifting": (models.varying("year", 0.5, 30), None),
    "rebuilt": (models.varying("year", 0.5, 30, eviction="boundary"), None),
    "drawn parameters": (
        models.sheep(ipm.Trait("z", 1.6, 3.7, 30)),
        ipm.Environment.normal({"survival.Intercept": (-9.65, 0.5), "growth.z": (0.557, 0.005)}),
    ),
    "kinds of year": ([models.seed_bank(20), models.seed_bank(20).replace({"s.z": 0.6})], None),
}


def with_and_without(monkeypatch, analysis):
    monkeypatch.setattr(taped, "_MOST_FLOATS", 0)
    expected = analysis()
    monkeypatch.setattr(optional_jax, "why_absent", lambda: "it is absent")
    monkeypatch.setattr("ipmbook.analysis.backends.compiled.run_years", None)
    for found, exact in zip(analysis(), expected, strict=True):
        assert_allclose(found, exact, rtol=1e-5, atol=1e-8 * np.abs(np.asarray(exact)).max())


@pytest.mark.parametrize("name", MODELS)
def test_differences_agree_with_exact_derivatives(name, monkeypatch):
    def derivatives():
        return [ipm.sensitivity(MODELS[name], to) for to in ["parameters", "rates"]]

    with_and_without(monkeypatch, derivatives)


@pytest.mark.parametrize("name", YEARS)
def test_random_years_are_the_same_in_numpy(name, monkeypatch):
    def results():
        run = ipm.stochastic_growth(*YEARS[name], years=150, burn_in=30, seed=1)
        by_rate = [ipm.elasticity(run, "rates", part=part) for part in ["total", "sd"]]
        return [run.yearly, run.structure, ipm.elasticity(run), *by_rate]

    with_and_without(monkeypatch, results)


SCRIPT = """
import sys

sys.modules.update(jax=None, jaxlib=None, numpyro=None)
import ipmbook as ipm
import ipmbook.studies
from tests import models

run = ipm.stochastic_growth(models.varying("year"), years=300, seed=1)
print(round(ipm.elasticity(run, "rates").s.sum(), 6))
posterior = ipm.Posterior.load("tests/stored/posterior_5.nc")
print(len(posterior.map(ipm.growth_rate, draws=10)), posterior.summary().notna().all(axis=None))
forecast = posterior.forecast(environment=range(5, 8), seed=1)
print(forecast.draws["N"].shape[1], len(posterior.check()))

counts = ipm.Counts({"year": range(8), "count": 90})
model = lambda rates: ipm.IPM(None, 0.5, rates["f"])
for fit in [ipm.fit_joint, ipm.score_forecasts]:
    try:
        fit(None, {"f": ("~ 1", "poisson")}, counts=counts, model=model)
    except ImportError as error:
        print(str(error).splitlines()[0])
"""


def test_a_process_that_cannot_import_jax():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, cwd=ROOT)
    need = "Bayesian fits need JAX and NumPyro, and jax is not installed. Get them with: pip"
    assert run.stdout.splitlines()[:3] == ["1.0", "10 True", "4 2"], run.stderr
    assert run.stdout.count(need) == 2


def test_the_last_jax_for_intel_macs_counts_as_none(monkeypatch):
    old = types.SimpleNamespace(__version__="0.4.38", __version_info__=(0, 4, 38))
    monkeypatch.setitem(sys.modules, "jax", old)
    assert optional_jax.why_absent.__wrapped__() == "JAX 0.4.38 is too old"


@pytest.mark.parametrize(
    ("system", "machine", "has_wheels"),
    [
        ("linux", "x86_64", True),
        ("linux", "aarch64", True),
        ("darwin", "arm64", True),
        ("win32", "AMD64", True),
        ("darwin", "x86_64", False),
        ("win32", "ARM64", False),
    ],
)
def test_jax_is_asked_for_only_where_it_has_wheels(system, machine, has_wheels):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    pins = (ROOT / "requirements.txt").read_text(encoding="utf-8").splitlines()
    where = {"sys_platform": system, "platform_machine": machine}
    for lines in [project["dependencies"], [x for x in pins if not x.startswith("#")]]:
        names = {
            x.name for x in map(Requirement, lines) if not x.marker or x.marker.evaluate(where)
        }
        assert "h5py" in names and ("jax" in names) == ("numpyro" in names) == has_wheels
        assert has_wheels or "jaxlib" not in names
