import hashlib
import http.server
import threading

import pytest

from ipmbook import datasets
from ipmbook.datasets import downloads
from ipmbook.errors import DataError

BODY = b"0123456789" * 5000


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        fault = self.path.split("/")[1]
        if fault.startswith("twice-") and len(self.server.requests) <= 2:
            fault = fault.removeprefix("twice-")
        self.send_response({"absent": 404, "busy": 429, "down": 503}.get(fault, 200))
        self.send_header("Content-Length", str(len(BODY)))
        self.end_headers()
        self.wfile.write({"cut": BODY[:20_000], "changed": BODY[::-1]}.get(fault, BODY))

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    entry = {"url": f"{server.url}/home/a.csv", "sha256": hashlib.sha256(BODY).hexdigest()}
    monkeypatch.setattr(downloads, "registry", lambda: {"a.csv": entry})
    monkeypatch.setattr(downloads, "_PAUSES", (0.0,) * len(downloads._PAUSES))
    monkeypatch.setenv("IPMBOOK_DATA", str(tmp_path))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    yield server
    server.shutdown()
    server.server_close()


def test_a_file_is_downloaded_once(server, tmp_path):
    assert datasets.download() == datasets.download("a.csv") == [tmp_path / "a.csv"]
    assert (tmp_path / "a.csv").read_bytes() == BODY
    assert server.requests == ["/home/a.csv"]


@pytest.mark.parametrize("fault", ["cut", "changed", "absent"])
def test_a_failed_download_leaves_nothing_and_can_be_repeated(server, tmp_path, fault):
    with pytest.raises(DataError, match="Could not download a.csv"):
        datasets.download(mirror=f"{server.url}/{fault}/")
    assert list(tmp_path.iterdir()) == []
    assert datasets.download()[0].read_bytes() == BODY


@pytest.mark.parametrize("fault", ["cut", "changed", "busy", "down"])
def test_a_fault_that_passes_is_waited_out(server, fault):
    assert datasets.download(mirror=f"{server.url}/twice-{fault}")[0].read_bytes() == BODY
    assert len(server.requests) == 3


@pytest.mark.parametrize(("fault", "requests"), [("absent", 1 + 1), ("down", 4 + 1)])
def test_hopeless_files_are_not_all_tried_again(server, monkeypatch, fault, requests):
    entry = downloads.registry()["a.csv"]
    monkeypatch.setattr(downloads, "registry", lambda: {"a.csv": entry, "b.csv": entry})
    with pytest.raises(DataError, match="a.csv from .*; b.csv from"):
        datasets.download(mirror=f"{server.url}/{fault}")
    assert len(server.requests) == requests


def test_a_changed_file_in_the_users_folder_is_never_overwritten(server, tmp_path):
    (tmp_path / "a.csv").write_bytes(b"mine")
    with pytest.raises(DataError, match="checksum differs"):
        datasets.download()
    assert (tmp_path / "a.csv").read_bytes() == b"mine"


def test_a_damaged_file_in_the_cache_is_replaced(server, tmp_path, monkeypatch):
    monkeypatch.delenv("IPMBOOK_DATA")
    monkeypatch.setattr(downloads, "user_cache", lambda: tmp_path)
    (tmp_path / "a.csv").write_bytes(b"damaged")
    assert datasets.download()[0].read_bytes() == BODY


def test_a_folder_of_tables_is_fetched_by_its_name(server, tmp_path, monkeypatch):
    entry = downloads.registry()["a.csv"]
    tables = {"padrino/A.txt": entry, "padrino/B.txt": entry}
    monkeypatch.setattr(downloads, "registry", lambda: tables | {"a.csv": entry})
    datasets.download("padrino/A.txt")
    assert datasets.available("padrino") == "synthetic"
    assert datasets.download("padrino") == [tmp_path / name for name in tables]
    assert datasets.file("padrino", "real") == tmp_path / "padrino"
    assert len(server.requests) == 2


def test_an_unknown_file(server):
    with pytest.raises(DataError, match="Did you mean 'a.csv'"):
        datasets.download("b.csv")
    assert server.requests == []
