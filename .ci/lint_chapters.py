"""Runs ruff on the code cells of the book, which it reads only as notebooks."""

import subprocess
import sys
import tempfile
from pathlib import Path

import jupytext

with tempfile.TemporaryDirectory() as folder:
    for page in Path("book").glob("*.md"):
        if "{code-cell}" in page.read_text(encoding="utf-8"):
            jupytext.write(jupytext.read(page), Path(folder, page.stem + ".ipynb"))
    # A chapter's imports may follow its prose, and a cell may end in a value to show.
    # Figures are labelled with Greek letters.
    rules = ["--config", "pyproject.toml", "--ignore", "B018,E402,I001,RUF001"]
    sys.exit(subprocess.call([sys.executable, "-m", "ruff", "check", *rules, folder]))
