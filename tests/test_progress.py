import io
import sys

import pytest

from ipmbook import _progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown(stream, work, monkeypatch):
    """With no delay, and whatever TQDM_DISABLE says."""
    tqdm, now = _progress.tqdm, {"delay": 0, "mininterval": 0}
    monkeypatch.setattr(_progress, "tqdm", lambda **x: tqdm(**{"disable": False} | x | now))
    monkeypatch.setattr(_progress.multiprocessing, "parent_process", lambda: None)
    monkeypatch.setattr(sys, "stderr", stream)
    work()
    return stream.getvalue()


def every_kind():
    list(_progress.progress(range(3), "Draws"))
    with _progress.ticker("Sampling", 5) as bar, _progress.notice("Parsing"):
        bar.update()


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_a_terminal_and_a_notebook_show_bars(stream, monkeypatch):
    text = shown(stream(), every_kind, monkeypatch)
    assert all(word in text for word in ["Draws", "3/3", "Sampling", "1/5", "Parsing"])


def test_a_log_gets_none(monkeypatch):
    assert shown(io.StringIO(), every_kind, monkeypatch) == ""


def test_a_search_counts_its_steps_and_promises_no_end(monkeypatch):
    text = shown(Terminal(), lambda: list(_progress.steps(3, "Fitting")), monkeypatch)
    assert "Fitting: 3it" in text and "%" not in text and "<" not in text
