"""Compiled code on disk. A new `Compiled` knows as little as a new process does."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from ipmbook.errors import ModelError
from ipmbook.linalg import code_cache
from ipmbook.linalg.compiling import Compiled

X = np.arange(3.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("IPMBOOK_COMPILED", str(tmp_path / "code"))
    monkeypatch.delenv("IPMBOOK_COMPILED_MB", raising=False)
    return tmp_path / "code"


def doubled():
    return Compiled(lambda x: 2 * x)(X).tolist()


FIT = """
import jax, numpyro.distributions as dist, ipmbook as ipm
{}
growth = {{"formula": "y ~ ifelse(z > 0, a, b) + c * z", "parameters": dict(a=1, b=1, c=1)}}
priors = {{"g.a": dist.TruncatedNormal(1, 2, low=-9), "g.b": dist.StudentT(5, 0.5, 3)}}
z = [i / 20 - 1 for i in range(40)]
data = {{"z": z, "y": [x + i % 3 for i, x in enumerate(z)]}}
fit = ipm.fit_joint(data, None, {{"g": growth}}, priors=priors, method="laplace", seed=1)
print(fit.draws.mean().tolist())
"""


def test_a_later_process_compiles_nothing(folder):
    def fitted(first, hashes):
        variables = os.environ | {"PYTHONHASHSEED": hashes}
        return subprocess.check_output([sys.executable, "-c", FIT.format(first)], env=variables)

    assert fitted("", "1") == fitted("jax.stages.Lowered.compile = None", "2")


def test_code_serves_no_other_computation(folder):
    first, second = np.zeros((2, 5000))
    second[2500] = 1
    assert [Compiled(lambda x, c=c: (c * x).sum())(2.0) for c in (first, second)] == [0, 2]
    assert [Compiled(f)(1.0, 2.0) for f in (lambda a, b: -a, lambda a, b: -b)] == [-1, -2]


@pytest.mark.parametrize(
    "harm", [lambda x: x[:-50], lambda x: b"", lambda x: x[:99] + b"?" + x[100:]]
)
def test_a_damaged_file_is_replaced(folder, harm):
    doubled()
    (path,) = folder.iterdir()
    path.write_bytes(harm(path.read_bytes()))
    assert code_cache.read(path.stem) is None
    assert doubled() == [0, 2, 4] and code_cache.read(path.stem)


def test_the_folder_may_be_deleted_or_unusable(folder):
    doubled()
    shutil.rmtree(folder)
    folder.write_text("A file is in the way.")
    assert doubled() == [0, 2, 4]


def test_it_keeps_within_its_bound_what_was_used_last(folder, monkeypatch):
    monkeypatch.setenv("IPMBOOK_COMPILED_MB", "1")
    for time, key in enumerate("abc"):
        code_cache.write(key, bytes(300_000))
        os.utime(folder / f"{key}.xla", (time, time))
    (folder / "notes.txt").write_bytes(bytes(2_000_000))
    assert code_cache.read("a")
    code_cache.write("d", bytes(300_000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_a_bound_of_zero_turns_it_off(folder, monkeypatch):
    monkeypatch.setenv("IPMBOOK_COMPILED_MB", "0")
    assert doubled() == [0, 2, 4] and not folder.exists()
    monkeypatch.setenv("IPMBOOK_COMPILED_MB", "lots")
    with pytest.raises(ModelError, match="IPMBOOK_COMPILED_MB must be a whole number"):
        doubled()
