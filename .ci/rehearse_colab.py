"""Runs a chapter's notebook for Colab, in a kernel that has already imported Colab's libraries.

    python .ci/rehearse_colab.py python3.13 [--versions .ci/colab.txt] [--chapter name]

The first cell installs this checkout's last commit. It must change no library that was loaded.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jupytext
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "book/_ext"))
from addresses import Repository  # noqa: E402
from notebooks import chapters, for_reader  # noqa: E402

LOADED = "arviz,h5py,jax,matplotlib.pyplot,numpy,pandas,requests,scipy.stats,seaborn,sklearn,xarray"
BEFORE = """\
import importlib.metadata, sys, {}
_owners = importlib.metadata.packages_distributions()
_loaded = set().union(*(_owners.get(module, []) for module in list(sys.modules)))
_before = {{x.name: x.version for x in importlib.metadata.distributions()}}"""
AFTER = """\
_after = {x.name: x.version for x in importlib.metadata.distributions()}
_changed = {name: x for name, x in sorted(_after.items()) if x != _before.get(name)}
assert not _loaded & set(_changed), _changed
print(f"Kept {len(_loaded)} loaded libraries, and installed {_changed}")"""

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("python", help="of Colab's version")
parser.add_argument("--versions", default=ROOT / ".ci/colab.txt", help="as from pip freeze")
parser.add_argument("--loaded", default=LOADED, help="modules to import first, with commas")
parser.add_argument("--chapter", default="density-dependence", choices=chapters())
options = parser.parse_args()

commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
home = Repository("github.com", "owner/book", commit)
notebook = for_reader(jupytext.read(chapters()[options.chapter]), "colab", home)
before, after = new_code_cell(BEFORE.format(options.loaded)), new_code_cell(AFTER)
notebook.cells[:1] = [before, notebook.cells[0], after]

with tempfile.TemporaryDirectory() as folder:
    scripts = Path(folder, "colab/bin")
    subprocess.check_call([options.python, "-m", "venv", scripts.parent])
    subprocess.check_call([scripts / "pip", "install", "--quiet", "-r", options.versions])
    os.environ.pop("PYTHONPATH", None)
    os.environ["GIT_CONFIG_COUNT"] = "1"  # git fetches this checkout in place of that address.
    os.environ["GIT_CONFIG_KEY_0"] = f"url.{ROOT.as_uri()}.insteadOf"
    os.environ["GIT_CONFIG_VALUE_0"] = f"{home.url}.git"
    client = NotebookClient(notebook, resources={"metadata": {"path": folder}})
    client.create_kernel_manager().kernel_spec.argv[0] = str(scripts / "python")
    start = time.perf_counter()
    client.execute()
    print(
        after.outputs[0].text, f"The notebook ran in {time.perf_counter() - start:.0f} s.", sep=""
    )
