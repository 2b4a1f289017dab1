"""Rehearses the Binder button on this machine, which must run Linux and have Chromium.

    python binder/rehearse.py [chapter ...]

It builds the image, and gives each chapter a server of its own on one CPU. Chromium opens the path
that the button asks for, runs all the cells from the menu, and reads what a reader would see.
"""

import argparse
import contextlib
import json
import os
import queue
import re
import secrets
import shutil
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qs, urlsplit

import psutil
from image import ROOT, Image, build
from playwright.sync_api import Error, Page, sync_playwright

sys.path.insert(0, str(ROOT / "book/_ext"))
from addresses import Repository, repository
from notebooks import chapters

LIMIT = 2 * 10**9  # bytes, for the server and its kernel together
MOST_SECONDS = 1800
MOST_AT_ONCE = 4

# Until the status bar says this, JupyterLab drops a request to run cells.
IDLE = "#jp-main-statusbar :text('(ipykernel) | Idle')"
SETTINGS = {
    # JupyterLab would otherwise draw only the cells that are in view.
    "notebook-extension/tracker": {"windowingMode": "none", "scrollPastEnd": False},
    "apputils-extension/notification": {"fetchNews": "false"},
}

SEEN = """() => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const prose = all(".jp-MarkdownOutput").map((cell) => {
    const copy = cell.cloneNode(true);
    copy.querySelectorAll("pre, code, mjx-container").forEach((x) => x.remove());
    return copy.textContent;
  }).join("\\n");
  return {
    "raw markup": prose.match(/\\{[a-z:-]+\\}.{0,30}|\\$.{0,30}|\\*\\*.{0,30}|```|\\|---/g) ?? [],
    "bad mathematics": all("mjx-merror").map((x) => x.textContent),
    "unrendered prose": all(".jp-MarkdownCell:not(.jp-mod-rendered)").map((x) => x.innerText),
    "open solution": all("details[open] summary").map((x) => x.textContent),
    "broken image": all(".jp-Notebook img").filter((x) => !x.naturalWidth).map((x) => x.alt),
    "stand-ins": all(".jp-OutputArea .admonition.warning").map((x) => x.textContent),
    "no prose": prose.trim() ? [] : ["the notebook is empty"],
  };
}"""


class Result(NamedTuple):
    chapter: str
    seconds: float
    megabytes: float
    faults: list[str]


def peak_bytes(server: psutil.Process) -> int:
    """The sum of each process's own peak, as Linux records it."""
    total = 0
    for process in [server, *server.children(recursive=True)]:
        with contextlib.suppress(OSError, TypeError):  # It has just ended.
            status = Path(f"/proc/{process.pid}/status").read_text(encoding="utf-8")
            total += 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])
    return total


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def address_of(server: psutil.Popen, folder: Path) -> str:
    """Jupyter records it once it is listening."""
    for _ in range(600):
        with contextlib.suppress(StopIteration, ValueError):
            return json.loads(next(folder.glob("*/jpserver-*.json")).read_bytes())["url"]
        if server.poll() is not None:
            break
        time.sleep(0.2)
    raise SystemExit(f"Jupyter did not start:\n{(folder / 'log').read_text(encoding='utf-8')}")


@contextlib.contextmanager
def served(image: Image, cpu: int) -> Iterator[tuple[psutil.Process, str, str]]:
    """A server, its address and its token. It starts with nothing compiled."""
    with tempfile.TemporaryDirectory() as name:
        own, token = Path(name), secrets.token_hex()
        for plugin, values in SETTINGS.items():
            (file := own / f"@jupyterlab/{plugin}.jupyterlab-settings").parent.mkdir(parents=True)
            file.write_text(json.dumps(values), encoding="utf-8")
        folders = ["JUPYTER_RUNTIME_DIR", "JUPYTERLAB_WORKSPACES_DIR", "IPMBOOK_COMPILED"]
        variables = image.variables | {x: str(own / x) for x in folders}
        variables |= {"JUPYTERLAB_SETTINGS_DIR": name, "JUPYTER_TOKEN": token}
        variables |= {"MEM_LIMIT": str(LIMIT), "CPU_LIMIT": "1.0"}  # as JupyterHub sets them
        command = ["taskset", "--cpu-list", str(cpu), "./binder/start", "jupyter", "notebook"]
        command += ["--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={free_port()}"]
        with (own / "log").open("w", encoding="utf-8") as log:
            server = psutil.Popen(command, cwd=image.home, env=variables, stdout=log, stderr=log)
        try:
            yield server, address_of(server, own), token
        finally:
            with contextlib.suppress(psutil.Error):
                for process in [*server.children(recursive=True), server]:
                    process.kill()
            server.wait()


def from_menu(page: Page, menu: str, command: str) -> None:
    page.get_by_role("menuitem", name=menu, exact=True).click()
    page.locator(f".lm-Menu [data-command='{command}']").click()


def count_replies(page: Page) -> list[bool]:
    """A list that grows as the kernel answers for each cell. A folded cell shows no sign of it."""
    replies: list[bool] = []

    def note(frame: bytes | str) -> None:
        if b'"execute_reply"' in (frame.encode() if isinstance(frame, str) else frame):
            replies.append(True)

    page.on("websocket", lambda connection: connection.on("framereceived", note))
    return replies


