"""Where the repository is, and so where each button leads. No address is made up."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

# Binder needs a public host. A user name or token in the remote is never kept.
REMOTE = re.compile(
    r"""(?P<scheme>[\w+]+://)? (?:[^@/]+@)?
    (?:ssh\.|altssh\.)?  # the hosts that take SSH on port 443
    (?P<host>github\.com|gitlab\.com) (?(scheme)(?::\d+)?/|:/?)  # Only a URL can have a port.
    (?P<name>(?:[\w.-]+/)+[\w.-]+?) (?:\.git)? /?  # GitLab's groups nest.""",
    re.VERBOSE,
)
BINDER_FOLDER = "notebooks"  # binder/postBuild writes it.
COLAB_BRANCH = "colab"  # .github/workflows/book.yml writes it.


class Repository(NamedTuple):
    host: str
    name: str
    branch: str

    @property
    def url(self) -> str:
        return f"https://{self.host}/{self.name}"

    @property
    def requirement(self) -> str:
        """For pip."""
        return f"ipmbook[notebooks] @ git+{self.url}.git@{quote(self.branch)}"

    def binder(self, page: str) -> str:
        is_github = self.host == "github.com"
        spec = f"gh/{self.name}" if is_github else f"gl/{quote(self.name, safe='')}"
        path = f"lab/tree/{BINDER_FOLDER}/{page}.ipynb"
        return f"https://mybinder.org/v2/{spec}/{quote(self.branch)}?urlpath={path}"

    def colab(self, page: str) -> str | None:
        """Colab opens only notebooks that are committed on GitHub."""
        path = f"github/{self.name}/blob/{COLAB_BRANCH}/{page}.ipynb"
        return f"https://colab.research.google.com/{path}" if self.host == "github.com" else None


def _git(folder: Path, *arguments: str) -> str:
    if not shutil.which("git"):
        return ""
    command = ["git", "-C", str(folder), *arguments]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def repository(folder: Path) -> Repository | None:
    """That of a GitHub Actions run, or else the git remote."""
    remote, branch = (
        _git(folder, "remote", "get-url", "origin"),
        _git(folder, "branch", "--show-current"),
    )
    if name := os.environ.get("GITHUB_REPOSITORY"):
        remote = f"{os.environ.get('GITHUB_SERVER_URL')}/{name}"
        branch = os.environ.get("GITHUB_REF_NAME", branch)
    if not (found := REMOTE.fullmatch(remote)):
        return None
    return Repository(found["host"], found["name"], branch or _git(folder, "rev-parse", "HEAD"))
