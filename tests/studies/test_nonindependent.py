import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import ipmbook as ipm
from ipmbook.errors import ModelError
from ipmbook.studies import nonindependent as study
from ipmbook.studies.nonindependent import MODELS, NAMES

FINE = ipm.Trait("z", 1, 4, 100)


@pytest.mark.parametrize(
    ("name", "values", "options", "expected"),
    [
        # From the authors' script. Its rule for the boundary differs in the seventh place.
        ("I1", {}, {"eviction": "boundary"}, 0.0262944),
        ("D1b", {"alpha": 0.7}, {"eviction": "boundary"}, 0.0262944),
        ("D1a", {"cost": -0.05}, {"eviction": "boundary"}, 0.0229935),
        # From an independent program in NumPy.
        ("I1", {}, {"trait": FINE}, 0.0263025),
        ("D3", {"psi": -0.9}, {"trait": FINE}, 0.024751),
        ("I3", {}, {"trait": FINE}, 0.029248),
        ("D3", {"psi": 0.9}, {"trait": FINE}, 0.033440),
    ],
)
def test_reference_growth_rates(name, values, options, expected):
    model = MODELS[name].build(values=values, **options)
    assert np.log(ipm.growth_rate(model)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("psi", "expected"), [(-0.9, 0.024796), (0, 0.029115), (0.9, 0.033166)])
def test_the_authors_quantiles(psi, expected):
    latent = ipm.Latent("id", 30, "quantiles")
    model = MODELS["D3"].build(values={"psi": psi}, latent=latent, eviction="boundary")
    assert np.log(ipm.growth_rate(model)) == pytest.approx(expected, abs=2e-5)


def test_a_copula_changes_who_breeds_and_not_how_many():
    census = MODELS["D1b"].simulate({"alpha": -0.6}, 30_000, 1, seed=1).dropna(subset="z_next")
    residual = (census.z_next - 1.2 - 0.63 * census.z) / 0.09
    b = 1 / (1 + np.exp(1.47 - 0.5 * census.z))
    assert census.reproduced.mean() == pytest.approx(b.mean(), abs=0.01)
    expected = -0.6 * norm.pdf(norm.ppf(b)).mean()
    assert (residual * census.reproduced).mean() == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize(
    ("name", "values", "size", "widest"),
    [
        ("D1b", {"alpha": -0.5}, (300, 6), 0.05),
        ("D1a", {"cost": -0.05}, (300, 6), 0.015),
        ("D2b", {"rho": 0.7, "breeding.year.sd": 0.8}, (40, 40), 0.2),
        ("D3", {"psi": -0.7, "breeding.id.sd": 1.0, "growth.id.sd": 0.06}, (150, 8), 0.2),
    ],
)
@pytest.mark.slow
def test_simulated_dependence_comes_back(name, values, size, widest):
    symbol, truth = next(iter(values.items()))
    census = MODELS[name].simulate(values, *size, seed=1)
    posterior = MODELS[name].fit(census, seed=1)
    found = posterior.summary().loc[NAMES[symbol]]
    assert abs(found["mean"] - truth) < 3 * found["sd"] < 3 * widest

    model = MODELS[name].build(posterior.rates)
    streams = iter([0, *np.random.default_rng(1).spawn(3)])  # The first is for the model itself.
    expected = posterior.map(lambda x: MODELS[name].project(x, next(streams), 500), model, 3)
    projected = MODELS[name].project_posterior(posterior, 3, seed=1, years=500)
    pd.testing.assert_frame_equal(projected, expected, rtol=1e-9)


@pytest.mark.slow
def test_projections_of_a_posterior_resume_and_ignore_the_workers(tmp_path, monkeypatch):
    census = MODELS["D2a"].simulate(individuals=100, seed=1)
    posterior = MODELS["D2a"].fit(census, method="laplace", seed=1)

    def project(workers, years=200):
        monkeypatch.setenv("IPMBOOK_WORKERS", str(workers))
        return MODELS["D2a"].project_posterior(posterior, 4, seed=1, years=years)

    alone = project(1)
    monkeypatch.setenv("IPMBOOK_CHECKPOINTS", str(tmp_path))
    pd.testing.assert_frame_equal(project(2), alone, check_exact=True)
    lost, *kept = sorted(tmp_path.glob("*/*.ipm"))
    written = [path.stat().st_mtime_ns for path in kept]
    lost.unlink()
    pd.testing.assert_frame_equal(project(1), alone, check_exact=True)
    assert lost.exists()
    assert [path.stat().st_mtime_ns for path in kept] == written
    assert (project(1, years=300).log_lambda != alone.log_lambda).all()


def test_a_hybrid_nests_its_parts():
    hybrid, values = MODELS["D1a"] + MODELS["D3"], {"cost": -0.05, "psi": 0.5}
    no_quality = {"growth.id.sd": 0, "breeding.id.sd": 0}
    for part, change in [("D3", {"cost": 0}), ("D1a", no_quality)]:
        assert ipm.growth_rate(hybrid.build(values=values | change)) == pytest.approx(
            ipm.growth_rate(MODELS[part].build(values=values))
        )
    with pytest.raises(ModelError, match="Choose one"):
        MODELS["D1a"] + MODELS["D1b"]


def test_cases_of_a_replicate_share_parameters_and_years():
    cases = {"I2": (MODELS["I2"], {}), "D2b": (MODELS["D2b"], {"rho": 0.0})}
    table = study.simulation_study(cases, replicates=2, seed=1).log_lambda.unstack()
    np.testing.assert_allclose(table.I2, table.D2b)
    assert table.I2.nunique() == 2


@pytest.mark.slow
def test_the_case_study_is_near_the_papers(real):
    draws = study.case_study("D3", seed=1, draws=100, source="real")
    paper = real.published("fung").query("model == 'D3'").set_index("quantity")
    assert list(draws) == list(paper.index)
    assert draws.log_lambda.mean() == pytest.approx(paper["mean"].log_lambda, abs=0.01)
    assert draws.mean().between(paper.lower, paper.upper).all()
