import functools
import os
import pickle
import signal
import subprocess
import sys
import time
import warnings

import joblib
import numpy as np
import pandas as pd
import psutil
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
import os, sys, time
import ipmbook as ipm

def draw(case, rng):
    with open(sys.argv[1] + "/log", "a") as log:
        print(case, file=log)
    time.sleep(60 * (case == 5 and os.path.exists(sys.argv[1] + "/slow")))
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
    (tmp_path / "slow").touch()
    with subprocess.Popen(command) as process:
        while process.poll() is None and not (log.exists() and "5" in log.read_text()):
            time.sleep(0.05)
        process.kill()
    (tmp_path / "slow").unlink()
    resumed = subprocess.run(command, capture_output=True, text=True, check=True)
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


def test_replicates_inside_replicates(client):
    def study(rng):
        return ipm.replicate(lambda inner: inner.random(), 3, rng, workers=2).results

    streams = np.random.default_rng(1).spawn(2)
    expected = {i: dict(enumerate(draws(3, rng))) for i, rng in enumerate(streams)}
    for way in [{"workers": 1}, {"workers": 2}, {"client": client}]:
        assert ipm.replicate(study, 2, 1, **way).results == expected


def test_a_large_work_space_can_be_written_to(client):
    def fill(space, case, rng):
        space[:] = case
        return space.mean()

    for way in [{"workers": 1}, {"workers": 2}, {"client": client}]:
        run = functools.partial(fill, np.empty(250_000))
        assert ipm.replicate(run, [2.0, 3.0], **way).results == {0: 2.0, 1: 3.0}


def test_the_threads_of_a_dask_worker_run_together_and_keep_their_warnings(client, tmp_path):
    def meet(case, rng):
        (tmp_path / case).touch()
        for _ in range(600):
            if len(list(tmp_path.iterdir())) == 2:
                break
            time.sleep(0.05)
        if case == "a":
            warnings.warn("the user's own", stacklevel=1)
        return len(list(tmp_path.iterdir()))

    with pytest.warns(UserWarning, match="In 1 of 2 replicates.*user's own"):
        assert ipm.replicate(meet, ["a", "b"], client=client).results == {0: 2, 1: 2}


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_joblibs_default_backend_changes_nothing(backend):
    with joblib.parallel_config(backend):
        found = ipm.replicate(lambda rng: rng.random(), 3, 1, workers=2).results
    assert list(found.values()) == draws(3)


@pytest.mark.skipif(sys.platform == "win32", reason="It has no such signals.")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_no_worker_outlives_its_parent(name):
    program = (
        "import os, time, ipmbook as ipm\n"
        "ipm.replicate(lambda rng: (os.write(1, b'.'), time.sleep(100)), 2, workers=2)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as parent:
        assert parent.stdout.read(2) == b".."
        children = psutil.Process(parent.pid).children(recursive=True)
        parent.send_signal(getattr(signal, name))
        # The pipe is closed when the last process that has it ends.
        assert len(children) >= 2 and parent.communicate(timeout=60)[0] == b""


def test_every_kind_of_environment_can_be_pickled():
    litter = ipm.Rate("litter", "1 + (1 | year)", "poisson", [0.1], random={"year": 0.3})
    model, kind = ipm.IPM(None, 0, litter), ipm.Environment
    rain = kind.normal({"rain": (600, 100)}, 0.5)
    others = [
        kind({"fire": [0, 1]}, [0.8, 0.2]),
        kind.markov([[0.9, 0.5], [0.1, 0.5]], {"winter": ["mild", "harsh"]}),
        kind.random_effects("year", 0.3),
    ]
    for years in [rain, *others, rain + others[0] + others[2]]:
        again = pickle.loads(pickle.dumps(years))
        assert again.sample(30, 1, model).equals(years.sample(30, 1, model))
    own = pickle.loads(pickle.dumps(kind(functools.partial(np.random.Generator.random))))
    assert repr(own) == "Environment drawn by a function"
    assert round(pickle.loads(pickle.dumps(rain)).sample(20_000, 1).rain.mean(), -1) == 600
