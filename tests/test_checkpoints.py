"""A checkpoint resumes the same run, and never answers for another."""

import functools
import importlib
import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipmbook as ipm
from ipmbook._fingerprint import fingerprint
from ipmbook.errors import DataError, ModelError
from tests import models, stored_objects

OTHER = "its own checkpoint folder"
# Each defines f, which returns the number that is put in place of #.
CELLS = {
    "code": "f = lambda rng: #",
    "global": "x = #\nf = lambda rng: x",
    "inner function": "x = #\nf = lambda rng: [(lambda: x)() for _ in 'a'][0]",
    "helper": "def g(n): return g(n - 1) if n else #\nf = lambda rng: g(2)",
    "cached helper": "g = functools.cache(lambda: #)\nf = lambda rng: g()",
    "vectorised helper": "g = np.vectorize(lambda x: #)\nf = lambda rng: g(0)",
    "closure": "f = (lambda x: lambda rng: x)(#)",
    "default": "f = lambda rng, x=#: x",
    "keyword default": "f = lambda rng, *, x=#: x",
    "partial": "f = functools.partial(lambda x, rng: x, #)",
    "named partial": "g = lambda x, _: x\nf = functools.wraps(g)(functools.partial(g, #))",
    "attribute": "def f(rng): return f.x\nf.x = #",
    "method": "class A:\n def g(self, rng): return #\nclass B(A): pass\nf = B().g",
    "class of no module": "del __name__\nclass A: x = #\nf = lambda rng: A.x",
    "progress bar": "import tqdm\nx = tqdm.tqdm([#], disable=True)\nf = lambda rng: sum(x)",
    "property": "class A:\n x = property(lambda self: #)\nf = lambda rng: A().x",
    "slots": "class A:\n __slots__ = ['x']\na = A()\na.x = #\nf = lambda rng: a.x",
    "assigned cache": (
        "class A:\n x = functools.cached_property(lambda self: 0)\n"
        "a = A()\na.x = #\nf = lambda rng: a.x"
    ),
    "array": "x = np.zeros(5000)\nx[2500] = #\nf = lambda rng: x.sum()",
    "mask": "x = np.ma.array([1, 2], mask=[# != 1, # != 2])\nf = lambda rng: x.sum()",
    "labels": "t = pd.DataFrame({'a': ['x']}, [#])\nf = lambda rng: t.index[0]",
    "query": "x, t = #, pd.DataFrame({'a': [1, 2]})\nf = lambda rng: len(t.query('a <= @x'))",
    "set": "x = {'a', 'b', (#,)} - {'a', 'b'}\nf = lambda rng: min(x)[0]",
    "model": "m = ipm.IPM(None, 0, #)\nf = lambda rng: ipm.growth_rate(m)",
    "rate": "m = ipm.IPM(None, 0, ipm.Rate('f', lambda: #))\nf = lambda rng: ipm.growth_rate(m)",
    "years": "e = ipm.Environment.normal({'a': (#, 0)})\nf = lambda rng: e.sample(1).a[0]",
    "variable": "os.environ['SITE'] = '#'\nf = lambda rng: int(os.environ['SITE'])",
    "scale": (
        "os.environ['IPMBOOK_SCALE'] = ['default', 'paper'][# - 1]\n"
        "f = lambda rng: ipm.studies.size(1, 2)"
    ),
}


def run_cell(text, line=0):
    space = {"__name__": "__main__", "functools": functools, "os": os}
    space |= {"np": np, "pd": pd, "ipm": ipm}
    exec(compile("\n" * line + text, f"cell-{line}", "exec"), space)
    return space["f"]


def results(function, folder, replicates=2, seed=1, workers=1):
    runs = ipm.replicate(function, replicates, seed, workers=workers, checkpoint=folder)
    return list(runs.results.values())


def versions(folder):
    return {(x.name, x.stat().st_ino) for x in Path(folder).iterdir()}