def run_all(page: Page, server: psutil.Process, replies: list[bool]) -> tuple[int, list[str]]:
    """The peak of memory, and what stopped the run if anything did."""
    cells = page.locator(".jp-CodeCell").count()
    from_menu(page, "Run", "runmenu:run-all")
    peak, start = 0, time.monotonic()
    while (waited := time.monotonic() - start) < MOST_SECONDS:
        page.wait_for_timeout(500)
        if (peak := max(peak, peak_bytes(server))) > LIMIT:
            return peak, ["It took more memory than Binder gives."]
        if not replies and waited > 120:
            return peak, ["The first cell never ran."]
        if dialogs := page.locator(".jp-Dialog").all_inner_texts():
            return peak, dialogs
        if len(replies) >= cells and page.locator(IDLE).count():
            return peak, []
    return peak, [f"It was still running after {MOST_SECONDS} s."]


def saved_faults(page: Page, path: Path) -> Iterator[str]:
    """Errors and warnings, which are told from progress bars more easily in the file."""
    with page.expect_response(lambda x: x.request.method == "PUT" and "/contents/" in x.url):
        page.keyboard.press("Control+S")
    cells = [x for x in json.loads(path.read_bytes())["cells"] if x["cell_type"] == "code"]
    if unrun := sum(cell["execution_count"] is None for cell in cells):
        yield f"{unrun} of {len(cells)} cells did not run."
    for cell in cells:
        for output in cell["outputs"]:
            if output["output_type"] == "error":
                yield f"{output['ename']}: {output['evalue']}"
            elif output.get("name") == "stderr" and not cell["metadata"].get("tags"):
                yield from re.findall(r"\w*Warning: .*", "".join(output["text"]))


def rehearse(chapter: str, image: Image, cpu: int, chromium: str, pictures: Path) -> Result:
    # The path on the server is the same wherever the repository is.
    button = (repository(ROOT) or Repository("", "", "")).binder(chapter)
    path = parse_qs(urlsplit(button).query)["urlpath"][0]
    with served(image, cpu) as (server, address, token), sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1200, "height": 1600})
        page.set_default_timeout(120_000)
        page.route(lambda url: not url.startswith(address), lambda route: route.abort())
        peak, faults, start, replies = 0, [], time.perf_counter(), count_replies(page)
        try:
            page.goto(f"{address}{path}?token={token}")
            page.wait_for_selector(IDLE)
            start = time.perf_counter()
            peak, faults = run_all(page, server, replies)
            seconds = time.perf_counter() - start
            faults += [f"{kind}: {x}" for kind, each in page.evaluate(SEEN).items() for x in each]
            faults += saved_faults(page, image.home / path.removeprefix("lab/tree/"))
        except Error as error:
            seconds, faults = time.perf_counter() - start, [*faults, error.message]
        with contextlib.suppress(Error):  # A page that failed may have nothing to show.
            height = page.evaluate(
                "document.querySelector('.jp-WindowedPanel-outer')?.scrollHeight"
            )
            page.set_viewport_size({"width": 1200, "height": min((height or 1400) + 200, 16_000)})
            page.eval_on_selector(".jp-WindowedPanel-outer", "(x) => x.scrollTo(0, 0)")
            page.screenshot(path=pictures / f"{chapter}.png")
    return Result(chapter, seconds, peak / 1e6, faults)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("chapters", nargs="*", help="by default, all")
    names = [Path(x).stem for x in parser.parse_args().chapters] or list(chapters())
    if unknown := set(names) - set(chapters()):
        raise SystemExit(f"There is no {', '.join(unknown)}. Choose from: {', '.join(chapters())}")
    browsers = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    chromium = next(filter(None, map(shutil.which, browsers)), None)
    if sys.platform != "linux" or not chromium:
        raise SystemExit("This needs Linux, and Chromium on the PATH or named in CHROMIUM.")
    (pictures := ROOT / "_build/binder").mkdir(parents=True, exist_ok=True)
    cpus: queue.Queue[int] = queue.Queue()
    for cpu in sorted(os.sched_getaffinity(0))[:MOST_AT_ONCE]:
        cpus.put(cpu)

    def in_turn(chapter: str) -> Result:
        cpu = cpus.get()
        try:
            result = rehearse(chapter, image, cpu, chromium, pictures)
        finally:
            cpus.put(cpu)
        line = "{:<26}{:>8.0f}{:>9,.0f}".format(*result)
        print(line, "FAILED" if result.faults else "ok", end="", sep="   ")
        print("", *result.faults, sep="\n    ", flush=True)
        return result

    with tempfile.TemporaryDirectory() as folder:
        print("Building the image", flush=True)
        image = build(Path(folder))
        print(f"\n{'Chapter':<26}{'Seconds':>8}{'Peak MB':>9}", flush=True)
        with ThreadPoolExecutor(cpus.qsize()) as pool:
            failed = [x.chapter for x in pool.map(in_turn, names) if x.faults]
    print(f"\nThere is a picture of each in {pictures}.")
    if failed:
        raise SystemExit(f"These would fail on Binder: {', '.join(failed)}")


if __name__ == "__main__":
    main()
