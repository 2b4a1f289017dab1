"""Runs the pages side by side, each in a fresh kernel, before Sphinx reads them.

Their outputs reach MyST-NB through its cache. Every page that is read is run again, because a cache
knows when a page changes but not when the package or the data do. Only with IPMBOOK_CHECKPOINTS is
a page that uses no data kept, until it or the package changes. Each page also leaves its time,
memory and claims in `_build/results`, for the pages that report on the others.
"""

import contextlib
import json
import os
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import joblib
import matplotlib.font_manager  # noqa: F401  Its cache is built here, and not noisily in a page.
import nbformat
import psutil
from jupyter_cache import get_cache
from jupyter_cache.base import CacheBundleIn
from myst_nb.core.read import is_myst_markdown_notebook, read_myst_markdown_notebook
from nbclient import NotebookClient
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.errors import ExtensionError
from sphinx.util import logging

LOGGER = logging.getLogger(__name__)
ROOT = Path(__file__).parents[2]
MOST_AT_ONCE = 4  # A page can take 1.5 GB.
CLAIMS = """
import json as _json
_claims = [vars(each) | {"verdict": each.verdict} for each in globals().get("claims", [])]
from ipmbook.datasets.downloads import registry as _registry  # Any look for data opens it.
print(_json.dumps({"claims": _claims, "has_data": _registry.cache_info().currsize}, default=float))
"""


def results_folder(env: BuildEnvironment) -> Path:
    return Path(env.doctreedir).parent / "results"


def _kernel_environment(at_once: int) -> dict[str, str]:
    settings = {"MALLOC_ARENA_MAX": "2"}  # Each of the compiler's threads would keep its own heap.
    if at_once > 1:
        settings |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    if os.environ.get("IPMBOOK_SCALE") != "paper":
        settings["IPMBOOK_WORKERS"] = "1"  # The pages already fill the cores.
    return settings | dict(os.environ) | {"TQDM_DISABLE": "1"}


def _likely_cost(path: Path) -> tuple[int, int]:
    """Pages with studies start first, then long ones, so that the cores finish together."""
    text = path.read_text(encoding="utf-8")
    return sum(map(text.count, ["fit_joint(", "score_forecasts(", "studies.size("])), len(text)


def _megabytes(client: NotebookClient) -> float:
    """Of the kernel and its workers, or 0 while it starts or stops."""
    with contextlib.suppress(AttributeError, psutil.Error):
        kernel = psutil.Process(client.km.provisioner.process.pid)
        return sum(p.memory_info().rss for p in [kernel, *kernel.children(recursive=True)]) / 1e6
    return 0.0


def run(path: Path, variables: dict[str, str]) -> tuple[nbformat.NotebookNode, dict]:
    notebook = read_myst_markdown_notebook(path.read_text(encoding="utf-8"), path=path)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS))
    client = NotebookClient(notebook, timeout=None, resources={"metadata": {"path": path.parent}})
    client.record_timing = False  # Times in a cell's metadata would keep the cache from matching.
    client.extra_arguments = ["--log-level=ERROR"]
    sizes, is_done, start = [0.0], threading.Event(), time.perf_counter()

    def watch() -> None:
        while not is_done.wait(0.2):
            sizes.append(_megabytes(client))

    threading.Thread(target=watch, daemon=True).start()
    try:
        client.execute(env=variables)
    finally:
        is_done.set()
    found = json.loads("".join(output.text for output in notebook.cells.pop().outputs))
    cost = {"seconds": time.perf_counter() - start, "megabytes": max(sizes)}
    return notebook, cost | found


def _kept_at(path: Path) -> Path | None:
    """Named by all that the page depends on, if it uses no data."""
    may_read = re.search(rb"datasets\.(?!published)", path.read_bytes())  # perhaps in a worker
    if may_read or not (root := os.environ.get("IPMBOOK_CHECKPOINTS")):
        return None
    files = [path, *sorted(ROOT.glob("ipmbook/**/*.py")), *sorted(ROOT.glob("data/**/*.*"))]
    contents = [file.read_bytes() for file in [*files, ROOT / "requirements.txt"]]
    key = joblib.hash([contents, os.environ.get("IPMBOOK_SCALE")])
    return Path(root).expanduser() / "pages" / f"{path.stem}-{key}.json"


def run_or_reuse(path: Path, variables: dict[str, str]) -> tuple[nbformat.NotebookNode, dict]:
    kept = _kept_at(path)
    if kept:
        with contextlib.suppress(OSError, ValueError):
            text, result = json.loads(kept.read_text(encoding="utf-8"))
            return nbformat.reads(text, nbformat.NO_CONVERT), result | {"is_reused": True}
    notebook, result = run(path, variables)
    if kept and not result["has_data"]:
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps([nbformat.writes(notebook), result]), encoding="utf-8")
    return notebook, result


def run_all(app: Sphinx, env: BuildEnvironment, names: list[str]) -> None:
    paths = {name: Path(env.doc2path(name)) for name in names}
    paths = {k: x for k, x in paths.items() if is_myst_markdown_notebook(x.read_text("utf-8"))}
    at_once = max(1, min(joblib.cpu_count(), MOST_AT_ONCE, len(paths)))
    cache, failures = get_cache(env.mystnb_config.execution_cache_path), []
    results_folder(env).mkdir(parents=True, exist_ok=True)
    pool = ThreadPoolExecutor(at_once)
    try:
        order = sorted(paths, key=lambda name: _likely_cost(paths[name]), reverse=True)
        jobs = {pool.submit(run_or_reuse, paths[k], _kernel_environment(at_once)): k for k in order}
        for count, job in enumerate(as_completed(jobs), 1):
            name = jobs[job]
            if error := job.exception():
                LOGGER.warning(f"{name} failed:\n{error}")
                failures.append(name)
                continue
            notebook, result = job.result()
            bundle = CacheBundleIn(notebook, str(paths[name]))
            cache.cache_notebook_bundle(bundle, check_validity=False, overwrite=True)
            record = results_folder(env) / f"{Path(name).name}.json"
            record.write_text(json.dumps(result | {"page": name}), encoding="utf-8")
            cost = "{seconds:.0f} s, {megabytes:.0f} MB".format(**result)
            verb = "reused" if result.get("is_reused") else "ran"
            LOGGER.info(f"{verb} {count} of {len(jobs)}: {name} ({cost})")
    finally:
        pool.shutdown(cancel_futures=True)
    if failures:
        raise ExtensionError(f"These pages failed to run: {', '.join(failures)}")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("env-before-read-docs", run_all)
    return {"parallel_read_safe": True}
