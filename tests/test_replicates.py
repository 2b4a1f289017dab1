import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import ipmbook as ipm
from ipmbook.errors import (
    DataError,
    FitWarning,
    ModelError,
    ReplicateWarning,
    UndefinedWarning,
)
from ipmbook.studies import nonindependent
from tests import models

SLOW = """
import sys, time
import ipmbook as ipm

def draw(case, rng):
    with open(sys.argv[1] + "/log", "a") as log:
        print(case, file=log)
    time.sleep(60 * (case >= int(sys.argv[2])))
    return rng.random()

done = ipm.replicate(draw, range(8), 1, workers=1, checkpoint=sys.argv[1] + "/kept")
print(list(done.results.values()))
"""


def draws(count, seed=1):
    return [rng.random() for rng in np.random.default_rng(seed).spawn(count)]


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        yield client


def test_one_worker_two_workers_and_dask_give_identical_results(client):
    def refit(rng):
        survival = ipm.Rate("survival", "1", "bernoulli", [0.5])
        census = ipm.simulate(ipm.IPM(None, survival, 0.4), 200, 3, seed=rng)
        return os.getpid(), ipm.fit_rate(
            "survived ~ 1 + C(year)", census, "bernoulli"
        ).coef.tolist()

    ways = [{"workers": 1}, {"workers": 2}, {"client": client}]
    runs = [list(ipm.replicate(refit, 6, 1, **way).results.values()) for way in ways]
    assert [run[0][0] == os.getpid() for run in runs] == [True, False, False]
    one, two, dask = ([coef for _, coef in run] for run in runs)
    assert one == two == dask and one[0] != one[1]


def test_a_study_takes_its_cluster_and_checkpoints_from_the_environment(
    client, tmp_path, monkeypatch
):
    cases = {"I1": (nonindependent.MODELS["I1"], {})}
    alone = nonindependent.simulation_study(cases, 2, seed=1, workers=1)
    monkeypatch.setenv("IPMBOOK_DASK", client.scheduler.address)
    monkeypatch.setenv("IPMBOOK_CHECKPOINTS", str(tmp_path))
    assert ipm.studies.run("where", lambda rng: os.getpid(), 1)[0] != os.getpid()
    for inputs in "ab":
        assert ipm.studies.run("name", lambda rng, x=inputs: x, 1, 1, inputs=inputs) == {0: inputs}
    monkeypatch.delenv("IPMBOOK_DASK")
    for _ in ["run", "read back"]:
        assert nonindependent.simulation_study(cases, 2, seed=1).equals(alone)
    assert len(list(tmp_path.glob("nonindependent-*/*.ipm"))) == 2


def test_a_killed_run_resumes_with_nothing_lost_or_repeated(tmp_path):
    command, log = [sys.executable, "-c", SLOW, tmp_path], tmp_path / "log"
    with subprocess.Popen([*command, "5"]) as process:
        while process.poll() is None and not (log.exists() and "5" in log.read_text()):
            time.sleep(0.05)
        process.kill()
    resumed = subprocess.run([*command, "8"], capture_output=True, text=True, check=True)
    assert resumed.stdout.strip() == str(draws(8))
    assert log.read_text().split() == list("012345567")  # Only the one cut short ran twice.


def test_more_replicates_extend_a_run_and_another_seed_is_refused(tmp_path):
    calls = []

    def draw(rng):
        calls.append(1)
        return rng.random()

    ipm.replicate(draw, 2, 1, workers=1, checkpoint=tmp_path)
    found = ipm.replicate(draw, 5, 1, workers=1, checkpoint=tmp_path).results
    assert list(found.values()) == draws(5) and len(calls) == 5
    with pytest.raises(DataError, match="another function, case or seed"):
        ipm.replicate(draw, 5, 2, workers=1, checkpoint=tmp_path)


def test_failures_are_reported_and_kept(tmp_path):
    for _ in range(2):
        with pytest.warns(ReplicateWarning, match=r"1 of 3 replicates failed \(1\).*ZeroDivision"):
            found = ipm.replicate(
                lambda n, rng: 1 / n, [1, 0, 2], 1, workers=1, checkpoint=tmp_path
            )
        assert found.results == {0: 1, 2: 0.5} and list(found.failures) == [1]
    with pytest.raises(ModelError, match="2 of 2 replicates failed"):
        ipm.replicate(lambda rng: 1 / 0, 2, workers=1)


def test_warnings_come_back_from_workers_once():
    def warn(case, rng):
        if case:
            ipm.errors._warn("thin data", FitWarning)

    with pytest.warns(FitWarning, match="In 2 of 3 replicates.*thin data") as caught:
        ipm.replicate(warn, [0, 1, 1], workers=2)
    assert len(caught) == 1


@pytest.fixture(scope="module")
def fitted():
    census = ipm.simulate(models.sheep(), 200, 4, seed=1)
    rates = {"survival": ("survived ~ z", "bernoulli")}
    posterior = ipm.fit_joint(census, rates, method="laplace", draws=130, seed=1)
    s = posterior.rates["survival"]
    return census, posterior, ipm.IPM(models.z, s * models.growth, 0.3 * s * models.lamb_size)


def test_a_posterior_map_is_the_same_on_workers_on_dask_and_resumed(fitted, client, tmp_path):
    _, posterior, model = fitted
    alone = posterior.map(ipm.elasticity, model)
    for way in [{"workers": 2}, {"client": client}, {"checkpoint": tmp_path}]:
        pd.testing.assert_frame_equal(
            posterior.map(ipm.elasticity, model, **way), alone, rtol=0, atol=0
        )
    first, *kept = sorted(tmp_path.iterdir())
    first.unlink()
    times = [path.stat().st_mtime_ns for path in kept]
    assert posterior.map(ipm.elasticity, model, checkpoint=tmp_path).equals(alone)
    assert first.exists() and times == [path.stat().st_mtime_ns for path in kept]
    others = [(ipm.growth_rate, model), (ipm.elasticity, model.replace({"growth.sd": 0.07}))]
    for analysis, other in others:
        with pytest.raises(DataError, match="its own checkpoint folder"):
            posterior.map(analysis, other, checkpoint=tmp_path)


def test_workers_hand_back_a_maps_errors_and_warnings(fitted, client):
    _, posterior, model = fitted
    own = model.parameters

    def failing_at_draws(m):
        return 0 if m.parameters.equals(own) else m.parameters["no such"]

    with pytest.raises(KeyError, match="no such") as caught:
        posterior.map(failing_at_draws, model, 1, client=client)
    assert caught.value.__notes__ == ["This happened at draw 0."]
    with pytest.warns(UndefinedWarning) as said:
        posterior.map(lambda m: ipm.life_history(ipm.IPM(None, 1, 1)), model, 3, client=client)
    assert "In 3 of 3 draws" in str(said[-1].message)


def test_a_bootstrap_is_the_same_on_workers_on_dask_and_resumed(fitted, client, tmp_path):
    def build(table):
        return ipm.IPM(None, ipm.fit_rate("survived ~ 1", table, "bernoulli"), 0.3)

    options = {"data": fitted[0], "draws": 6, "seed": 1}
    ways = [{}, {"workers": 2}, {"client": client}, *[{"checkpoint": tmp_path}] * 2]
    first, *others = (
        ipm.interval(ipm.growth_rate, build, "bootstrap", **options, **x) for x in ways
    )
    assert all(other.draws.equals(first.draws) for other in others)
    assert len(list(tmp_path.iterdir())) == 6
