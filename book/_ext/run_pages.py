"""Runs the pages side by side, each in a fresh kernel, before Sphinx reads them.

Their outputs reach MyST-NB through its cache, which knows when a page changes but not when the
package or the data do. So `kept` decides what must run again. Each page also leaves its time,
memory and claims in `_build/results`, for the pages that report on the others. A sentence that its
run does not bear out is a warning, which fails the build once the site is written.
"""

import contextlib
import html
import json
import os
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import joblib
import kept
import matplotlib.font_manager  # noqa: F401  Its cache is built here, and not noisily in a page.
import nbformat
import notebooks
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

from ipmbook import errors
from ipmbook.linalg.optional_jax import NEEDED

LOGGER = logging.getLogger(__name__)
MOST_AT_ONCE = 4  # A page can take 1.5 GB.
LAST_CELL = """
import json as _json, pathlib as _pathlib, runpy as _runpy
from ipmbook.datasets.downloads import registry as _registry  # Any look for data opens it.
_found = _runpy.run_path({module!r})["check"](_pathlib.Path({page!r}), globals())
print(_json.dumps(_found | dict(has_data=_registry.cache_info().currsize), default=float))
"""
NOTICE = '<div class="admonition warning"><p class="admonition-title">{}</p><p>{}</p></div>'
NOT_RUN = NOTICE.format(
    "Not run from here on", f"{NEEDED}, which the machine that built this page does not have."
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
    slow = {"score_forecasts(": 9, "simulation_study(": 4, ".fit(": 2, "fit_joint(": 2, "size(": 1}
    return sum(weight * text.count(x) for x, weight in slow.items()), len(text)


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
    found["errors"] += [f"Its checks warned: {said['stderr']}"] if said["stderr"] else []
    return found


def _cut_short(notebook: nbformat.NotebookNode) -> dict:
    """Where there is no JAX, the rest of the book is still worth having."""
    for cell in notebook.cells:
        if any(output.output_type == "error" for output in cell.get("outputs", [])):
            cell.outputs = [nbformat.v4.new_output("display_data", {"text/html": NOT_RUN})]
    found = {"quotes": [], "claims": [], "readings": [], "audit": "", "errors": []}
    return found | {"has_data": True, "is_cut_short": True}


def show_warnings(cell: nbformat.NotebookNode) -> None:
    """The package's warnings become notices, without their paths. Any others fail the build."""
    said = "".join(x.text for x in cell.outputs if x.get("name") == "stderr")
    found = re.findall(r"^\S.*?:\d+: (\w+Warning): (.*)", said, re.M)
    if found and all(kind in errors.__all__ for kind, _ in found):
        notices = "".join(NOTICE.format(k, html.escape(x)) for k, x in dict.fromkeys(found))
        cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
        cell.outputs.insert(0, nbformat.v4.new_output("display_data", {"text/html": notices}))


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
    for cell in notebook.cells:
        if "warns" in cell.metadata.get("tags", []):
            show_warnings(cell)
    cost = {"seconds": time.perf_counter() - start, "megabytes": max(sizes)}
    return notebook, cost | found


def run_or_reuse(path: Path, variables: dict[str, str]) -> tuple[nbformat.NotebookNode, dict]:
    notebook = read_myst_markdown_notebook(path.read_text(encoding="utf-8"), path=path)
    places = kept.places(path, notebook)
    if result := kept.fill(notebook, places):
        return notebook, result | {"is_reused": True}
    notebook, result = run(path, variables)
    kept.keep(notebook, result, places)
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
    finally:
        pool.shutdown(cancel_futures=True)
    if failures:
        raise ExtensionError(f"These pages failed to run: {', '.join(failures)}")


def warn_of_faults(app: Sphinx, env: BuildEnvironment) -> None:
    for record in sorted(results_folder(env).glob("*.json")):
        result = json.loads(record.read_text(encoding="utf-8"))
        if result["page"] in env.found_docs:
            for fault in sentences.faults(result, notebooks.pages()):
                LOGGER.warning(fault, location=result["page"])


def note_checks(app: Sphinx, name: str, source: list[str]) -> None:
    if (checks := sentences.checks_of(Path(app.env.doc2path(name)))).exists():
        app.env.note_dependency(str(checks))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("env-before-read-docs", run_all)
    app.connect("source-read", note_checks)
    app.connect("env-updated", warn_of_faults)
    return {"parallel_read_safe": True}
