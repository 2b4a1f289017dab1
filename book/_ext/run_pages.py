"""Runs the pages side by side, each in a fresh kernel, before Sphinx reads them.

Their outputs reach MyST-NB through its cache. Every page that is read is run again, because a cache
knows when a page changes but not when the package or the data do. Only with IPMBOOK_CHECKPOINTS is
a page that uses no data kept, until it or the package changes. Each page also leaves its time,
memory and claims in `_build/results`, for the pages that report on the others. A sentence that its
run does not bear out is a warning, which fails the build once the site is written.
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
import sentences
from jupyter_cache import get_cache
from jupyter_cache.base import CacheBundleIn
from myst_nb.core.read import is_myst_markdown_notebook, read_myst_markdown_notebook
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.errors import ExtensionError
from sphinx.util import logging

from ipmbook.linalg.optional_jax import NEEDED

LOGGER = logging.getLogger(__name__)
ROOT = Path(__file__).parents[2]
MOST_AT_ONCE = 4  # A page can take 1.5 GB.
LAST_CELL = """
import json as _json, pathlib as _pathlib, runpy as _runpy
from ipmbook.datasets.downloads import registry as _registry  # Any look for data opens it.
_found = _runpy.run_path({module!r})["check"](_pathlib.Path({page!r}), globals())
print(_json.dumps(_found | dict(has_data=_registry.cache_info().currsize), default=float))
"""
NOT_RUN = (
    '<div class="admonition warning"><p class="admonition-title">Not run from here on</p>'
    f"<p>{NEEDED}, which the machine that built this page does not have.</p></div>"
)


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


def _last_results(notebook: nbformat.NotebookNode) -> dict:
    said = {"stdout": "", "stderr": ""}
    for output in notebook.cells[-1].outputs:
        said[output.name] += output.text
    found = json.loads(said["stdout"])
    found["faults"] += [f"Its checks warned: {said['stderr']}"] if said["stderr"] else []
    return found


def _cut_short(notebook: nbformat.NotebookNode) -> dict:
    """Where there is no JAX, the rest of the book is still worth having."""
    for cell in notebook.cells:
        if any(output.output_type == "error" for output in cell.get("outputs", [])):
            cell.outputs = [nbformat.v4.new_output("display_data", {"text/html": NOT_RUN})]
    return {"faults": [], "claims": [], "has_data": True, "is_cut_short": True}


def run(path: Path, variables: dict[str, str]) -> tuple[nbformat.NotebookNode, dict]:
    notebook = read_myst_markdown_notebook(path.read_text(encoding="utf-8"), path=path)
    last = LAST_CELL.format(module=sentences.__file__, page=str(path.resolve()))
    notebook.cells.append(nbformat.v4.new_code_cell(last))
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
        found = _last_results(notebook)
    except CellExecutionError as error:
        if NEEDED not in error.evalue:
            raise
        found = _cut_short(notebook)
    finally:
        is_done.set()
    notebook.cells.pop()
    cost = {"seconds": time.perf_counter() - start, "megabytes": max(sizes)}
    return notebook, cost | found


def _kept_at(path: Path) -> Path | None:
    """Named by all that the page depends on, if it uses no data."""
    own = [x for x in [path, sentences.checks_of(path)] if x.exists()]
    text = b"".join(x.read_bytes() for x in own)
    may_read = re.search(rb"datasets\.(?!published)", text)  # perhaps in a worker
    if may_read or not (root := os.environ.get("IPMBOOK_CHECKPOINTS")):
        return None
    others = ["ipmbook/**/*.py", "book/_ext/*.py", "data/**/*.*"]
    files = [*own, *sorted(file for pattern in others for file in ROOT.glob(pattern))]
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
            if result.get("is_cut_short"):
                LOGGER.info(f"{name} stops at its first Bayesian fit, and says so. {NEEDED}.")
            for fault in result["faults"]:
                LOGGER.warning(fault, location=name)
    finally:
        pool.shutdown(cancel_futures=True)
    if failures:
        raise ExtensionError(f"These pages failed to run: {', '.join(failures)}")


def note_checks(app: Sphinx, name: str, source: list[str]) -> None:
    if (checks := sentences.checks_of(Path(app.env.doc2path(name)))).exists():
        app.env.note_dependency(str(checks))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("env-before-read-docs", run_all)
    app.connect("source-read", note_checks)
    return {"parallel_read_safe": True}
