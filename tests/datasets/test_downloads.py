import email.utils
import hashlib
import http.server
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from ipmbook import datasets
from ipmbook.datasets import downloads
from ipmbook.errors import DataError

BODY = b"0123456789" * 5000
STATUS = {"forbidden": 403, "absent": 404, "busy": 429, "down": 503}


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        fault = self.path.split("/")[1]
        if fault.startswith("twice-") and len(self.server.requests) <= 2:
            fault = fault.removeprefix("twice-")
        if fault == "limited":
            fault = self.server.admit()
        self.send_response(STATUS.get(fault, 200))
        if fault in STATUS and self.server.retry_after is not None:
            self.send_header("Retry-After", self.server.retry_after)
        self.send_header("Content-Length", str(len(BODY)))
        self.end_headers()
        self.wfile.write({"cut": BODY[:20_000], "changed": BODY[::-1]}.get(fault, BODY))

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    server.socket.listen(64)
    server.retry_after, server.pauses = None, []
    server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    entry = {"url": f"{server.url}/home/a.csv", "sha256": hashlib.sha256(BODY).hexdigest()}
    monkeypatch.setattr(downloads, "registry", lambda: {"a.csv": entry})
    monkeypatch.setattr(downloads, "time", SimpleNamespace(sleep=server.pauses.append))
    monkeypatch.delenv("IPMBOOK_MIRROR", raising=False)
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


def have_files(monkeypatch, count):
    entry = downloads.registry()["a.csv"]
    monkeypatch.setattr(downloads, "registry", lambda: {f"{i}.csv": entry for i in range(count)})


@pytest.mark.parametrize(
    ("fault", "requests"), [("absent", 21), ("forbidden", 1), ("down", 4), ("changed", 4)]
)
def test_a_host_that_fails_is_left_alone_and_the_error_is_short(
    server, monkeypatch, tmp_path, fault, requests
):
    have_files(monkeypatch, 21)
    with pytest.raises(DataError, match="Still missing: '0.csv', '1.csv', '2.csv'") as caught:
        datasets.download(mirror=f"{server.url}/{fault}")
    assert len(server.requests) == requests
    assert len(str(caught.value).replace(str(tmp_path), "")) < 300


@pytest.mark.parametrize("fault", ["busy", "down", "forbidden"])
def test_retry_after_is_obeyed_with_a_notice(server, fault, capsys):
    server.retry_after = "20"
    assert datasets.download(mirror=f"{server.url}/twice-{fault}")[0].read_bytes() == BODY
    first, second = server.pauses
    assert 20 <= first <= 30 and 20 <= second <= 30 and first != second
    notice = capsys.readouterr().err.splitlines()[0]
    assert f"answered {STATUS[fault]}" in notice and f"again in {first:.0f} s" in notice


@pytest.mark.parametrize(("ahead", "least"), [(100, 98), (-100, 1)])
def test_retry_after_may_be_a_date(server, ahead, least):
    server.retry_after = email.utils.formatdate(time.time() + ahead, usegmt=True)
    datasets.download(mirror=f"{server.url}/twice-busy")
    assert least <= server.pauses[0] <= 1.5 * max(ahead, 1)


@pytest.mark.parametrize("header", [None, "soon", "-5"])
def test_a_limit_that_names_no_time_gets_a_minute(server, header):
    server.retry_after = header
    datasets.download(mirror=f"{server.url}/twice-busy")
    assert 60 <= server.pauses[0] <= 90


@pytest.mark.parametrize(("header", "most"), [("0", 21), ("20", 14), ("601", 1), ("9" * 30, 1)])
def test_waiting_ends_within_ten_minutes(server, monkeypatch, header, most):
    have_files(monkeypatch, 21)
    server.retry_after = header
    with pytest.raises(DataError, match="429 Too Many Requests, and wants a further wait"):
        datasets.download(mirror=f"{server.url}/busy")
    assert len(server.requests) <= most and set(server.requests) == {"/busy/0.csv"}
    assert sum(server.pauses) <= 600.001


def test_a_class_of_thirty_behind_one_address(server, monkeypatch, tmp_path):
    """The host serves 20 requests a minute, and here a minute passes in 0.3 s."""
    served, own, start = [], threading.local(), time.monotonic()

    def admit():
        minute, second = divmod(200 * (time.monotonic() - start), 60)
        server.retry_after = str(60 - int(second))
        if served.count(minute) >= 20:
            return "busy"
        served.append(minute)
        return "served"

    def student(number):
        own.folder = tmp_path / str(number)
        return [path.read_bytes() for path in datasets.download()]

    server.admit = admit
    have_files(monkeypatch, 2)
    monkeypatch.setenv("IPMBOOK_MIRROR", f"{server.url}/limited")
    monkeypatch.setattr(downloads, "folder", lambda: own.folder)
    monkeypatch.setattr(downloads.time, "sleep", lambda seconds: time.sleep(seconds / 200))
    with ThreadPoolExecutor(30) as pool:
        assert list(pool.map(student, range(30))) == [[BODY, BODY]] * 30
    assert len(served) == 60 and len(server.requests) < 150


def test_a_mirror_that_is_given_outranks_that_of_the_environment(server, monkeypatch):
    monkeypatch.setenv("IPMBOOK_MIRROR", f"{server.url}/absent")
    datasets.download(mirror=f"{server.url}/mine")
    assert server.requests == ["/mine/a.csv"]


def test_a_mirror_that_is_no_address_is_refused_at_once(server):
    with pytest.raises(DataError, match="not an address in http://"):
        datasets.download(mirror=server.url.removeprefix("http://"))
    assert server.pauses == []


def test_a_folder_that_cannot_be_made_costs_no_request(server, tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("IPMBOOK_DATA", str(tmp_path / "a file" / "data"))
    with pytest.raises(DataError, match="Set IPMBOOK_DATA"):
        datasets.download()
    assert server.requests == []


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
