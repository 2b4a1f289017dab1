import subprocess

import pytest
from addresses import Repository, repository

HOME = "github.com", "owner/a.book"


@pytest.fixture
def clone(tmp_path, monkeypatch):
    monkeypatch.delenv("GITHUB_REPOSITORY", raising=False)
    subprocess.run(["git", "init", "--quiet", "--initial-branch=trunk", tmp_path], check=True)
    return tmp_path


@pytest.mark.parametrize(
    ("remote", "expected"),
    [
        ("https://github.com/owner/a.book", (*HOME, "trunk")),
        ("git@github.com:owner/a.book.git", (*HOME, "trunk")),
        ("https://name:token@github.com/owner/a.book.git/", (*HOME, "trunk")),
        ("ssh://git@github.com:22/owner/a.book.git", (*HOME, "trunk")),
        ("ssh://git@ssh.github.com:443/owner/a.book.git", (*HOME, "trunk")),
        ("ssh://git@altssh.gitlab.com:443/lab/ipm/book", ("gitlab.com", "lab/ipm/book", "trunk")),
        ("https://gitlab.com/uni/lab/ipm/book.git", ("gitlab.com", "uni/lab/ipm/book", "trunk")),
        ("git@gitlab.com:2027/ipm/book.git", ("gitlab.com", "2027/ipm/book", "trunk")),
        ("https://github.com.example.org/owner/book", None),
        ("/srv/git/book.git", None),
        ("https://git.example.org/owner/book", None),
    ],
)
def test_the_address_is_that_of_a_public_remote(clone, remote, expected):
    subprocess.run(["git", "-C", clone, "remote", "add", "origin", remote], check=True)
    assert repository(clone) == expected


def test_without_a_remote_only_the_workflow_gives_an_address(clone, monkeypatch):
    assert repository(clone) is None
    run = {"REPOSITORY": "owner/a.book", "SERVER_URL": "https://github.com", "REF_NAME": "main"}
    for name, value in run.items():
        monkeypatch.setenv(f"GITHUB_{name}", value)
    assert repository(clone) == (*HOME, "main")


def test_where_the_buttons_lead():
    github, gitlab = Repository(*HOME, "new/one"), Repository("gitlab.com", "lab/ipm/book", "main")
    path = "?urlpath=lab/tree/notebooks/deer.ipynb"
    assert github.binder("deer") == f"https://mybinder.org/v2/gh/owner/a.book/new/one{path}"
    assert gitlab.binder("deer") == f"https://mybinder.org/v2/gl/lab%2Fipm%2Fbook/main{path}"
    assert github.colab("deer") == (
        "https://colab.research.google.com/github/owner/a.book/blob/colab/deer.ipynb"
    )
    assert gitlab.colab("deer") is None
    assert gitlab.requirement == "ipmbook[notebooks] @ git+https://gitlab.com/lab/ipm/book.git@main"
