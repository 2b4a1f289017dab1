"""Every static check, on any system. `make lint` and the workflow for pull requests run it."""

import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import jupytext
from nbformat.v4 import new_code_cell, new_notebook

sys.path.insert(0, "book/_ext")
from notebooks import chapters, is_solution
from sentences import checks_of


def fails(program: str, *arguments: str) -> bool:
    print(program, *arguments[:1], flush=True)
    return subprocess.call([Path(sysconfig.get_path("scripts"), program), *arguments]) != 0


def write_chapters(whole: Path, parts: Path) -> None:
    """ruff reads a page's cells only as a notebook."""
    for name, page in chapters().items():
        cells = jupytext.read(page).cells
        jupytext.write(new_notebook(cells=cells), whole / f"{name}.ipynb")
        # A reader runs a page without its solutions, and may then paste in any one of them.
        taught, extras = [x for x in cells if not is_solution(x)], [*filter(is_solution, cells)]
        for number, solution in enumerate(extras, 1):
            path = parts / f"{name}-with-solution-{number}.ipynb"
            jupytext.write(new_notebook(cells=[*taught, solution]), path)
        if checks_of(page).exists():
            checks = new_code_cell(f"says = print\n{checks_of(page).read_text(encoding='utf-8')}")
            jupytext.write(new_notebook(cells=[*cells, checks]), parts / f"{name}-checks.ipynb")


with tempfile.TemporaryDirectory() as whole, tempfile.TemporaryDirectory() as parts:
    write_chapters(Path(whole), Path(parts))
    code = ["ipmbook", "tests", "benchmarks", "binder", "conftest.py", "book/_ext", "book/checks"]
    failures = [
        fails("ruff", "check", "."),
        fails("ruff", "format", "--check", *code),
        # A chapter's imports may follow its prose, and a cell may end in a value to show.
        # Figures are labelled with Greek letters.
        fails("ruff", "check", "--config=pyproject.toml", "--ignore=B018,E402,I001,RUF001", whole),
        fails("ruff", "check", "--isolated", "--select=F821", parts),
        fails("mypy"),
        fails("lint-imports"),
    ]
sys.exit(any(failures))
