"""Makes the notebook that a reader gets, from Binder, from Colab or as a download.

    python book/_ext/notebooks.py binder notebooks

It needs no build, because a page's prose is whole as it is written. It has the page's code, with
captions, references and folded solutions, and nothing of the book's machinery.
"""

import argparse
import functools
import os
import re
from pathlib import Path

import jupytext
import nbformat
from addresses import Repository, repository
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from plain_markdown import Roles, authors, plain, reference
from pybtex.database import Entry, parse_file

BOOK = Path(__file__).parents[1]
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
INSTALL = '''\
# Run this first. It installs what is missing.
import importlib.metadata
import importlib.util
import pathlib
import subprocess
import sys
import tempfile


def install(packages):
    """Run pip, keeping every library that this kernel has loaded at its present version."""
    owners = importlib.metadata.packages_distributions()
    loaded = {name for module in list(sys.modules) for name in owners.get(module, [])}
    pins = [f"{name}=={importlib.metadata.version(name)}" for name in loaded]
    with tempfile.TemporaryDirectory() as folder:
        file = pathlib.Path(folder, "loaded.txt")
        file.write_text("\\n".join(pins))
        command = [sys.executable, "-m", "pip", "install", "--constraint", file, *packages]
        pip = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if "ResolutionImpossible" in pip.stderr:
        raise ImportError(
            "Nothing was installed, because a library that this kernel has loaded is too old. "
            "Restart the kernel (in Colab, Runtime > Restart session), and run this cell before "
            "any other. If this message returns, run the next line in a new cell, and restart.\\n"
            + " ".join(["%pip install", *(f'"{package}"' for package in packages)])
            + "\\n\\n"
            + pip.stdout[pip.stdout.find("The conflict") :].partition("To fix")[0]
        )
    if pip.returncode:
        raise ImportError(f"The installation failed.\\n{pip.stderr}")
    importlib.invalidate_caches()


needed = {
    "ipmbook": "REQUIREMENT",
    "seaborn": "seaborn",
    "sklearn": "scikit-learn",
}
missing = [package for module, package in needed.items() if not importlib.util.find_spec(module)]
if missing:
    print("Installing. This can take a minute.")
    install(missing)'''
MIRROR = """\
import os

os.environ.setdefault("IPMBOOK_MIRROR", {!r})"""
FETCH = """\
# This fetches the real data, once. If they cannot be had, the page says so,
# and runs on synthetic stand-ins.
import ipmbook as ipm

try:
    ipm.datasets.download(ipm.datasets.available({}).files)
except ipm.errors.DataError as error:
    print(error)"""


@functools.cache
def pages() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BOOK.rglob("*.md"))}


@functools.cache
def chapters() -> dict[str, Path]:
    """The pages that have code."""
    header = re.compile(r"\A---\n.*?^kernelspec:", re.M | re.S)
    return {k: x for k, x in pages().items() if header.match(x.read_text(encoding="utf-8"))}


@functools.cache
def _works() -> dict[str, Entry]:
    return dict(parse_file(BOOK / "references.bib", encoding="utf-8").entries)


def is_solution(cell: NotebookNode) -> bool:
    return "solution" in cell.metadata.get("tags", [])


def _roles(place: str, home: Repository | None, cited: set[str]) -> Roles:
    def cite(keys: str, form: str) -> str:
        cited.update(own := [key.strip() for key in keys.split(",")])
        return "; ".join(form.format(authors(_works()[x]), _works()[x].fields["year"]) for x in own)

    def page(target: str) -> str:
        text, _, name = target.removesuffix(">").rpartition("<")
        name = Path(name).name
        title = re.findall(r"^# (.+)", pages()[name].read_text(encoding="utf-8"), re.M)[0]
        link = {"binder": f"{name}.ipynb", "colab": home and home.colab(name)}.get(place)
        if link and name in chapters():
            return f"[{text.strip() or title}]({link})"
        return text.strip() or f"*{title}*"

    return {
        "cite:t": lambda keys: cite(keys, "{} ({})"),
        "cite:p": lambda keys: f"({cite(keys, '{}, {}')})",
        "doc": page,
        "ref": lambda target: target.partition("<")[0].strip(),
    }