@pytest.mark.parametrize("name", CELLS)
def test_a_moved_cell_resumes_and_a_changed_one_is_refused(name, tmp_path, monkeypatch):
    for variable in ["SITE", "IPMBOOK_SCALE"]:
        monkeypatch.setenv(variable, "")
    before, after = (CELLS[name].replace("#", x) for x in "12")
    assert results(run_cell(before), tmp_path / "a") == [1, 1]
    kept = versions(tmp_path / "a")
    assert results(run_cell(before, 7), tmp_path / "a", 3) == [1, 1, 1]
    assert kept < versions(tmp_path / "a")
    with pytest.raises(DataError, match=OTHER):
        results(run_cell(after), tmp_path / "a")
    assert results(run_cell(after), tmp_path / "b") == [2, 2]


@pytest.mark.parametrize(
    "cell",
    [
        "import own\nf = lambda rng: own.g()",
        "import own\nf = lambda rng: getattr(own, 'g')()",
        "def f(rng):\n from own import g\n return g()",
        "def f(rng):\n import own\n return own.g()",
    ],
)
def test_a_change_in_the_users_module_is_noticed(cell, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def with_module(text):
        (tmp_path / "own.py").write_text(f"{text}\ndef g(): return X")
        importlib.invalidate_caches()
        try:
            return results(run_cell(cell), tmp_path / "kept")
        finally:
            del sys.modules["own"]

    assert with_module("X = 1") == with_module("# A comment.\nX = 1") == [1, 1]
    with pytest.raises(DataError, match=OTHER):
        with_module("X = 22")


@pytest.mark.parametrize("workers", [1, 2])
def test_a_file_that_the_function_reads_is_part_of_its_data(workers, tmp_path):
    def total(rng):
        return pd.read_csv(f"{tmp_path}/census.csv").z.sum()

    for z in (1, 2, 1):
        (tmp_path / "census.csv").write_text(f"z\n{z}\n")
        if z == 2:
            with pytest.raises(DataError, match=r"read .*census.csv, which has since changed"):
                results(total, tmp_path / "kept", workers=workers)
        else:
            assert results(total, tmp_path / "kept", workers=workers) == [1, 1]


def test_so_is_a_file_that_a_compiled_library_reads_and_the_choice_of_real_data(
    tmp_path, monkeypatch
):
    path, seen = tmp_path / "posterior.nc", set()
    monkeypatch.setenv("IPMBOOK_DATA", str(tmp_path))
    for file, text in [(path, "1"), (path, "22"), (tmp_path / "SHEEP.csv", "")]:
        file.write_text(text)
        seen.add(fingerprint(lambda: (ipm.Posterior.load(path), ipm.datasets.sheep("auto"))))
    assert len(seen) == 3


def test_cases_that_print_alike_are_told_apart(tmp_path):
    first, second = np.zeros((2, 5000))
    second[2500] = 1
    assert results(lambda x, rng: x.sum(), tmp_path, [first, first]) == [0, 0]
    assert results(lambda x, rng: x.sum(), tmp_path, [first, second]) == [0, 1]


@pytest.mark.parametrize(
    "cell", ["x = (i for i in [1])\nf = lambda rng: x", "f = lambda rng: eval('1')"]
)
def test_what_cannot_be_seen_is_refused(cell, tmp_path):
    with pytest.raises(DataError, match="cannot tell.*without a checkpoint"):
        results(run_cell(cell), tmp_path)
    assert len(results(run_cell(cell), None)) == 2


def test_a_bootstrap_answers_only_for_its_data_grouping_and_analysis(tmp_path):
    def census(survivors):
        lives = 1 * (np.arange(500) < survivors)
        return pd.DataFrame({"id": range(500), "plot": np.arange(500) % 20, "lives": lives})

    def build(table):
        return ipm.IPM(None, ipm.fit_rate("lives ~ 1", table, "bernoulli"), 0.3)

    def run(analysis=ipm.growth_rate, **changes):
        options = {"data": census(100), "draws": 20, "seed": 1, "checkpoint": tmp_path / "a"}
        return ipm.interval(analysis, build, "bootstrap", **options | changes).draws

    first, kept = run(), versions(tmp_path / "a")
    assert run(draws=22).head(20).equals(first) and kept < versions(tmp_path / "a")
    for change in [{"data": census(400)}, {"by": "plot"}, {"analysis": lambda m: 1.0}]:
        with pytest.raises(DataError, match=OTHER):
            run(**change)
    corrected = run(data=census(400), checkpoint=tmp_path / "b")
    assert corrected.mean().iloc[0] == pytest.approx(0.8 + 0.3, rel=0.02)


def test_draws_answer_only_for_their_analysis(tmp_path):
    model = ipm.IPM(None, ipm.fit_rate("lives ~ 1", {"lives": [0, 1] * 50}, "bernoulli"), 0.6)

    def run(factor, seed=1):
        options = {"draws": 4, "seed": seed, "checkpoint": tmp_path}
        return ipm.interval(lambda m: factor * ipm.growth_rate(m), model, **options).draws

    assert run(1).equals(run(1)) and len(versions(tmp_path)) == 4
    with pytest.raises(DataError, match=OTHER):
        run(2)
    with pytest.raises(ModelError, match="Give seed="):
        run(1, None)


def fingerprints(is_used):
    """Of every kind of model and fit, before or after their caches are filled."""
    import scipy.stats

    objects = stored_objects.build()
    posterior = ipm.Posterior.load(Path(__file__).parent / "stored/posterior_5.nc")
    called = ipm.Rate("called", lambda z: objects["clumped"].predict({"z": z}))
    own = ipm.IPM(models.z, 0.5 * models.growth, 0.1 * called * models.lamb_size)
    if is_used:
        stored_objects.figures(objects)
        ipm.elasticity(own), posterior.summary(), posterior.rates
        ipm.interval(ipm.growth_rate, objects["fitted"], draws=4, seed=1)
    others = [posterior, own, {"a", "b", "c"}, scipy.stats.norm(0, 1)]
    return [fingerprint(x) for x in [*objects.values(), *others]]


def test_a_fingerprint_is_the_same_in_another_process_whose_caches_are_full():
    program = """
        from tests.test_checkpoints import fingerprints
        print(*fingerprints({}))
    """
    found = [
        subprocess.check_output(
            [sys.executable, "-c", textwrap.dedent(program).format(is_used)],
            cwd=Path(__file__).parents[1],
            env=os.environ | {"PYTHONHASHSEED": str(is_used + 1)},
        ).split()
        for is_used in (False, True)
    ]
    assert found[0] == found[1] and len(set(found[0])) == len(found[0]) > 10


def test_an_earlier_releases_folder_is_refused_and_left(tmp_path):
    path = tmp_path / "replicate-000000.ipm"
    ipm.save({"number": 0, "result": 7, "warnings": {}, "of": "f() from 1"}, path)
    with pytest.raises(DataError, match="earlier ipmbook.*cannot be verified"):
        results(lambda rng: 1, tmp_path)
    assert ipm.load(path)["result"] == 7 and list(tmp_path.iterdir()) == [path]


def test_two_runs_that_start_together_keep_their_own_results(tmp_path, monkeypatch):
    both, save = threading.Barrier(2, timeout=60), ipm.storage.save
    monkeypatch.setattr(ipm.storage, "save", lambda *given: (both.wait(), save(*given)))

    def run(seed):
        return results(lambda rng: rng.random(), tmp_path, seed=seed)

    expected = [[x.random() for x in np.random.default_rng(seed).spawn(2)] for seed in (1, 2)]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, (1, 2))) == expected
    assert [run(1), run(2)] == expected and len(versions(tmp_path)) == 4


def test_a_folder_that_cannot_be_written_is_noticed_first(tmp_path):
    (tmp_path / "file").touch()
    calls = []
    with pytest.raises(DataError, match="cannot be written"):
        results(calls.append, tmp_path / "file" / "kept")
    assert not calls


def test_a_study_has_a_folder_for_each_version_of_its_data(tmp_path, monkeypatch):
    monkeypatch.setenv("IPMBOOK_CHECKPOINTS", str(tmp_path))
    for number, x in enumerate([1, 2, 1]):
        monkeypatch.setenv("IPMBOOK_DATA", str(tmp_path / str(number)))
        assert ipm.studies.run("name", run_cell(f"x = {x}\nf = lambda rng: x"), 1, 1) == {0: x}
    assert len(list(tmp_path.glob("name-1-*/*.ipm"))) == 2
