import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / ".ci/find_python"
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows builds without make")


def pretend(path, version):
    """An interpreter that gives another version as its own."""
    code = f"import sys; sys.version_info = {version}; exec(sys.argv[2])"
    path.write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "{code}" "$@"\n', encoding="utf-8")
    path.chmod(0o755)


def find(folder, given=""):
    command = [shutil.which("sh"), SCRIPT, given]
    (folder / "cat").is_symlink() or (folder / "cat").symlink_to(shutil.which("cat"))
    return subprocess.run(command, env={"PATH": str(folder)}, capture_output=True, text=True)


@pytest.mark.parametrize("version", [(3, 10, 13), (3, 11, 2), (3, 15, 0)])
def test_a_python_without_wheels_is_passed_over_or_refused(tmp_path, version):
    pretend(tmp_path / "python3", version)
    refused = find(tmp_path)
    assert refused.returncode == 1 and "CPython 3.11.5 to 3.14" in refused.stderr
    pretend(tmp_path / "python3.12", (3, 12, 1))
    assert find(tmp_path).stdout == "python3.12\n"
    assert find(tmp_path, "python3").returncode == 1