def _set_up(page: NotebookNode, home: Repository | None) -> list[NotebookNode]:
    code = "\n".join(cell.source for cell in page.cells if cell.cell_type == "code")
    calls = re.findall(r"datasets\.available\(([^)]*)\)", code)
    names = ", ".join(dict.fromkeys(re.findall(r'"\w+"', " ".join(calls))))
    mirror = os.environ.get("IPMBOOK_MIRROR")
    steps = [INSTALL.replace("REQUIREMENT", home.requirement)] if home else []
    steps += [MIRROR.format(mirror)] if mirror and calls else []
    steps += [FETCH.format(names)] if calls else []
    return [new_code_cell("\n\n".join(steps))] if steps else []


def _code(cell: NotebookNode, place: str, roles: Roles) -> list[NotebookNode]:
    tags, options = cell.metadata.get("tags", []), cell.metadata.get("mystnb", {})
    if {"remove-cell", "remove-input"} & set(tags):
        raise ValueError(f"A page hides no code. Checks go in book/checks. Found:\n{cell.source}")
    caption = options.get("figure", {}).get("caption")
    own = new_code_cell(cell.source)
    if "warns" in tags:  # The rehearsal of Binder then expects its warning.
        own.metadata["tags"] = ["warns"]
    if "hide-input" in tags:  # Folded, it shows its first line.
        title = "Code for the figure" if caption else "Supporting code"
        own.source = f"# {'@title ' * (place == 'colab')}{title}\n{own.source}"
        own.metadata.update(jupyter={"source_hidden": True}, cellView="form")
    if not caption:
        return [own]
    return [own, new_markdown_cell(f"**Figure.** {plain(caption, roles)}")]


def for_reader(page: NotebookNode, place: str, home: Repository | None) -> NotebookNode:
    """`place` is "binder", "colab" or "download"."""
    cited: set[str] = set()
    roles = _roles(place, home, cited)
    cells = [] if place == "binder" else _set_up(page, home)  # Binder's image has it all.
    for cell in page.cells:
        if is_solution(cell):  # As a cell, it would show its answer to anyone who runs them all.
            question, fold, answer = cells.pop().source.rpartition("<details>")
            answer = answer.replace("</details>", f"```python\n{cell.source}\n```\n\n</details>")
            cells += [new_markdown_cell(question.strip()), new_code_cell("# Your answer")]
            cells.append(new_markdown_cell(fold + answer))
        elif cell.cell_type == "code":
            cells += _code(cell, place, roles)
        else:
            cells.append(new_markdown_cell(plain(cell.source, roles)))
    if works := sorted(f"- {reference(_works()[key])}" for key in cited):
        cells.append(new_markdown_cell("\n".join(["## References\n", *works])))
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    notebook = new_notebook(cells=cells, metadata={"kernelspec": KERNEL})
    notebook.metadata["language_info"] = {"name": "python"}
    nbformat.validate(notebook)
    return notebook


def write(name: str, place: str, home: Repository | None, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(for_reader(jupytext.read(chapters()[name]), place, home), path)


def write_all(place: str, folder: Path) -> None:
    home = repository(BOOK)
    if place == "colab" and not (home and home.colab("")):
        raise SystemExit("Notebooks for Colab need a remote on GitHub, from which to install.")
    for name in chapters():
        write(name, place, home, folder / f"{name}.ipynb")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write every chapter as a notebook.")
    parser.add_argument("place", choices=["binder", "colab", "download"])
    parser.add_argument("folder", type=Path)
    write_all(**vars(parser.parse_args()))
