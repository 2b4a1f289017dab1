"""A save loses nothing, and no file makes `load` take unbounded memory."""

import errno
import io
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import ipmbook as ipm
from ipmbook._files import atomic_write
from ipmbook.errors import DataError
from ipmbook.linalg import code_cache
from ipmbook.storage import archive

on_posix = pytest.mark.skipif(sys.platform == "win32", reason="It has other permissions and links.")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.ipm"


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
        for name, contents in members.items():
            file.writestr(name, contents)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("census.csv", b"id,year,size\n1,2020,3.5\n"),
        ("posterior.ipm", b"\x89HDF"),
        ("workbook", zipped(sheet="1")),
        ("other.zip", zipped(**{"contents.json": '{"kind": "other"}'})),
    ],
)
def test_a_file_of_another_kind_is_never_replaced(name, contents, tmp_path):
    (tmp_path / name).write_bytes(contents)
    with pytest.raises(DataError, match="not written by save.*another name"):
        ipm.save(1, tmp_path / name)
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [contents]


@pytest.mark.parametrize("name", ["model.csv", "model.rds", "model.RData", "model.nc"])
def test_another_formats_name_is_refused(name, path):
    with pytest.raises(DataError, match="Name the file 'model.ipm'"):
        ipm.save(1, path.with_name(name))
    path.touch()
    for value in (1, 2):
        ipm.save(value, path)
    assert ipm.load(path) == 2 and list(path.parent.iterdir()) == [path]


@on_posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_permissions_and_links_are_kept(mode, path):
    link = path.with_name("latest.ipm")
    link.symlink_to(path.name)
    ipm.save(1, link)
    path.chmod(mode)
    ipm.save(2, link)
    assert link.is_symlink() and ipm.load(path) == 2 and path.stat().st_mode & 0o777 == mode


def test_a_full_disk_leaves_the_file_as_it_was(path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    ipm.save(1, path)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space.*model.ipm is left as it was"):
        ipm.save(2, path)
    assert ipm.load(path) == 1 and list(path.parent.iterdir()) == [path]


def test_the_next_save_removes_what_a_killed_one_left(path):
    ipm.save(1, path)
    program = "import os, sys, ipmbook; os.fsync = os._exit; ipmbook.save(2, sys.argv[1])"
    subprocess.run([sys.executable, "-c", program, path])
    assert ipm.load(path) == 1 and len(list(path.parent.iterdir())) == 2
    with atomic_write(path.with_name("running")):
        ipm.save(3, path)
    assert sorted(x.name for x in path.parent.iterdir()) == ["model.ipm", "running"]


def test_a_cache_that_cannot_be_written_costs_nothing_else(path, monkeypatch):
    path.touch()
    monkeypatch.setenv("IPMBOOK_COMPILED", str(path / "code"))
    code_cache.write("key", b"code")
    assert code_cache.read("key") is None


def test_a_mask_is_never_dropped(path):
    array = np.ma.array([1, -999], mask=[False, True])
    with pytest.raises(DataError, match="masked array"):
        ipm.save({"z": array}, path)
    ipm.save(array.astype(float).filled(np.nan), path)
    np.testing.assert_array_equal(ipm.load(path), [1, np.nan])


@pytest.mark.parametrize(
    ("value", "why"),
    [
        (lambda: "[" + ",".join(['{"array": 0}'] * 200) + "]", "array 0 a second time"),
        (lambda: "[" + "[]," * 10_000_000 + "[]]", "over 10,000,000 lists"),
        (lambda: "[" * 300 + "]" * 300, "nested over 250 deep"),
        (lambda: "[" * 200_000 + "]" * 200_000, "is damaged"),
    ],
)
def test_a_file_that_would_swell_is_refused(value, why, path):
    np.save(array := io.BytesIO(), np.zeros(3))
    text = f'{{"kind": "ipmbook objects", "format": 6, "rates": [], "value": {value()}}}'
    path.write_bytes(zipped(**{"contents.json": text, "0.npy": array.getvalue()}))
    with pytest.raises(DataError, match=why):
        ipm.load(path)


@pytest.mark.parametrize(("wrap", "most"), [(lambda x: [x], 249), (lambda x: {"a": x}, 83)])
def test_whatever_is_saved_can_be_loaded(wrap, most, path, monkeypatch):
    value = 1
    for _ in range(most):
        value = wrap(value)
    ipm.save(value, path)
    circular = []
    circular.append(circular)
    for deeper in (wrap(value), circular):
        with pytest.raises(DataError, match="nested too deeply"):
            ipm.save(deeper, path)
    assert ipm.load(path) == value
    monkeypatch.setattr(archive, "_MOST_CONTAINERS", 20)
    with pytest.raises(DataError, match="up to 20 lists.*in arrays"):
        ipm.save([[1]] * 20, path)
    ipm.save(np.array([[1]] * 20), path)
    assert ipm.load(path).sum() == 20
