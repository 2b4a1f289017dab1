"""What repo2docker makes of this repository, in a folder and not in a container.

The Python packages of its base are installed from PyPI, at the versions of its conda lock.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
REPO2DOCKER = "jupyter-repo2docker==2026.4.0"
BASE = (
    "ipywidgets jupyter-offlinenotebook jupyter-resource-usage jupyterhub jupyterlab notebook pip"
)
# Whatever else is set here for the package would not be set on Binder.
UNSET = re.compile(
    r"IPMBOOK_(?!DATA$)|JUPYTER|IPYTHON|PYTHON|MPL|TQDM|XDG_(CACHE|DATA)|.*_THREADS$"
)


class Image(NamedTuple):
    home: Path  # The repository is the user's home folder.
    variables: dict[str, str]

    def run(self, *command: str | Path) -> None:
        print("  ", *command, flush=True)
        if subprocess.call(command, cwd=self.home, env=self.variables):
            raise SystemExit("The image could not be built.")


def _locked_versions(image: Image) -> str:
    """As constraints for pip, which ignores those of packages that it is not installing."""
    lock = "environment.py-{}.{}-linux-64.lock".format(*sys.version_info)
    with tempfile.TemporaryDirectory() as folder:
        image.run("pip", "download", "--quiet", "--no-deps", "--dest", folder, REPO2DOCKER)
        with zipfile.ZipFile(next(Path(folder).glob("*.whl"))) as wheel:
            text = wheel.read(f"repo2docker/buildpacks/conda/{lock}").decode()
    pins = re.findall(r"/([a-z][\w.-]*)-([\d.]+(?:\.post\d+)?)-py[^-/]*$", text, re.M)
    return "\n".join(f"{x.removesuffix('-base')}=={version}" for x, version in pins)


def _copy_repository(home: Path) -> None:
    """As it would be if all were committed."""
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).split("\0"):
        if (ROOT / name).is_file():
            (home / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, home / name)


def build(folder: Path) -> Image:
    home, prefix = folder / "home", folder / "environment"
    wanted = (ROOT / "binder/runtime.txt").read_text(encoding="utf-8").strip()
    if wanted != (ours := "python-{}.{}".format(*sys.version_info)):
        print(f"Binder will have {wanted}, and this rehearsal has {ours}.")
    variables = {name: x for name, x in os.environ.items() if not UNSET.match(name)}
    variables.setdefault("XDG_CONFIG_HOME", str(Path.home() / ".config"))  # for pip's settings
    variables.setdefault("PIP_CACHE_DIR", str(Path.home() / ".cache/pip"))
    if data := variables.get("IPMBOOK_DATA"):
        variables["IPMBOOK_DATA"] = str(Path(data).expanduser().resolve())
    path = f"{prefix / 'bin'}{os.pathsep}{variables['PATH']}"
    image = Image(home, variables | {"HOME": str(home), "REPO_DIR": str(home), "PATH": path})
    _copy_repository(home)
    image.run(sys.executable, "-m", "venv", prefix)
    (locked := folder / "base.txt").write_text(_locked_versions(image), encoding="utf-8")
    image.run("pip", "install", "--quiet", "--constraint", locked, *BASE.split())
    image.run("pip", "install", "--quiet", "--requirement", "binder/requirements.txt")
    image.run("./binder/postBuild")
    return image
